//! The two tools that connect a provider: `draft` writes a mapping from a layout `sheet`, and
//! `conformance` tests the configured provider. Neither tool runs in a serving relay.

pub mod conformance;
pub mod draft;
pub mod sheet;
