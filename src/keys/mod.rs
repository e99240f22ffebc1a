//! The relay's secret keys: numbered files in `keys_dir`, such as `storage-1.key`.
//!
//! For each kind, the key with the highest number is in use. Older keys still decrypt or verify
//! what they encrypted or signed.

pub mod seal;
pub mod store_keys;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use zeroize::Zeroizing;

use crate::files::atomic::AtomicFile;
use crate::{files, random};

/// The files `KIND-N.key` in `dir`, by number. Fails if there is no such file.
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

pub fn new_symmetric() -> Zeroizing<Vec<u8>> {
    let mut text = Zeroizing::new(vec![b'\n'; 65]);
    hex::encode_to_slice(random::bytes::<32>(), &mut text[..64]).expect("32 bytes are 64 digits");
    text
}

/// Adds the next key of `kind`, with the owner and mode of the previous key. Returns the file name.
pub fn add(dir: &Path, kind: &str, key: &[u8]) -> Result<String> {
    let add = || {
        // Two concurrent rotations must not take the same number.
        let lock = File::open(dir)?;
        lock.lock()?;
        let (last, before) = numbered(dir, kind)?.pop_last().context("there is no previous key")?;
        let name =
            format!("{kind}-{}.key", last.checked_add(1).context("key numbers are exhausted")?);
        let (before, partial) = (before.metadata()?, dir.join(format!("{kind}.partial")));
        let mut atomic_file = AtomicFile::create(partial.clone())?;
        chown(&partial, Some(before.uid()), Some(before.gid()))?;
        fs::set_permissions(&partial, before.permissions())?;
        atomic_file.write_all(key)?;
        atomic_file.publish(&dir.join(&name))?;
        anyhow::Ok(name)
    };
    add().with_context(|| format!("cannot add a {kind} key to {}", dir.display()))
}

const HOW_TO_MAKE: &str = "Generate a key with `openssl rand -hex 32`";
