//! Refuses a later release's `data_dir` before it is opened, since opening RocksDB writes to it.
//!
//! A release that stores what an earlier one cannot read first adds a column family.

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

/// A store that is absent or damaged is left to whoever opens it.
pub fn refuse_store(data_dir: &Path) -> Result<()> {
    let path = data_dir.join(STORE_FOLDER);
    for family in DB::list_cf(&Options::default(), &path).unwrap_or_default() {
        if ![&[DEFAULT_COLUMN_FAMILY_NAME], FAMILIES, MARKERS].concat().contains(&&*family) {
            bail!("{} is from a later release: it has `{family}`", path.display());
        }
    }
    Ok(())
}
