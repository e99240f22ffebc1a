//! The all-sector policy files that are built into the binary.

use std::path::Path;

use anyhow::Result;

use crate::catalogue::policies::{Policies, built_in};

const BUILT_IN: &[(&str, &str)] = built_in![
    "all-sector":
    "agency.toml",
    "apis/comms.toml",
    "apis/health.toml",
    "codes.toml",
    "signatures.toml",
    "wire.toml"
];

/// The built-in files, overridden by the operator's files in `dir`.
pub fn policies(dir: Option<&Path>) -> Result<Policies> {
    Policies::load("all-sector", BUILT_IN, dir)
}
