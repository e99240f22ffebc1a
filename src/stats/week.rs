//! One provider's figures for one week, and the reports made from those figures.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use jiff::civil::{Date, Time, Weekday};
use jiff::{Timestamp, ToSpan};
use serde::{Deserialize, Serialize};

use super::{FigureKey, Figures, ServiceId};
use crate::bounds;
use crate::ids::OrgCode;
use crate::time::korea;

/// Sunday to Saturday, identified by the following Sunday, which is the portal's `inquiry_date`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Week(Date);

/// One message to the portal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub provider: OrgCode,
    pub week: Week,
    pub transfers: Transfers,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Transfers {
    Scheduled,
    /// Transfers in which the subject takes part, and the calls that grant and withdraw consents.
    Unscheduled,
}

/// Always seven days.
#[derive(Debug, PartialEq, Eq)]
pub struct WeekFigures(pub BTreeMap<Date, BTreeMap<ServiceId, Row>>);

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Row {
    pub figures: Figures,
    /// Consents in force at the day's end.
    pub in_force: i64,
}

impl Week {
    pub fn containing(date: Date) -> Self {
        Self(korea::week_start(date).saturating_add(1.week()))
    }

    /// The latest week whose report is due. A report is due at `at` on the following Monday (ch.
    /// 7.1.5).
    pub fn due(now: Timestamp, at: Time) -> Self {
        let now = korea::time(now);
        let days_back = if now.time() < at { 2 } else { 1 };
        Self(korea::week_start(now.date().saturating_sub(days_back.days())))
    }

    pub fn sunday_after(self) -> Date {
        self.0
    }

    pub fn first_day(self) -> Date {
        self.plus(-1).0
    }

    pub fn plus(self, weeks: i16) -> Self {
        Self(self.0.saturating_add(weeks.weeks()))
    }

    /// Checks that the relay may send this week on request. The current week is sent with its
    /// figures so far.
    pub fn check_sendable(self, today: Date) -> Result<Self, &'static str> {
        let current = Self::containing(today);
        if self > current {
            Err("names a week that has not begun")
        } else if self < current.plus(-bounds::STATISTICS_WEEKS) {
            Err("is more than ten years ago")
        } else {
            Ok(self)
        }
    }

    /// Every report of this week for `providers`.
    pub fn reports(self, providers: &[OrgCode], transfers: &[Transfers]) -> Vec<Report> {
        let of = |&provider| {
            transfers.iter().map(move |&transfers| Report { provider, week: self, transfers })
        };
        providers.iter().flat_map(of).collect()
    }
}

impl Transfers {
    pub const BOTH: &[Self] = &[Self::Scheduled, Self::Unscheduled];
}

impl WeekFigures {
    pub fn new(week: Week) -> Self {
        Self(week.first_day().series(1.day()).take(7).map(|date| (date, BTreeMap::new())).collect())
    }

    /// Adds figures, which must belong to this provider. Figures of other weeks are ignored.
    pub fn add(&mut self, figure_key: FigureKey, figures: &Figures) {
        if let Some(day) = self.0.get_mut(&figure_key.date) {
            day.entry(figure_key.service).or_default().figures.add(figures);
        }
    }

    /// Adds a change, on one date, in a service's number of consents in force. Call this after all
    /// figures have been added. No row is created for a day after `today`.
    pub fn add_in_force(&mut self, figure_key: &FigureKey, change: i64, today: Date) {
        for (date, day) in self.0.range_mut(figure_key.date..) {
            if let Some(row) = day.get_mut(&figure_key.service) {
                row.in_force += change;
            } else if *date <= today {
                day.insert(figure_key.service.clone(), Row { in_force: change, ..Row::default() });
            }
        }
    }
}

impl FromStr for Week {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let date = korea::parse_date(text.as_bytes()).ok_or("is not a date as YYYYMMDD")?;
        (date.weekday() == Weekday::Sunday).then_some(Self(date)).ok_or("is not a Sunday")
    }
}

impl fmt::Display for Week {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&korea::format_date(self.0))
    }
}
