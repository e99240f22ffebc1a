//! The rows of `relay.events`: records that were committed together with a change to the tables. A
//! row stays until its node has added the record to its chain and shipped it.

use anyhow::{Context, Result};

use crate::history::Record;

/// A row is the record's version, followed by the record's bytes as the history will store them.
pub fn row_of(encoded: &[u8]) -> Vec<u8> {
    [&[Record::split_version(encoded).0], encoded].concat()
}

/// Fails if this release cannot decode the record, because such a record must not enter the chain.
pub fn record_in(row: &[u8]) -> Result<&[u8]> {
    let encoded = row.get(1..).unwrap_or_default();
    Record::decode(encoded).context("a record in `events` cannot be read")?;
    Ok(encoded)
}

/// The digest by which a row is found and deleted when its record is shipped.
pub fn digest(row: &[u8]) -> Vec<u8> {
    openssl::sha::sha256(row).to_vec()
}
