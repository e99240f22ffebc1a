//! Reads the tables in PostgreSQL, and runs an operation as one transaction.
//!
//! An operation locks each key before reading the key, and keeps the lock until the commit. So two
//! operations on the same code, nonce or token run one after the other, even on different nodes.

use std::cell::RefCell;
use std::collections::BTreeMap;

use anyhow::Result;
use foldhash::HashMap;

use super::events;
use super::schema::table;
use super::session::Session;
use crate::bounds;
use crate::history::Pending;
use crate::keys::store_keys::StoreKeys;
use crate::store::state::tables::SLOTS;
use crate::store::state::{Changes, Entry, Failure, Source, Transaction};

/// A column family and a key.
type Place = (String, Vec<u8>);

/// The tables as one transaction sees them.
struct Locking<'a> {
    session: &'a Session,
    /// The values that the transaction has locked and read. No other transaction can change them.
    read: RefCell<HashMap<Place, Option<Vec<u8>>>>,
}

impl Session {
    /// Runs and commits `operation`. The operation's records are committed in the same transaction,
    /// and `node` later adds them to its chain.
    pub fn transact<T>(
        &self,
        store_keys: &StoreKeys,
        node: &str,
        operation: impl FnOnce(&mut Transaction) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.transaction(|| {
            let source = Locking { session: self, read: RefCell::default() };
            let mut batch = Transaction::new(&source, store_keys, Pending::default());
            let outcome = batch.all_or_nothing(operation)?;
            self.apply(&batch.changes)?;
            for encoded in batch.records.encoded() {
                let row = events::row_of(encoded);
                self.query(
                    "INSERT INTO relay.events (node, digest, record) VALUES ($1, $2, $3)",
                    &[&node, &events::digest(&row), &row],
                )?;
            }
            Ok(outcome)
        })
    }

    pub fn put_all(&self, family: &str, entries: &[(&[u8], &[u8])]) -> Result<()> {
        let (keys, values): (Vec<_>, Vec<_>) = entries.iter().copied().unzip();
        let sql = format!(
            "INSERT INTO {} (key, value) SELECT * FROM unnest($1::bytea[], $2::bytea[])
             ON CONFLICT (key) DO UPDATE SET value = excluded.value",
            table(family)
        );
        self.query(&sql, &[&keys, &values]).map(drop)
    }

    /// Writes in table and key order, so that two commits cannot deadlock.
    fn apply(&self, changes: &Changes) -> Result<()> {
        let (mut puts, mut deletions) =
            (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
        for ((family, key), value) in changes.iter().collect::<BTreeMap<_, _>>() {
            match value {
                Some(value) => puts.entry(*family).or_default().push((&key[..], &value[..])),
                None => deletions.entry(*family).or_default().push(&key[..]),
            }
        }
        for (family, keys) in deletions {
            // A call in progress still needs its slot.
            let unless = if family == SLOTS.name {
                "AND (holder IS NULL OR held_until < now())"
            } else {
                ""
            };
            let sql = format!("DELETE FROM {} WHERE key = ANY($1) {unless}", table(family));
            self.query(&sql, &[&keys])?;
        }
        puts.iter().try_for_each(|(family, entries)| self.put_all(family, entries))
    }

    fn value(&self, family: &str, key: &[u8], clause: &str) -> Result<Option<Vec<u8>>> {
        let sql = format!("SELECT value FROM {} WHERE key = $1 {clause}", table(family));
        Ok(self.query(&sql, &[&key])?.first().map(|row| row.try_get(0)).transpose()?.flatten())
    }

    fn page(&self, family: &str, from: &[u8], rows: usize) -> Result<Vec<Entry>> {
        let sql = format!(
            "SELECT key, value FROM {} WHERE key >= $1 AND value IS NOT NULL ORDER BY key LIMIT {rows}",
            table(family)
        );
        let rows = self.query(&sql, &[&from])?.into_iter();
        rows.map(|row| Ok((row.try_get::<_, &[u8]>(0)?.into(), row.try_get::<_, &[u8]>(1)?.into())))
            .collect()
    }
}

impl Source for Session {
    fn fetch(&self, family: &str, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.value(family, key, "")
    }

    fn entries_from(
        &self,
        family: &str,
        from: &[u8],
    ) -> Box<dyn Iterator<Item = Result<Entry>> + '_> {
        // Most readers need only the first few rows, so the first page is small.
        let (family, mut from, mut rows) = (family.to_owned(), Some(from.to_vec()), 16);
        let pages = std::iter::from_fn(move || match self.page(&family, &from.take()?, rows) {
            Ok(page) => {
                from = page.get(rows - 1).map(|(last, _)| [last, &[0][..]].concat());
                rows = bounds::SWEEP_STEP;
                Some(page.into_iter().map(Ok).collect())
            }
            Err(error) => Some(vec![Err(error)]),
        });
        Box::new(pages.flatten())
    }

    fn hold(&self, family: &str, key: &[u8]) -> Result<()> {
        self.lock(family, key)
    }
}

impl Source for Locking<'_> {
    /// Also takes the row lock, which blocks transactions that write the row without reading it.
    fn fetch(&self, family: &str, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (mut read, place) = (self.read.borrow_mut(), (family.to_owned(), key.to_vec()));
        if let Some(value) = read.get(&place) {
            return Ok(value.clone());
        }
        self.hold(family, key)?;
        let value = self.session.value(family, key, "FOR UPDATE")?;
        read.insert(place, value.clone());
        Ok(value)
    }

    fn entries_from(
        &self,
        family: &str,
        from: &[u8],
    ) -> Box<dyn Iterator<Item = Result<Entry>> + '_> {
        self.session.entries_from(family, from)
    }

    fn hold(&self, family: &str, key: &[u8]) -> Result<()> {
        self.session.lock(family, key)
    }
}
