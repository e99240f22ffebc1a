//! What an operator can ask of a running relay, and what it then does.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Operator, Progress};
use crate::relay::Relay;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Status,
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
        }
    }
}
