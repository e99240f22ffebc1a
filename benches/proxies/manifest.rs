//! A sandbox's `sandbox.json`.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::peers;

pub const SANDBOX: &str = env!("CARGO_BIN_EXE_mydata-sandbox");
const FILE: &str = "sandbox.json";

pub fn read(dir: &Path) -> Result<Value> {
    let path = dir.join(FILE);
    let text = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(serde_json::from_slice(&text)?)
}

/// Runs a sandbox only until it has written its files.
pub fn borrow(dir: &Path) -> Result<Value> {
    let mut up = Command::new(SANDBOX);
    up.args(["up", "--dir"]).arg(dir).stdout(Stdio::null()).stderr(Stdio::null());
    let (mut sandbox, started) = (up.spawn()?, Instant::now());
    let mut manifest = read(dir);
    while manifest.is_err() && started.elapsed() < Duration::from_secs(30) {
        std::thread::sleep(Duration::from_millis(20));
        manifest = read(dir);
    }
    peers::stop(&mut sandbox);
    let manifest = manifest.context("the sandbox did not start")?;
    // The sandbox deletes `sandbox.json` when it stops, so write the file again.
    fs::write(dir.join(FILE), manifest.to_string())?;
    Ok(manifest)
}

/// The socket address in the first node's `partner_url` or `admin_url`.
pub fn address(manifest: &Value, url: &str) -> Result<SocketAddr> {
    Ok(text(&manifest["nodes"][0][url])?.rsplit('/').next().unwrap_or_default().parse()?)
}

pub fn text(value: &Value) -> Result<&str> {
    value.as_str().context("the sandbox's files lack a value")
}
