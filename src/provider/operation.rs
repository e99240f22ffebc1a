//! The kinds of call that are isolated from each other at one provider.

use std::fmt;

use crate::ids::ApiCode;

/// Each operation has its own share of the bulkhead, and its own circuit breaker for timeouts.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Operation {
    Data(ApiCode),
    /// A path of the provider link.
    Link(&'static str),
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Data(code) => code.fmt(f),
            Self::Link(path) => f.write_str(path),
        }
    }
}
