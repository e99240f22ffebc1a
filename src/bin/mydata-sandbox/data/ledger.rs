//! An asset's transactions since it was opened, numbered from the oldest.
//!
//! An entry's time and balance are computed from the entry's number. The amount is the difference
//! from the previous balance. So each page can be generated alone, and the figures still add up.

use std::ops::Range;

use jiff::civil::{Date, DateTime, Time};
use jiff::{SignedDuration, ToSpan};
use serde::Deserialize;

use super::seed::Seed;

/// How a balance changes. The amounts are scaled by a different factor for each subject.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plan {
    /// Hours between entries. If absent, there is one entry on the 1st of each month.
    every_hours: Option<i64>,
    #[serde(default)]
    opening: i64,
    step: i64,
    /// Varies the size of each step, like real purchases.
    #[serde(default)]
    uneven: bool,
    /// After this many steps the balance returns to the opening balance, as on a pay day.
    cycle: Option<i64>,
}

pub struct Ledger<'a> {
    plan: &'a Plan,
    opened: Date,
    seed: Seed,
}

pub struct Entry {
    pub number: usize,
    pub time: DateTime,
    pub opening: i64,
    pub balance: i64,
    pub change: i64,
}

/// Enough for hourly entries over seven years, which is the maximum age of an asset.
const MAX_ENTRIES: usize = 70_000;
const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

impl<'a> Ledger<'a> {
    pub fn new(plan: &'a Plan, opened: Date, seed: Seed) -> Self {
        Self { plan, opened, seed }
    }

    pub fn entry(&self, number: usize) -> Entry {
        let n = signed(number);
        let balance = self.balance(n);
        Entry {
            number,
            time: self.time(n),
            opening: self.scaled(self.plan.opening),
            balance,
            change: balance - self.balance(n - 1),
        }
    }

    pub fn latest(&self, now: DateTime) -> Entry {
        self.entry(self.count_while(|time| time <= now).saturating_sub(1))
    }

    /// The numbers of the entries in a period, both ends included.
    pub fn between(&self, from: DateTime, until: DateTime) -> Range<usize> {
        self.count_while(|time| time < from)..self.count_while(|time| time <= until)
    }

    fn count_while(&self, holds: impl Fn(DateTime) -> bool) -> usize {
        let (mut low, mut high) = (0, MAX_ENTRIES);
        while low < high {
            let middle = low.midpoint(high);
            if holds(self.time(signed(middle))) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    fn time(&self, n: i64) -> DateTime {
        let chance = self.seed.and(("time", n));
        let (day, seconds) = match self.plan.every_hours {
            None => {
                let first = self.opened.first_of_month().saturating_add((n + 1).months());
                (first, chance.between(0, HOUR))
            }
            Some(hours) => {
                let seconds = n * hours * HOUR + chance.between(0, hours * HOUR - 1);
                // Map each day onto 08:00 to 22:00, when people are awake.
                (self.opened, seconds / DAY * DAY + 8 * HOUR + seconds % DAY * 14 / 24)
            }
        };
        day.to_datetime(Time::midnight()).saturating_add(SignedDuration::from_secs(seconds))
    }

    fn balance(&self, n: i64) -> i64 {
        let (opening, step) = (self.scaled(self.plan.opening), self.scaled(self.plan.step));
        let steps = self.plan.cycle.map_or(n + 1, |cycle| n.rem_euclid(cycle));
        let ahead = if self.plan.uneven { self.seed.and(("amount", n)).between(0, 90) } else { 0 };
        opening + step * steps + step * ahead / 1000 * 10
    }

    fn scaled(&self, amount: i64) -> i64 {
        amount * self.seed.and("wealth").between(16, 30) / 20
    }
}

fn signed(number: usize) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}
