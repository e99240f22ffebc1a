//! The tables, and how values are encoded in them. docs/develop/storage.md has the format.

use std::marker::PhantomData;

use anyhow::{Context, Result, ensure};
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

/// The first byte of every value.
const VERSION: u8 = 1;

/// By storage key: values that prove that the keys are this store's.
pub const KEY_CHECKS: Table<Vec<u8>> = Table::encrypted("key-checks");
/// By consent id.
pub const CONSENTS: Table<Consent> = Table::encrypted("consents");
/// By subject, provider and service: the last consent between them.
pub const LATEST: Table<ConsentId> = Table::plain("latest");
/// By subject and consent id.
pub const BY_SUBJECT: Table<()> = Table::plain("by-subject");
/// By consent id: the signatures of a signed consent.
pub const EVIDENCE: Table<Evidence> = Table::encrypted("evidence");
/// By a nonce's fingerprint: the consent that spent it.
pub const NONCES: Table<ConsentId> = Table::plain("nonces");
/// By login id.
pub const LOGINS: Table<Login> = Table::encrypted("logins");
/// By the keyed hash of who makes them.
pub const ATTEMPTS: Table<Attempts> = Table::plain("attempts");
/// By a claim's key.
pub const SLOTS: Table<Slot> = Table::plain("slots");
/// One value: the portal's lists and the blocks.
pub const REGISTRY: Table<Stored> = Table::encrypted("portal");
pub const REGISTRY_KEY: &[u8] = b"registry";
/// One value, beside that.
pub const LAST_WEEK_QUEUED: Table<Week> = Table::plain(REGISTRY.name);
/// By destination and letter.
pub const OUTBOX: Table<OutboxEntry> = Table::plain("outbox");
/// By provider, date and service.
pub const FIGURES: Table<(FigureKey, Figures)> = Table::plain("figures");
/// One value: the first record that they leave out. In their family, it is never seen without them.
pub const TALLIED: Table<u64> = Table::plain(FIGURES.name);
/// By provider, date and service: by how much the number of consents in force changes on that day.
pub const IN_FORCE: Table<(FigureKey, i64)> = Table::plain("in-force");
/// One value: the day of the last daily sweep.
pub const SWEPT: Table<Date> = Table::plain("upkeep");
/// The history's tail: blocks, by the sequence number that follows each.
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
    value: PhantomData<fn() -> V>,
}

pub trait Value: Serialize + DeserializeOwned {}

impl<V: Serialize + DeserializeOwned> Value for V {}

impl<V: Value> Table<V> {
    pub const fn plain(name: &'static str) -> Self {
        Self { name, is_encrypted: false, value: PhantomData }
    }

    const fn encrypted(name: &'static str) -> Self {
        Self { name, is_encrypted: true, value: PhantomData }
    }

    pub fn encode(&self, key: &[u8], value: &V, store_keys: &StoreKeys) -> Result<Vec<u8>> {
        let plain = postcard::to_extend(value, vec![VERSION])?;
        Ok(if self.is_encrypted {
            store_keys.encrypt(&self.place(key), &Zeroizing::new(plain))
        } else {
            plain
        })
    }

    pub fn decode(&self, key: &[u8], stored: &[u8], store_keys: &StoreKeys) -> Result<V> {
        let decode = || {
            let opened = self
                .is_encrypted
                .then(|| store_keys.decrypt(&self.place(key), stored))
                .transpose()?;
            let opened = opened.map(Zeroizing::new);
            let (version, bytes) = opened
                .as_deref()
                .map_or(stored, Vec::as_slice)
                .split_first()
                .context("it is empty")?;
            ensure!(*version == VERSION, "it has format {version}, from a later release");
            Ok(postcard::from_bytes(bytes)?)
        };
        decode().with_context(|| format!("a value in `{}` cannot be read", self.name))
    }

    /// A value that is moved to another key or table does not open.
    fn place(&self, key: &[u8]) -> Vec<u8> {
        [self.name.as_bytes(), b"/", key].concat()
    }
}
