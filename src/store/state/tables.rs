//! The tables, and how values are encoded in them. docs/develop/storage.md has the format.

use std::marker::PhantomData;

use anyhow::{Context, Result};
use jiff::civil::Date;
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::consent::{Attempts, Consent, Evidence, Login};
use crate::ids::ConsentId;
use crate::keys::store_keys::StoreKeys;
use crate::limits::Slot;
use crate::outbox::OutboxEntry;
use crate::registry::Stored;
use crate::stats::{FigureKey, Figures, Week};
use crate::versions::{self, Versions};

/// By storage key number: a value that proves that the keys belong to this store.
pub const KEY_CHECKS: Table<Vec<u8>> = Table::encrypted("key-checks", Versions::FIRST);
/// By consent id.
pub const CONSENTS: Table<Consent> = Table::encrypted(
    "consents",
    Versions(&[
        // 2: `owned_suspensions`, the five fields of `receipt`, and `refusal_reason`.
        |v1| {
            versions::append(
                v1,
                &(&[(); 0][..], (false, None::<()>, None::<()>, false, 0_u32), None::<()>),
            )
        },
    ]),
);
/// By subject, provider and service: the latest consent between them.
pub const LATEST: Table<ConsentId> = Table::plain("latest", Versions::FIRST);
/// By subject and consent id.
pub const BY_SUBJECT: Table<()> = Table::plain("by-subject", Versions::FIRST);
/// By consent id: the signatures of a signed consent.
pub const EVIDENCE: Table<Evidence> = Table::encrypted("evidence", Versions::FIRST);
/// By a nonce's fingerprint: the consent that spent it.
pub const NONCES: Table<ConsentId> = Table::plain("nonces", Versions::FIRST);
/// By login id.
pub const LOGINS: Table<Login> = Table::encrypted("logins", Versions::FIRST);
/// Counts for one day: attempts, by the keyed hash of who makes them, and blocks of sequence numbers.
pub const ATTEMPTS: Table<Attempts> = Table::plain("attempts", Versions::FIRST);
/// By a claim's key.
pub const SLOTS: Table<Slot> = Table::plain(
    "slots",
    Versions(&[
        // 2: `progress`.
        |v1| versions::append(v1, &None::<()>),
    ]),
);
/// A single value: the portal's lists and the registry blocks.
pub const REGISTRY: Table<Stored> = Table::encrypted("portal", Versions::FIRST);
pub const REGISTRY_KEY: &[u8] = b"registry";
/// A single value, in the same column family as the registry.
pub const LAST_WEEK_QUEUED: Table<Week> = Table::plain(REGISTRY.name, Versions::FIRST);
/// By destination and outbox message.
pub const OUTBOX: Table<OutboxEntry> = Table::plain("outbox", Versions::FIRST);
/// By provider, date and service.
pub const FIGURES: Table<(FigureKey, Figures)> = Table::plain("figures", Versions::FIRST);
/// A single value: the first record that the figures do not include. The value shares the figures'
/// column family, so a reader always sees both in a consistent state.
pub const TALLIED: Table<u64> = Table::plain(FIGURES.name, Versions::FIRST);
/// By provider, date and service: the change in the number of consents in force on that day.
pub const IN_FORCE: Table<(FigureKey, i64)> = Table::plain("in-force", Versions::FIRST);
/// A single value: the day of the last daily sweep.
pub const SWEPT: Table<Date> = Table::plain("upkeep", Versions::FIRST);
/// The history's tail: blocks, keyed by the sequence number that follows each block.
pub const HISTORY: &str = "history";

pub const FAMILIES: &[&str] = &[
    KEY_CHECKS.name,
    CONSENTS.name,
    LATEST.name,
    BY_SUBJECT.name,
    EVIDENCE.name,
    NONCES.name,
    LOGINS.name,
    ATTEMPTS.name,
    SLOTS.name,
    REGISTRY.name,
    OUTBOX.name,
    FIGURES.name,
    IN_FORCE.name,
    SWEPT.name,
    HISTORY,
];

pub struct Table<V> {
    pub name: &'static str,
    is_encrypted: bool,
    /// A value's first byte is its version.
    versions: Versions,
    value: PhantomData<fn() -> V>,
}

pub trait Value: Serialize + DeserializeOwned {}

impl<V: Serialize + DeserializeOwned> Value for V {}

impl<V: Value> Table<V> {
    pub const fn plain(name: &'static str, versions: Versions) -> Self {
        Self { name, is_encrypted: false, versions, value: PhantomData }
    }

    const fn encrypted(name: &'static str, versions: Versions) -> Self {
        Self { name, is_encrypted: true, versions, value: PhantomData }
    }

    /// Reads the value under `key`. `fetch` takes a column family and a key, and returns the stored
    /// bytes.
    pub fn read(
        &self,
        key: &[u8],
        store_keys: &StoreKeys,
        fetch: impl FnOnce(&str, &[u8]) -> Result<Option<Vec<u8>>>,
    ) -> Result<Option<V>> {
        fetch(self.name, key)?.map(|stored| self.decode(key, &stored, store_keys)).transpose()
    }

    pub fn encode(&self, key: &[u8], value: &V, store_keys: &StoreKeys) -> Result<Vec<u8>> {
        let plain = postcard::to_extend(value, vec![self.versions.current()])?;
        Ok(if self.is_encrypted {
            store_keys.encrypt(&self.associated_data(key), &Zeroizing::new(plain))
        } else {
            plain
        })
    }

    pub fn decode(&self, key: &[u8], stored: &[u8], store_keys: &StoreKeys) -> Result<V> {
        let decode = || {
            let opened = self
                .is_encrypted
                .then(|| store_keys.decrypt(&self.associated_data(key), stored))
                .transpose()?;
            let opened = opened.map(Zeroizing::new);
            let (version, bytes) = opened
                .as_deref()
                .map_or(stored, Vec::as_slice)
                .split_first()
                .context("the value is empty")?;
            self.versions.decode(*version, bytes)
        };
        decode().with_context(|| format!("a value in `{}` cannot be read", self.name))
    }

    /// Binds a value to its table and key. A value that is moved elsewhere fails to decrypt.
    fn associated_data(&self, key: &[u8]) -> Vec<u8> {
        [self.name.as_bytes(), b"/", key].concat()
    }
}
