//! The rows of `relay.events`: records that were committed with a change, and wait for their node.

use anyhow::{Context, Result};

use crate::history::Record;

/// A record's version, then its bytes as the history will hold them.
pub fn row_of(encoded: &[u8]) -> Vec<u8> {
    [&[Record::split_version(encoded).0], encoded].concat()
}

/// A record that this release cannot read must not enter its chain.
pub fn record_in(row: &[u8]) -> Result<&[u8]> {
    let encoded = row.get(1..).unwrap_or_default();
    Record::decode(encoded).context("a record in `events` cannot be read")?;
    Ok(encoded)
}

/// What a row is found by once its record has been shipped.
pub fn digest(row: &[u8]) -> Vec<u8> {
    openssl::sha::sha256(row).to_vec()
}
