//! The stored part of the registry: the portal's lists, and the operators' blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Institution, Service};
use crate::ids::{ClientId, OrgCode};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Stored {
    pub institutions: Roll<OrgCode, Institution>,
    pub services: Roll<ClientId, Service>,
    pub synced_at: Option<Timestamp>,
    pub blocks: BTreeMap<Target, Block>,
}

/// One of the portal's lists, as of its `mark`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Roll<K: Ord, V> {
    /// Where the next registry sync continues. Without a mark, the relay requests the full list.
    pub mark: Option<String>,
    pub entries: BTreeMap<K, V>,
    /// Remembered so that the registry file cannot keep an entry active after the portal deletes
    /// the entry.
    pub deleted: BTreeSet<K>,
    /// Why the portal's latest version of an entry was rejected. The previous version stays in use.
    pub rejected: BTreeMap<Option<K>, String>,
}

/// The portal's answer about one list.
pub struct Changes<K, V> {
    pub mark: Option<String>,
    /// Whether this is the full list. Entries that a full list omits are deleted.
    pub is_whole: bool,
    pub entries: Vec<Entry<K, V>>,
}

pub enum Entry<K, V> {
    Put(K, V),
    Delete(K),
    /// An invalid entry: its key, if the key is readable, and the problem.
    Bad(Option<K>, String),
}

/// A change to the stored registry. The store applies each change atomically.
pub enum Change {
    Sync(Box<Update>),
    Block(Target, Block),
    Unblock(Target),
}

pub struct Update {
    /// The time of the previous registry sync. If another registry sync has finished since, this
    /// update is discarded.
    pub after: Option<Timestamp>,
    pub at: Timestamp,
    pub institutions: Changes<OrgCode, Institution>,
    pub services: Changes<ClientId, Service>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Target {
    Institution(OrgCode),
    Service(ClientId),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Block {
    pub at: Timestamp,
    pub reason: String,
}

impl Stored {
    /// Returns whether `change` was applied.
    pub fn apply(&mut self, change: Change) -> bool {
        match change {
            Change::Sync(update) if update.after != self.synced_at => return false,
            Change::Sync(update) => {
                self.institutions.apply(update.institutions);
                self.services.apply(update.services);
                self.synced_at = Some(update.at);
            }
            Change::Block(target, block) => _ = self.blocks.insert(target, block),
            Change::Unblock(target) => return self.blocks.remove(&target).is_some(),
        }
        true
    }

    /// One line for each portal entry that is currently rejected.
    pub fn rejections(&self) -> Vec<String> {
        self.institutions
            .rejections("institution")
            .chain(self.services.rejections("service"))
            .collect()
    }
}

impl<K: Ord + Clone + fmt::Display, V> Roll<K, V> {
    fn apply(&mut self, changes: Changes<K, V>) {
        self.mark = changes.mark;
        let mut unmentioned = BTreeSet::new();
        if changes.is_whole {
            unmentioned.extend(self.entries.keys().cloned());
            self.rejected.clear();
        }
        for entry in changes.entries {
            match entry {
                Entry::Put(key, value) => {
                    unmentioned.remove(&key);
                    self.deleted.remove(&key);
                    self.rejected.remove(&Some(key.clone()));
                    self.entries.insert(key, value);
                }
                Entry::Delete(key) => self.delete(key),
                Entry::Bad(key, why) => {
                    if let Some(key) = &key {
                        unmentioned.remove(key);
                    }
                    self.rejected.insert(key, why);
                }
            }
        }
        for key in unmentioned {
            self.delete(key);
        }
    }

    fn delete(&mut self, key: K) {
        self.entries.remove(&key);
        self.rejected.remove(&Some(key.clone()));
        self.deleted.insert(key);
    }

    fn rejections(&self, kind: &str) -> impl Iterator<Item = String> {
        self.rejected.iter().map(move |(key, why)| match key {
            Some(key) => format!("{kind} {key}: {why}"),
            None => format!("an unnamed {kind}: {why}"),
        })
    }
}

impl<K: Ord, V> Default for Roll<K, V> {
    fn default() -> Self {
        Self {
            mark: None,
            entries: BTreeMap::new(),
            deleted: BTreeSet::new(),
            rejected: BTreeMap::new(),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Institution(code) => write!(f, "institution {code}"),
            Self::Service(id) => write!(f, "service {id}"),
        }
    }
}
