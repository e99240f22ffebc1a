//! The interface through which the operator's socket requests a reload. `serve` implements it.

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::Result;
use async_trait::async_trait;
use serde::{Deserialize, Serialize};

#[async_trait]
pub trait Reload: Send + Sync {
    /// Reads the configuration and its files again. If the reload fails, nothing changes.
    async fn reload(&self) -> Result<Reloaded>;
}

#[derive(Serialize, Deserialize)]
pub struct Reloaded {
    pub config: PathBuf,
    /// The configuration keys that changed. Changed file content is also applied, but is not
    /// listed.
    pub changed: Vec<String>,
    /// When systemd copied the credentials. `None` if systemd provides no credentials.
    pub credentials_from: Option<SystemTime>,
}
