//! What an operator can ask of a running relay, and what it then does.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Operator, Progress, portal};
use crate::names::OrgCode;
use crate::portal::sync;
use crate::registry::Target;
use crate::relay::Relay;
use crate::stats::{Transfers, Week};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Status,
    SyncRegistry { is_full: bool },
    Block { target: Target, reason: String },
    Unblock { target: Target },
    PushStatistics { provider: Option<OrgCode>, week: Option<Week>, transfers: Vec<Transfers> },
}

/// The parts of the running relay that commands act on.
pub struct Commands {
    pub relay: Arc<Relay>,
}

impl Commands {
    /// Runs on the thread that answers health checks, so long work belongs in `spawn_blocking`.
    pub(super) async fn run(
        &self,
        request: Request,
        operator: Operator,
        progress: &Progress,
    ) -> Result<Value> {
        match request {
            Request::Status => Ok(json!({ "not_ready": self.relay.why_not_ready() })),
            Request::SyncRegistry { is_full } => Ok(json!(sync::run(&self.relay, is_full).await?)),
            Request::Block { target, reason } => {
                Ok(json!(portal::block(&self.relay, target, reason).await?))
            }
            Request::Unblock { target } => Ok(json!(portal::unblock(&self.relay, target).await?)),
            Request::PushStatistics { provider, week, transfers } => {
                Ok(json!(portal::push_statistics(&self.relay, provider, week, &transfers).await?))
            }
        }
    }
}
