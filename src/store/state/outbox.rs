//! The outbox table. A key is the destination, a slash, and a suffix that orders and identifies the
//! outbox message.

use std::ops::ControlFlow::{Break, Continue};

use anyhow::Result;
use jiff::Timestamp;

use super::Source;
use super::tables::{LAST_WEEK_QUEUED, OUTBOX};
use super::transaction::{Failure, Transaction};
use crate::bounds;
use crate::keys::store_keys::StoreKeys;
use crate::outbox::{Backlog, Destination, OutboxEntry, OutboxMessage};
use crate::stats::{Report, Week};

pub const WEEK_KEY: &[u8] = b"last-week-queued";

pub fn post(batch: &mut Transaction, entries: &[OutboxEntry]) -> Result<(), Failure> {
    entries.iter().try_for_each(|entry| batch.put(&OUTBOX, &key(entry), entry))
}

pub fn queue_week(
    batch: &mut Transaction,
    last: Option<Week>,
    week: Week,
    entries: &[OutboxEntry],
) -> Result<(), Failure> {
    if batch.get(&LAST_WEEK_QUEUED, WEEK_KEY)? == last {
        batch.put(&LAST_WEEK_QUEUED, WEEK_KEY, &week)?;
        post(batch, entries)?;
    }
    Ok(())
}

pub fn settle(
    batch: &mut Transaction,
    tried: &OutboxEntry,
    again: Option<&OutboxEntry>,
) -> Result<(), Failure> {
    let key = key(tried);
    if batch.get(&OUTBOX, &key)?.as_ref() == Some(tried) {
        match again {
            Some(again) => batch.put(&OUTBOX, &key, again)?,
            None => batch.delete(&OUTBOX, &key),
        }
    }
    Ok(())
}

pub fn due(
    source: &dyn Source,
    store_keys: &StoreKeys,
    to: Destination,
    now: Timestamp,
    most: usize,
) -> Result<Vec<OutboxEntry>> {
    let (mut due, mut seen) = (Vec::new(), 0);
    source.scan(&OUTBOX, prefix(to).as_bytes(), store_keys, |entry| {
        seen += 1;
        if entry.message.destination() != to || seen > bounds::OUTBOX_ENTRIES_COUNTED {
            return Break(());
        }
        due.extend(entry.is_due(now).then_some(entry));
        if due.len() < most { Continue(()) } else { Break(()) }
    })?;
    Ok(due)
}

pub fn backlogs(source: &dyn Source, store_keys: &StoreKeys, most: usize) -> Result<Vec<Backlog>> {
    let (mut all, mut from) = (Vec::new(), String::new());
    loop {
        let mut found = None::<Backlog>;
        source.scan(&OUTBOX, from.as_bytes(), store_keys, |entry| {
            let (destination, oldest) = (entry.message.destination(), entry.posted_at);
            let backlog =
                found.get_or_insert(Backlog { destination, letters: 0, oldest, last_error: None });
            if backlog.destination != destination {
                return Break(());
            }
            backlog.letters += 1;
            backlog.oldest = backlog.oldest.min(oldest);
            backlog.last_error = backlog.last_error.take().or(entry.last_error);
            if backlog.letters < most { Continue(()) } else { Break(()) }
        })?;
        let Some(backlog) = found else { return Ok(all) };
        // '0' is the character after the slash, so this skips the destination's remaining entries.
        from = prefix(backlog.destination).replace('/', "0");
        all.push(backlog);
    }
}

fn prefix(to: Destination) -> String {
    match to {
        Destination::Portal => "/".to_owned(),
        Destination::Provider(code) => format!("{code}/"),
    }
}

fn key(entry: &OutboxEntry) -> Vec<u8> {
    let rest = match entry.message {
        OutboxMessage::Statistics(Report { provider, week, transfers }) => {
            format!("{week}/{provider}/{}", transfers as u8)
        }
        OutboxMessage::Withdrawal { consent, .. } => {
            format!("{:020}/{consent}", entry.posted_at.as_microsecond())
        }
    };
    (prefix(entry.message.destination()) + &rest).into_bytes()
}
