//! The statistics: figures counted from the history, and the number of consents in force.

use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;

use anyhow::Result;
use jiff::civil::Date;

use super::Source;
use super::tables::{FIGURES, IN_FORCE, Table, Value};
use super::transaction::{Failure, Transaction};
use crate::bounds;
use crate::consent::Consent;
use crate::ids::OrgCode;
use crate::keys::store_keys::StoreKeys;
use crate::stats::{self, FigureKey, ServiceId, Tally, Week, WeekFigures};
use crate::time::korea;

/// Sorts before every provider's code.
pub const TALLIED_KEY: &[u8] = b"#tallied";

/// The stored figures with further records added, not yet saved. `P` is a position in the history.
pub struct Advance<P> {
    pub records: Range<P>,
    pub sums: Tally,
}

/// One week of the stored figures. A figure in `unsaved` is used in place of the stored figure.
pub fn week(
    source: &dyn Source,
    store_keys: &StoreKeys,
    (provider, week): (OrgCode, Week),
    today: Date,
    unsaved: Tally,
) -> Result<WeekFigures> {
    let is_wanted = |figure_key: &FigureKey| {
        figure_key.provider == provider && figure_key.date < week.sunday_after()
    };
    let mut sums = unsaved.0;
    let first_day = format!("{provider}/{}", korea::format_date(week.first_day()));
    source.scan(&FIGURES, first_day.as_bytes(), store_keys, |(figure_key, stored)| {
        if !is_wanted(&figure_key) {
            return Break(());
        }
        sums.entry(figure_key).or_insert(stored);
        Continue(())
    })?;
    let mut figures = WeekFigures::new(week);
    for (figure_key, sum) in sums.into_iter().filter(|(figure_key, _)| is_wanted(figure_key)) {
        figures.add(figure_key, &sum);
    }
    source.scan(
        &IN_FORCE,
        format!("{provider}/").as_bytes(),
        store_keys,
        |(figure_key, change)| {
            if !is_wanted(&figure_key) {
                return Break(());
            }
            figures.add_in_force(&figure_key, change, today);
            Continue(())
        },
    )?;
    Ok(figures)
}

impl<P: Value + Default + PartialEq> Advance<P> {
    /// `sums` must count only `records`. The stored figures are added here.
    pub fn new(
        source: &dyn Source,
        store_keys: &StoreKeys,
        records: Range<P>,
        mut sums: Tally,
    ) -> Result<Self> {
        for (figure_key, sum) in &mut sums.0 {
            if let Some((_, stored)) = source.get(&FIGURES, &key(figure_key), store_keys)? {
                sum.add(&stored);
            }
        }
        Ok(Self { records, sums })
    }

    /// Saves nothing and returns `false` if another advance was saved after this one was counted.
    pub fn save(self, batch: &mut Transaction, tallied: &Table<P>) -> Result<bool, Failure> {
        if batch.get(tallied, TALLIED_KEY)?.unwrap_or_default() != self.records.start {
            return Ok(false);
        }
        for (figure_key, sum) in self.sums.0 {
            batch.put(&FIGURES, &key(&figure_key), &(figure_key, sum))?;
        }
        batch.put(tallied, TALLIED_KEY, &self.records.end).map(|()| true)
    }
}

pub fn recount_in_force(
    batch: &mut Transaction,
    before: Option<&Consent>,
    after: &Consent,
) -> Result<(), Failure> {
    match before {
        Some(before) if stats::days_in_force(before) == stats::days_in_force(after) => {
            return Ok(());
        }
        Some(before) => count_in_force(batch, before, -1)?,
        None => {}
    }
    count_in_force(batch, after, 1)
}

/// Counts `consent` as in force on its days. A `sign` of -1 removes the consent from the count.
fn count_in_force(batch: &mut Transaction, consent: &Consent, sign: i64) -> Result<(), Failure> {
    let (days, parties) = (stats::days_in_force(consent), &consent.parties);
    let service = ServiceId { recipient: parties.recipient, client_id: parties.client_id.clone() };
    hold_in_force(batch, parties.provider, &service)?;
    for (date, change) in [(days.start, sign), (days.end, -sign)] {
        let figure_key = FigureKey { provider: parties.provider, date, service: service.clone() };
        add_in_force(batch, figure_key, change)?;
    }
    Ok(())
}

fn add_in_force(
    batch: &mut Transaction,
    figure_key: FigureKey,
    change: i64,
) -> Result<(), Failure> {
    let key = key(&figure_key);
    match batch.get(&IN_FORCE, &key)?.map_or(0, |(_, sum)| sum) + change {
        0 => batch.delete(&IN_FORCE, &key),
        sum => batch.put(&IN_FORCE, &key, &(figure_key, sum))?,
    }
    Ok(())
}

/// The keys in `table` that are dated before `horizon`, at most `SWEEP_STEP` of them.
pub fn before<V: Value>(
    source: &dyn Source,
    store_keys: &StoreKeys,
    table: &Table<(FigureKey, V)>,
    horizon: Date,
) -> Result<Vec<FigureKey>> {
    // '0' sorts after the slash and `TALLIED_KEY`, so each scan starts at a provider's first day.
    let (mut old, mut next) = (Vec::new(), Some("0".to_owned()));
    while let Some(from) = next.take() {
        source.scan(table, from.as_bytes(), store_keys, |(figure_key, _)| {
            if figure_key.date >= horizon {
                next = Some(format!("{}0", figure_key.provider));
                return Break(());
            }
            old.push(figure_key);
            if old.len() < bounds::SWEEP_STEP { Continue(()) } else { Break(()) }
        })?;
    }
    Ok(old)
}

/// Deletes the figures of `figure_key`. That day's change in the number of consents in force still
/// affects later days, so the change moves to `horizon`.
pub fn forget(
    batch: &mut Transaction,
    figure_key: FigureKey,
    horizon: Date,
) -> Result<(), Failure> {
    let key = key(&figure_key);
    batch.delete(&FIGURES, &key);
    hold_in_force(batch, figure_key.provider, &figure_key.service)?;
    let Some((_, change)) = batch.get(&IN_FORCE, &key)? else { return Ok(()) };
    batch.delete(&IN_FORCE, &key);
    add_in_force(batch, FigureKey { date: horizon, ..figure_key }, change)
}

fn hold_in_force(
    batch: &mut Transaction,
    provider: OrgCode,
    service: &ServiceId,
) -> Result<(), Failure> {
    batch.hold(&IN_FORCE, format!("{provider}/{}", service.client_id).as_bytes())
}

fn key(FigureKey { provider, date, service }: &FigureKey) -> Vec<u8> {
    let date = korea::format_date(*date);
    format!("{provider}/{date}/{}/{}", service.recipient, service.client_id).into_bytes()
}
