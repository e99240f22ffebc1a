//! The versions of a stored type. docs/develop/add-a-field.md explains how to add a version.
//!
//! Values are stored in postcard, by position. To read an old value, its bytes are upgraded one
//! version at a time, so that only the current type is ever decoded.

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

/// Converts the bytes of one version to the next version. A released upgrade never changes.
pub type Upgrade = fn(&[u8]) -> Result<Vec<u8>>;

/// The upgrades from version 1 to the current version, in order.
#[derive(Clone, Copy)]
pub struct Versions(pub &'static [Upgrade]);

impl Versions {
    pub const FIRST: Self = Self(&[]);

    pub fn current(self) -> u8 {
        u8::try_from(self.0.len() + 1).expect("a type has fewer than 256 versions")
    }

    pub fn decode<V: DeserializeOwned>(self, version: u8, bytes: &[u8]) -> Result<V> {
        let done = version.checked_sub(1).context("the value is damaged")?;
        let upgrades = self.0.get(usize::from(done)..);
        let upgrades = upgrades
            .with_context(|| format!("the value has format {version}, from a later release"))?;
        let mut newer: Option<Zeroizing<Vec<u8>>> = None;
        for upgrade in upgrades {
            let older = newer.as_deref().map_or(bytes, Vec::as_slice);
            newer = Some(Zeroizing::new(upgrade(older)?));
        }
        let current = newer.as_deref().map_or(bytes, Vec::as_slice);
        postcard::from_bytes(current).context("the value is damaged")
    }
}

/// The upgrade for fields that were added at the end. `fields` are their values in old data.
pub fn append(older: &[u8], fields: &impl Serialize) -> Result<Vec<u8>> {
    Ok([older, &postcard::to_stdvec(fields)?].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_earlier_version_is_read_and_a_later_one_is_refused() {
        let versions = Versions(&[|v1| append(v1, &None::<u8>), |v2| append(v2, &"new")]);
        let read =
            |version, bytes: &[u8]| versions.decode::<(u8, Option<u8>, String)>(version, bytes);
        assert_eq!(versions.current(), 3);
        assert_eq!(read(1, &[7]).unwrap(), (7, None, "new".into()));
        assert_eq!(read(2, &[7, 1, 8]).unwrap(), (7, Some(8), "new".into()));
        assert_eq!(read(3, &[7, 0, 1, b'x']).unwrap(), (7, None, "x".into()));
        assert!(read(4, &[7, 0, 0]).unwrap_err().to_string().contains("later release"));
        assert!(read(0, &[7, 0, 0]).unwrap_err().to_string().contains("damaged"));
    }
}
