//! What each record and each consent adds to the figures. Every stored type here is stored by
//! position: adding or reordering a field needs a new format version.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::consent::{Consent, REVOKED_BY_RECIPIENT};
use crate::history::{Kind, Record};
use crate::ids::{ApiCode, ClientId, OrgCode};
use crate::limits::ApiType;
use crate::time::korea;

/// Daytime as defined in 첨부11.
const DAYTIME_HOURS: Range<i8> = 9..18;

/// The figures of a range of the history.
#[derive(Default)]
pub struct Tally(pub HashMap<FigureKey, Figures>);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FigureKey {
    pub provider: OrgCode,
    pub date: Date,
    pub service: ServiceId,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ServiceId {
    pub recipient: OrgCode,
    pub client_id: ClientId,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Figures {
    /// New consents and changed consents.
    pub granted: u64,
    /// Consents that the subject withdrew through the recipient.
    pub withdrawn: u64,
    pub scheduled: BTreeMap<ApiCode, Calls>,
    pub unscheduled: BTreeMap<ApiCode, Calls>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Calls {
    pub daytime: Outcomes,
    pub other_hours: Outcomes,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcomes {
    pub succeeded: u64,
    pub failed: u64,
}

impl Tally {
    /// A record without a provider or without a service is not counted.
    pub fn count(&mut self, record: Record) {
        let (Some(provider), Some(recipient), Some(client_id)) =
            (record.provider, record.caller, record.client_id)
        else {
            return;
        };
        let time = korea::time(record.time);
        let figure_key =
            FigureKey { provider, date: time.date(), service: ServiceId { recipient, client_id } };
        let figures = || self.0.entry(figure_key).or_default();
        match (record.kind, record.api_code) {
            (Kind::Call, Some(api)) => {
                let figures = figures();
                let apis = match record.api_type {
                    Some(ApiType::Scheduled) => &mut figures.scheduled,
                    _ => &mut figures.unscheduled,
                };
                apis.entry(api).or_default().count(time.hour(), record.stage.is_none());
            }
            (Kind::ConsentGranted | Kind::ConsentChanged, _) => figures().granted += 1,
            (Kind::ConsentWithdrawn, _)
                if record.reason.as_deref() == Some(REVOKED_BY_RECIPIENT) =>
            {
                figures().withdrawn += 1;
            }
            _ => {}
        }
    }
}

impl Figures {
    pub fn add(&mut self, other: &Self) {
        self.granted += other.granted;
        self.withdrawn += other.withdrawn;
        let lists =
            [(&mut self.scheduled, &other.scheduled), (&mut self.unscheduled, &other.unscheduled)];
        for (sums, more) in lists {
            for (api, calls) in more {
                let sum = sums.entry(*api).or_default();
                sum.daytime.add(calls.daytime);
                sum.other_hours.add(calls.other_hours);
            }
        }
    }
}

impl Calls {
    pub fn all_day(mut self) -> Outcomes {
        self.daytime.add(self.other_hours);
        self.daytime
    }

    fn count(&mut self, hour: i8, succeeded: bool) {
        let slot =
            if DAYTIME_HOURS.contains(&hour) { &mut self.daytime } else { &mut self.other_hours };
        slot.count(succeeded);
    }
}

impl Outcomes {
    pub fn count(&mut self, succeeded: bool) {
        self.add(Self { succeeded: succeeded.into(), failed: (!succeeded).into() });
    }

    fn add(&mut self, other: Self) {
        self.succeeded += other.succeeded;
        self.failed += other.failed;
    }
}

/// The days at whose end `consent` is in force. The consent's end date is included. The day of a
/// withdrawal is not included.
pub fn days_in_force(consent: &Consent) -> Range<Date> {
    let first = korea::date(consent.granted_at);
    let lapse = consent.terms.end_date.tomorrow().unwrap_or(Date::MAX);
    let end = consent.ending.as_ref().map_or(lapse, |ending| korea::date(ending.at).min(lapse));
    first..end.max(first)
}
