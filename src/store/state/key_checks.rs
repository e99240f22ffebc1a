//! Verifies that the loaded keys belong to this store.
//!
//! Without a storage key that it has used, the relay could not read its consents. With a different
//! index key, the relay would find no consent, and would let each consent be granted a second time.

use anyhow::{Context, Result, ensure};

use super::Source;
use super::tables::KEY_CHECKS;
use crate::keys::store_keys::StoreKeys;

pub fn check(source: &dyn Source, store_keys: &StoreKeys) -> Result<()> {
    for stored in source.entries_from(KEY_CHECKS.name, b"") {
        let (key, stored) = stored?;
        let stored = KEY_CHECKS.decode(&key, &stored, store_keys);
        let stored = stored.context("the storage key does not belong to this store")?;
        ensure!(stored == entry(store_keys).1, "index.key does not belong to this store");
    }
    Ok(())
}

/// The table key and the value that record which storage key is in use.
pub fn entry(store_keys: &StoreKeys) -> ([u8; 2], Vec<u8>) {
    (store_keys.key_in_use().to_be_bytes(), store_keys.fingerprint("key check", []).0.to_vec())
}
