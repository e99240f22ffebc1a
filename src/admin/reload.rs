//! What the operator's socket needs to know of a reload. `serve` carries it out.

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::Result;
use async_trait::async_trait;
use serde::{Deserialize, Serialize};

#[async_trait]
pub trait Reload: Send + Sync {
    /// Reads the configuration and its files again. After an error nothing has changed.
    async fn reload(&self) -> Result<Reloaded>;
}

#[derive(Serialize, Deserialize)]
pub struct Reloaded {
    pub config: PathBuf,
    /// Keys only. A file whose content has changed is in force too, but is not listed.
    pub changed: Vec<String>,
    /// When systemd copied the credentials, if it did.
    pub credentials_from: Option<SystemTime>,
}
