//! Allows one scheduled transfer per cycle for each subject, asset and API (ch. 3.3.1).
//!
//! A later page belongs to the same transfer, if the provider named that page in `next_page`.

use jiff::civil::Date;
use jiff::{Timestamp, ToSpan};
use serde::{Deserialize, Serialize};

use super::{ApiType, Permit};
use crate::catalogue::{LIMIT, NEXT_PAGE, Request, SEARCH_TIMESTAMP};
use crate::consent::Cycle;
use crate::keys::store_keys::{Fingerprint, StoreKeys};
use crate::refusal::Refusal;
use crate::time::korea;

/// The stored state of a transfer that succeeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    /// The Sunday on which the next cycle starts.
    pub free_from: Date,
    /// A keyed hash of the only request that continues the transfer.
    next: Option<Fingerprint>,
    /// Whether the provider failed on the `next` page. If so, the transfer may start again.
    broke_off: bool,
}

/// A scheduled call's request for its slot.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    /// The key does not include the consent's id, so a new consent does not allow a second
    /// transfer.
    pub key: Fingerprint,
    page: Option<Fingerprint>,
    cycle: Cycle,
    now: Timestamp,
}

/// How a claimed slot is released. If `used` is `None`, the call failed and the slot is unchanged.
#[derive(Clone, Copy, Debug)]
pub struct Settlement {
    pub key: Fingerprint,
    pub used: Option<Slot>,
}

impl Claim {
    /// Returns `None` unless the call is scheduled.
    pub fn of(permit: &Permit, store_keys: &StoreKeys, now: Timestamp) -> Option<Self> {
        let consent = permit.consent().filter(|_| permit.api_type() == ApiType::Scheduled)?;
        let (parties, request) = (&consent.parties, permit.request());
        let who = [parties.ci.expose(), parties.client_id.as_str(), parties.provider.as_str()];
        let what = request.about().map(Option::unwrap_or_default);
        Some(Self {
            key: store_keys.fingerprint(
                "slot",
                who.into_iter().chain([request.api.code.as_str()]).chain(what),
            ),
            page: request.get(NEXT_PAGE).map(|next_page| page(request, next_page, store_keys)),
            cycle: consent.terms.schedule?.cycle(request.api.cycle),
            now,
        })
    }

    #[cfg(test)]
    pub fn weekly(key: Fingerprint, now: Timestamp) -> Self {
        Self { key, page: None, cycle: Cycle { weeks: 1 }, now }
    }

    /// Given the stored slot, returns the slot that applies if the call succeeds.
    pub fn against(&self, stored: Option<Slot>) -> Result<Slot, Refusal> {
        let today = korea::date(self.now);
        match stored {
            // A transfer that began on Saturday night may finish on Sunday.
            Some(slot)
                if self.page.is_some() && slot.next == self.page && today <= slot.free_from =>
            {
                Ok(slot)
            }
            Some(slot) if today < slot.free_from && !(slot.broke_off && self.page.is_none()) => {
                let retry_after =
                    self.now.duration_until(korea::start_of(slot.free_from)).unsigned_abs();
                Err(Refusal::QuotaUsed { retry_after })
            }
            _ => {
                let free_from =
                    korea::week_start(today).saturating_add(i32::from(self.cycle.weeks).weeks());
                Ok(Slot { free_from, next: None, broke_off: false })
            }
        }
    }
}

impl Slot {
    /// The slot after `request` was answered with `next_page`.
    pub fn answered(
        self,
        request: &Request,
        next_page: Option<&str>,
        store_keys: &StoreKeys,
    ) -> Self {
        let next = next_page.map(|next_page| page(request, next_page, store_keys));
        Self { next, broke_off: false, ..self }
    }

    /// The slot after `refusal`, or `None` if the slot is unchanged.
    ///
    /// A transfer may be repeated until it has succeeded once (ch. 3.3.2). A provider that fails on
    /// a later page may never accept that page's marker, so the transfer is allowed to start again.
    pub fn failed(self, refusal: &Refusal) -> Option<Self> {
        // A recipient could cause these refusals on purpose.
        let is_own_doing = matches!(refusal, Refusal::Abandoned | Refusal::ProviderBusy);
        (self.next.is_some() && !is_own_doing).then_some(Self { broke_off: true, ..self })
    }
}

/// A page marker is valid only with the same period and other fields as the first page.
fn page(request: &Request, next_page: &str, store_keys: &StoreKeys) -> Fingerprint {
    let fixed =
        request.given().filter(|(name, _)| ![NEXT_PAGE, LIMIT, SEARCH_TIMESTAMP].contains(name));
    store_keys.fingerprint("page", fixed.flat_map(<[&str; 2]>::from).chain([next_page]))
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    #[test]
    fn a_slot_frees_on_sunday_and_only_the_named_page_continues_it() {
        let [named, made_up] = [1, 2].map(|byte| Some(Fingerprint([byte; 16])));
        let stored = Slot { free_from: date(2021, 12, 5), next: named, broke_off: false };
        for (now, page, weeks, free_from) in [
            ("2021-12-04T23:59:59", None, 1, None),
            ("2021-12-04T23:59:59", made_up, 1, None),
            ("2021-12-04T23:59:59", named, 1, Some(5)),
            ("2021-12-05T00:00:00", named, 1, Some(5)),
            ("2021-12-05T00:00:00", None, 1, Some(12)),
            ("2021-12-05T00:00:00", made_up, 1, Some(12)),
            ("2021-12-06T00:00:00", named, 1, Some(12)),
            ("2021-12-11T12:00:00", None, 2, Some(19)),
        ] {
            let now = format!("{now}+09:00").parse().unwrap();
            let claim = Claim { key: Fingerprint([0; 16]), page, cycle: Cycle { weeks }, now };
            let found = claim.against(Some(stored)).ok().map(|slot| slot.free_from.day());
            assert_eq!(found, free_from, "{claim:?}");
        }
    }
}
