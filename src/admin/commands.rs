//! The commands that an operator can send to a running relay, and how the relay runs them.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::{CommandRunner, Operator, Reload, StoreCommand, Watch, portal};
use crate::ids::OrgCode;
use crate::portal::sync;
use crate::registry::Target;
use crate::relay::Relay;
use crate::stats::{Transfers, Week};
use crate::store::Storage;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Status,
    Summary,
    Ready,
    Reload,
    Records(StoreCommand),
    UseKey { file: String },
    SyncRegistry { is_full: bool },
    Block { target: Target, reason: String },
    Unblock { target: Target },
    PushStatistics { provider: Option<OrgCode>, week: Option<Week>, transfers: Vec<Transfers> },
}

/// The parts of the running relay that commands act on.
pub struct Commands {
    pub relay: Arc<Relay>,
    pub store: Storage,
    pub watch: Arc<Watch>,
    pub reloader: Box<dyn Reload>,
    /// Locked while the configuration or the keys are loaded, so that older file content cannot
    /// replace newer content.
    pub loading: Mutex<()>,
}

impl Commands {
    /// Runs on the thread that answers health checks, so long work must use `spawn_blocking`.
    pub async fn run(&self, request: Request, operator: Operator) -> Result<Value> {
        let _turn = match request {
            Request::Reload | Request::UseKey { .. } => Some(self.loading.lock().await),
            _ => None,
        };
        let setup = self.relay.setup();
        let runner =
            CommandRunner { store: &self.store, operator, new_tran_id: &|| setup.new_tran_id() };
        if let Some(command) = request.portal_command() {
            runner.record(command).await?;
        }
        let changes_registry = matches!(
            request,
            Request::SyncRegistry { .. } | Request::Block { .. } | Request::Unblock { .. }
        );
        let answer = match request {
            Request::Records(store_command) => runner.run(store_command).await,
            Request::UseKey { file } => {
                let keys_dir = &setup.config.keys_dir;
                ensure!(
                    keys_dir.join(&file).exists(),
                    "the new key is not in the running relay's `keys_dir`, {}",
                    keys_dir.display()
                );
                setup.issuer.reload(keys_dir, setup.config.tokens.algorithm)?;
                self.relay.store_keys.reload(keys_dir)?;
                runner.run(StoreCommand::KeyAdded { file }).await
            }
            Request::Reload => {
                let reload = async {
                    runner.record("reload".to_owned()).await?;
                    self.reloader.reload().await
                };
                let reloaded = reload.await.context("nothing was reloaded");
                Ok(json!(reloaded.inspect_err(|error| tracing::error!("{error:#}"))?))
            }
            Request::Ready => {
                self.relay.why_not_ready().map_or(Ok(Value::Null), |why| Err(anyhow!(why)))
            }
            Request::Status => Ok(json!({ "not_ready": self.relay.why_not_ready() })),
            Request::Summary => Ok(json!(self.watch.summary().await)),
            Request::SyncRegistry { is_full } => Ok(json!(sync::run(&self.relay, is_full).await?)),
            Request::Block { target, reason } => {
                Ok(json!(portal::block(&self.relay, target, reason).await?))
            }
            Request::Unblock { target } => Ok(json!(portal::unblock(&self.relay, target).await?)),
            Request::PushStatistics { provider, week, transfers } => {
                Ok(json!(portal::push_statistics(&self.relay, provider, week, &transfers).await?))
            }
        };
        if let Some(cluster) = self.store.cluster.as_ref().filter(|_| changes_registry) {
            cluster.spread_registry().await;
        }
        answer
    }
}

impl Request {
    /// The command's description for the history. Store commands and reloads write their own
    /// record.
    fn portal_command(&self) -> Option<String> {
        match self {
            Self::Ready
            | Self::Reload
            | Self::Status
            | Self::Summary
            | Self::Records(_)
            | Self::UseKey { .. } => None,
            Self::SyncRegistry { .. } => Some("registry sync".to_owned()),
            Self::Block { target, .. } => Some(format!("registry block {target}")),
            Self::Unblock { target } => Some(format!("registry unblock {target}")),
            Self::PushStatistics { .. } => Some("stats push".to_owned()),
        }
    }
}
