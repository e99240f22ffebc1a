//! The finance policy files that are built into the binary.

use std::path::Path;

use anyhow::Result;

use crate::catalogue::policies::{Policies, built_in};

const BUILT_IN: &[(&str, &str)] = built_in![
    "finance":
    "apis/bank.toml",
    "apis/bond.toml",
    "apis/capital.toml",
    "apis/card.toml",
    "apis/efin.toml",
    "apis/ginsu.toml",
    "apis/insu.toml",
    "apis/invest.toml",
    "apis/p2p.toml",
    "apis/shared.toml",
    "apis/telecom.toml",
    "apis/usury.toml",
    "codes.toml",
    "signatures.toml",
];

/// The built-in files, overridden by the operator's files in `dir`.
pub fn policies(dir: Option<&Path>) -> Result<Policies> {
    Policies::load("finance", BUILT_IN, dir)
}

#[cfg(test)]
pub fn built_in_catalogue() -> crate::catalogue::Catalogue {
    crate::catalogue::Catalogue::load(&policies(None).unwrap()).unwrap()
}
