//! Removes expired values: logins at every sweep, and everything else once a day.
//!
//! The sweep scans the tables, so calls do not have to maintain an index by expiry time. A
//! transaction checks each candidate again, because a call may have changed the value after the
//! scan.

use anyhow::Result;
use jiff::Timestamp;
use jiff::civil::Date;

use super::tables::{
    ATTEMPTS, CONSENTS, FIGURES, IN_FORCE, LOGINS, NONCES, SLOTS, SWEPT, Table, Value,
};
use super::transaction::{Failure, Transaction};
use super::{Engine, consents, figures};
use crate::bounds;
use crate::consent::{Attempts, Consent, Login};
use crate::limits::Slot;
use crate::stats::Week;
use crate::time::korea;

pub const SWEPT_KEY: &[u8] = b"swept";

/// Consents that ended before `cutoff` are removed, together with their signatures.
pub async fn sweep(store: &impl Engine, now: Timestamp, cutoff: Timestamp) -> Result<()> {
    let is_over = move |login: &Login| login.id.has_expired(now);
    sweep_table(store, &LOGINS, is_over, |batch, key, _| {
        batch.delete(&LOGINS, key);
        Ok(())
    })
    .await?;

    let today = korea::date(now);
    if store.get(&SWEPT, SWEPT_KEY).await? == Some(today) {
        return Ok(());
    }
    let is_free = move |slot: &Slot| slot.kept_until() < today;
    sweep_table(store, &SLOTS, is_free, |batch, key, _| {
        batch.delete(&SLOTS, key);
        Ok(())
    })
    .await?;

    let is_past = move |attempts: &Attempts| attempts.day < today;
    sweep_table(store, &ATTEMPTS, is_past, |batch, key, _| {
        batch.delete(&ATTEMPTS, key);
        Ok(())
    })
    .await?;

    let is_old = move |consent: &Consent| consent.ends_at() < cutoff;
    let is_due =
        move |it: &Consent| is_old(it) || it.code.as_ref().is_some_and(|code| code.expires <= now);
    sweep_table(store, &CONSENTS, is_due, move |batch, key, consent| {
        if is_old(&consent) {
            consents::remove(batch, &consent)
        } else {
            batch.put(&CONSENTS, key, &Consent { code: None, ..consent })
        }
    })
    .await?;

    // Keep nonces until the end date: until then even a withdrawn signed consent could be replayed.
    sweep_table(
        store,
        &NONCES,
        |_| true,
        move |batch, key, id| {
            if batch.get(&CONSENTS, &id.0)?.is_none_or(|it| it.terms.end_date < today) {
                batch.delete(&NONCES, key);
            }
            Ok(())
        },
    )
    .await?;
    let oldest_sent = Week::containing(today).plus(-bounds::STATISTICS_WEEKS).first_day();
    sweep_figures(store, oldest_sent.min(korea::date(cutoff))).await?;
    Ok(store.transact(move |batch| batch.put(&SWEPT, SWEPT_KEY, &today)).await?)
}

async fn sweep_figures(store: &impl Engine, horizon: Date) -> Result<()> {
    loop {
        let old = store.read_blocking(move |source, store_keys| {
            let old = figures::before(source, store_keys, &FIGURES, horizon)?;
            if old.is_empty() {
                figures::before(source, store_keys, &IN_FORCE, horizon)
            } else {
                Ok(old)
            }
        });
        let old = old.await?;
        if old.is_empty() {
            return Ok(());
        }
        store
            .transact(move |batch| {
                old.into_iter().try_for_each(|it| figures::forget(batch, it, horizon))
            })
            .await?;
    }
}

/// A value that cannot be read is skipped, and the error is returned at the end.
async fn sweep_table<V: Value + 'static>(
    store: &impl Engine,
    table: &'static Table<V>,
    is_due: impl Fn(&V) -> bool + Copy + Send + 'static,
    act: impl Fn(&mut Transaction, &[u8], V) -> Result<(), Failure> + Copy + Send + 'static,
) -> Result<()> {
    let (mut next, mut outcome) = (Some(Box::<[u8]>::default()), Ok(()));
    while let Some(from) = next {
        let scan = store.read_blocking(move |source, store_keys| {
            let mut entries = source.entries_from(table.name, &from);
            let (mut due, mut outcome) = (Vec::new(), Ok(()));
            for entry in entries.by_ref().take(bounds::SWEEP_STEP) {
                let (key, stored) = entry?;
                match table.decode(&key, &stored, store_keys) {
                    Ok(value) => due.extend(is_due(&value).then_some(key)),
                    Err(error) => outcome = Err(error),
                }
            }
            Ok((due, entries.next().transpose()?.map(|(key, _)| key), outcome))
        });
        let (due, after, read) = scan.await?;
        (next, outcome) = (after, outcome.and(read));
        if !due.is_empty() {
            store
                .transact(move |batch| {
                    due.iter().try_for_each(|key| match batch.get(table, key)?.filter(is_due) {
                        Some(value) => act(batch, key, value),
                        None => Ok(()),
                    })
                })
                .await?;
        }
    }
    outcome
}
