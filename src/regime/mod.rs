//! The wire formats of the two regimes.

pub mod all_sector;
mod document;
pub mod finance;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod oauth;
mod stop;
mod withdrawal;

use std::path::Path;

use anyhow::Result;

use crate::catalogue::policies::Policies;
use crate::config::RegimeName;
use crate::relay::Dialect;

pub fn dialect(regime: RegimeName) -> Dialect {
    match regime {
        RegimeName::Finance => finance::DIALECT,
        RegimeName::AllSector => all_sector::DIALECT,
    }
}

/// The built-in files, overridden by the operator's files in `dir`.
pub fn policies(regime: RegimeName, dir: Option<&Path>) -> Result<Policies> {
    match regime {
        RegimeName::Finance => finance::policies(dir),
        RegimeName::AllSector => all_sector::policies(dir),
    }
}
