//! Refuses a `data_dir` from a later release. The check runs before RocksDB is opened, because
//! opening RocksDB writes to `data_dir`.
//!
//! A release must add a column family before it stores anything that earlier releases cannot read.

use std::path::Path;

use anyhow::{Result, bail};
use rocksdb::{DB, DEFAULT_COLUMN_FAMILY_NAME, Options};

use super::STORE_FOLDER;
use crate::history::HistoryDir;
use crate::store::state::tables::FAMILIES;

/// Empty column families, one for each stored format after the first.
pub const MARKERS: &[&str] = &["format-2"];

pub fn refuse(data_dir: &Path) -> Result<()> {
    refuse_store(data_dir)?;
    HistoryDir::of(data_dir).expect_known_formats()
}

/// A missing or damaged store is not an error here: the code that opens the store handles that.
pub fn refuse_store(data_dir: &Path) -> Result<()> {
    let path = data_dir.join(STORE_FOLDER);
    for family in DB::list_cf(&Options::default(), &path).unwrap_or_default() {
        if ![&[DEFAULT_COLUMN_FAMILY_NAME], FAMILIES, MARKERS].concat().contains(&&*family) {
            bail!("{} is from a later release: unknown column family `{family}`", path.display());
        }
    }
    Ok(())
}
