//! The statistics: figures counted from the history, and the number of consents in force.

use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;

use anyhow::Result;
use jiff::civil::Date;

use super::database::Database;
use super::tables::{FIGURES, IN_FORCE, TALLIED};
use super::transaction::{Failure, Transaction};
use crate::consent::Consent;
use crate::korea;
use crate::names::OrgCode;
use crate::stats::{self, Place, ServiceId, Tally, Week, WeekFigures};
use crate::vault::Vault;

/// Sorts before every provider's code.
const TALLIED_KEY: &[u8] = b"#tallied";

/// Stored figures with some more of the history added, still to be saved.
pub struct Advance {
    /// The sequence numbers of the records added.
    pub records: Range<u64>,
    sums: Tally,
}

impl Database {
    /// The first record that the stored figures do not include.
    pub fn tallied(&self, vault: &Vault) -> Result<u64> {
        Ok(self.get(&TALLIED, TALLIED_KEY, vault)?.unwrap_or(0))
    }

    /// Counts the next `most` records, or as many as there are.
    pub fn advance_figures(&self, vault: &Vault, most: u64) -> Result<Advance> {
        let first = self.tallied(vault)?;
        let (mut sums, mut next) = (Tally::default(), first);
        self.records_from(first, |sequence, record| {
            sums.count(record);
            next = sequence + 1;
            Ok(if next - first < most { Continue(()) } else { Break(()) })
        })?;
        for (place, sum) in &mut sums.0 {
            if let Some((_, stored)) = self.get(&FIGURES, &key(place), vault)? {
                sum.add(&stored);
            }
        }
        Ok(Advance { records: first..next, sums })
    }

    /// The stored figures, with `unsaved` in place of those that it has advanced.
    pub fn week(
        &self,
        vault: &Vault,
        (provider, week): (OrgCode, Week),
        today: Date,
        unsaved: Option<Advance>,
    ) -> Result<WeekFigures> {
        let is_wanted =
            |place: &Place| place.provider == provider && place.date < week.sunday_after();
        let mut sums = unsaved.map(|advance| advance.sums.0).unwrap_or_default();
        let first_day = format!("{provider}/{}", korea::format_date(week.first_day()));
        self.scan(&FIGURES, first_day.as_bytes(), vault, |(place, stored)| {
            if !is_wanted(&place) {
                return Break(());
            }
            sums.entry(place).or_insert(stored);
            Continue(())
        })?;
        let mut figures = WeekFigures::new(week);
        for (place, sum) in sums.into_iter().filter(|(place, _)| is_wanted(place)) {
            figures.add(place, &sum);
        }
        self.scan(&IN_FORCE, format!("{provider}/").as_bytes(), vault, |(place, change)| {
            if !is_wanted(&place) {
                return Break(());
            }
            figures.add_in_force(&place, change, today);
            Continue(())
        })?;
        Ok(figures)
    }
}

impl Advance {
    /// Void if another advance was saved since this one was counted.
    pub fn save(self, batch: &mut Transaction) -> Result<bool, Failure> {
        if batch.get(&TALLIED, TALLIED_KEY)?.unwrap_or(0) != self.records.start {
            return Ok(false);
        }
        for (place, sum) in self.sums.0 {
            batch.put(&FIGURES, &key(&place), &(place, sum))?;
        }
        batch.put(&TALLIED, TALLIED_KEY, &self.records.end).map(|()| true)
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

/// Adds `consent` to those in force on its days, or with a `sign` of -1 takes it out.
fn count_in_force(batch: &mut Transaction, consent: &Consent, sign: i64) -> Result<(), Failure> {
    let (days, parties) = (stats::days_in_force(consent), &consent.parties);
    let service = ServiceId { recipient: parties.recipient, client_id: parties.client_id.clone() };
    for (date, change) in [(days.start, sign), (days.end, -sign)] {
        let place = Place { provider: parties.provider, date, service: service.clone() };
        let key = key(&place);
        match batch.get(&IN_FORCE, &key)?.map_or(0, |(_, sum)| sum) + change {
            0 => batch.delete(&IN_FORCE, &key),
            sum => batch.put(&IN_FORCE, &key, &(place, sum))?,
        }
    }
    Ok(())
}

fn key(Place { provider, date, service }: &Place) -> Vec<u8> {
    let date = korea::format_date(*date);
    format!("{provider}/{date}/{}/{}", service.recipient, service.client_id).into_bytes()
}
