//! The relay's secret keys: numbered files in `keys_dir`, such as `storage-1.key`.
//!
//! The highest number of a kind is the one in use. The others still open what they made.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use zeroize::Zeroizing;

use crate::files;

/// The files `KIND-N.key` in `dir`, by number. There is at least one.
pub fn numbered(dir: &Path, kind: &str) -> Result<BTreeMap<u16, PathBuf>> {
    let mut found = BTreeMap::new();
    for entry in dir.read_dir().with_context(|| format!("cannot read {}", dir.display()))? {
        let path = entry?.path();
        let number = path.file_name().and_then(|name| {
            name.to_str()?.strip_prefix(kind)?.strip_prefix('-')?.strip_suffix(".key")?.parse().ok()
        });
        found.extend(number.map(|number| (number, path)));
    }
    ensure!(!found.is_empty(), "{} has no {kind}-1.key. {HOW_TO_MAKE}", dir.display());
    Ok(found)
}

/// Reads a 256-bit key written as 64 hexadecimal digits.
pub fn symmetric(path: &Path) -> Result<Zeroizing<[u8; 32]>> {
    let mut key = Zeroizing::new([0; 32]);
    hex::decode_to_slice(files::read_secret(path)?.expose(), key.as_mut())
        .map_err(|_| anyhow!("{} is not 64 hexadecimal digits. {HOW_TO_MAKE}", path.display()))?;
    Ok(key)
}

const HOW_TO_MAKE: &str = "`openssl rand -hex 32` makes a key";
