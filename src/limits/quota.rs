//! Allows one scheduled transfer per cycle for each subject, asset and API (ch. 3.3.1).
//!
//! A later page belongs to the same transfer, if the provider named that page in `next_page`.
//!
//! A transfer may be repeated until it has succeeded once (ch. 3.3.2). The relay cannot see that a
//! reply was lost, so a recipient may ask for a page again, or restart an unfinished transfer, a
//! limited number of times.

use jiff::civil::Date;
use jiff::{Timestamp, ToSpan};
use serde::{Deserialize, Serialize};

use super::{ApiType, Permit};
use crate::bounds;
use crate::catalogue::{LIMIT, NEXT_PAGE, Request, SEARCH_TIMESTAMP};
use crate::consent::Cycle;
use crate::ids::TranId;
use crate::keys::store_keys::{Fingerprint, StoreKeys};
use crate::refusal::Refusal;
use crate::time::korea;

/// The stored state of a transfer that succeeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    /// The Sunday on which the next cycle starts, under the cycle of the last call.
    free_from: Date,
    /// A keyed hash of the only request that continues the transfer.
    next: Option<Fingerprint>,
    /// Whether the provider failed on the `next` page. If so, the transfer may start again.
    broke_off: bool,
    /// Absent in a slot that 0.1.0 stored.
    progress: Option<Progress>,
}

/// Stored by position, inside [`Slot`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Progress {
    /// The Sunday of the week in which the transfer began.
    week: Date,
    /// When the last page was first answered.
    finished_at: Option<Timestamp>,
    repeats: u8,
    /// The requests that may be repeated, the newest first. See [`Claim::request`].
    recent: [Option<Fingerprint>; 4],
}

/// A scheduled call's request for its slot.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    /// The key does not include the consent's id, so a new consent does not allow a second
    /// transfer.
    pub key: Fingerprint,
    page: Option<Fingerprint>,
    /// `page`, or for a first page the transaction id. Without that id, a repeat of a transfer that
    /// has only one page could not be told from a second transfer.
    request: Fingerprint,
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
    pub fn of(
        permit: &Permit,
        tran_id: TranId,
        store_keys: &StoreKeys,
        now: Timestamp,
    ) -> Option<Self> {
        let consent = permit.consent().filter(|_| permit.api_type() == ApiType::Scheduled)?;
        let (parties, request) = (&consent.parties, permit.request());
        let who = [parties.ci.expose(), parties.client_id.as_str(), parties.provider.as_str()];
        let what = request.about().map(Option::unwrap_or_default);
        let page =
            request.get(NEXT_PAGE).map(|marker| fingerprint("page", request, marker, store_keys));
        let first_page = || fingerprint("first page", request, tran_id.as_str(), store_keys);
        Some(Self {
            key: store_keys.fingerprint(
                "slot",
                who.into_iter().chain([request.api.code.as_str()]).chain(what),
            ),
            page,
            request: page.unwrap_or_else(first_page),
            cycle: consent.terms.schedule?.cycle(request.api.cycle),
            now,
        })
    }

    #[cfg(test)]
    pub fn weekly(key: Fingerprint, now: Timestamp) -> Self {
        Self {
            key,
            page: None,
            request: Fingerprint(crate::random::bytes()),
            cycle: Cycle { weeks: 1 },
            now,
        }
    }

    /// Given the stored slot, returns the slot against which the call is made.
    pub fn against(&self, stored: Option<Slot>) -> Result<Slot, Refusal> {
        let (today, cycle) = (korea::date(self.now), i32::from(self.cycle.weeks).weeks());
        let begun_in = |week, is_finished: bool| {
            let finished_at = is_finished.then_some(Timestamp::UNIX_EPOCH);
            Progress { week, finished_at, repeats: 0, recent: [None; 4] }
        };
        if let Some(slot) = stored {
            let assumed = || begun_in(slot.free_from.saturating_sub(cycle), slot.next.is_none());
            let progress = slot.progress.unwrap_or_else(assumed);
            // From the consent's current cycle, so that a changed cycle applies at once.
            let free_from = progress.week.saturating_add(cycle);
            let slot = Slot { free_from, progress: Some(progress), ..slot };
            // A transfer that began on Saturday night may finish on Sunday.
            let is_in_time = today < free_from || (today == free_from && self.page.is_some());
            if is_in_time && (self.follows(slot) || self.may_repeat(progress)) {
                return Ok(slot);
            }
            if today < free_from {
                let retry_after =
                    self.now.duration_until(korea::start_of(free_from)).unsigned_abs();
                return Err(Refusal::QuotaUsed { retry_after });
            }
        }
        let week = korea::week_start(today);
        let progress = Some(begun_in(week, false));
        Ok(Slot { free_from: week.saturating_add(cycle), next: None, broke_off: false, progress })
    }

    /// The slot after the call was answered. `next` is [`Self::page_after`] of the reply.
    pub fn answered(&self, slot: Slot, next: Option<Fingerprint>) -> Slot {
        // A repeat of the last page must not open the transfer again.
        let next = next.filter(|_| !slot.is_finished());
        let progress = slot.progress.map(|mut progress| {
            let has_begun = slot.next.is_some() || slot.is_finished();
            let is_repeat = has_begun && !self.follows(slot);
            progress.repeats = progress.repeats.saturating_add(is_repeat.into());
            // If both copies of a request were answered, the recipient may follow either reply.
            let displaced = slot.next.filter(|_| is_repeat && slot.next != next);
            for request in displaced.into_iter().chain([self.request]) {
                if !progress.recent.contains(&Some(request)) {
                    progress.recent.rotate_right(1);
                    progress.recent[0] = Some(request);
                }
            }
            if next.is_none() {
                progress.finished_at.get_or_insert(self.now);
                progress.recent = [Some(self.request), None, None, None];
            }
            progress
        });
        Slot { next, broke_off: false, progress, ..slot }
    }

    /// Stands for the request that would follow `request` with the marker `next_page`.
    pub fn page_after(request: &Request, next_page: &str, store_keys: &StoreKeys) -> Fingerprint {
        fingerprint("page", request, next_page, store_keys)
    }

    /// Whether the call asks for the next page, or starts again after the provider failed.
    fn follows(&self, slot: Slot) -> bool {
        match self.page {
            Some(_) => self.page == slot.next,
            None => slot.broke_off && !slot.is_finished(),
        }
    }

    fn may_repeat(&self, progress: Progress) -> bool {
        let is_restart = self.page.is_none() && progress.finished_at.is_none();
        // Later, the last page would be a second transfer with newer data.
        let is_recent =
            progress.finished_at.is_none_or(|at| self.now < at + bounds::LAST_PAGE_TIME);
        let is_asked_again = is_recent && progress.recent.contains(&Some(self.request));
        progress.repeats < bounds::SCHEDULED_REPEATS && (is_restart || is_asked_again)
    }
}

impl Slot {
    fn is_finished(&self) -> bool {
        self.progress.is_some_and(|progress| progress.finished_at.is_some())
    }

    /// The last day on which the slot can matter, even if the consent changes to the longest cycle.
    pub fn kept_until(&self) -> Date {
        match self.progress {
            Some(progress) => progress.week.saturating_add(i32::from(Cycle::RAREST.weeks).weeks()),
            None => self.free_from,
        }
    }

    /// The slot after `refusal`, or `None` if the slot is unchanged.
    ///
    /// A transfer may be repeated until it has succeeded once (ch. 3.3.2). A provider that fails on
    /// a later page may never accept that page's marker, so the transfer is allowed to start again.
    pub fn failed(self, refusal: &Refusal) -> Option<Self> {
        // A recipient could cause these refusals on purpose.
        let is_own_doing =
            matches!(refusal, Refusal::Abandoned | Refusal::ProviderBusy | Refusal::NoMemory);
        (self.next.is_some() && !is_own_doing).then_some(Self { broke_off: true, ..self })
    }
}

/// A page marker or a transaction id counts only with the same period and other fields.
fn fingerprint(
    purpose: &str,
    request: &Request,
    value: &str,
    store_keys: &StoreKeys,
) -> Fingerprint {
    let fixed =
        request.given().filter(|(name, _)| ![NEXT_PAGE, LIMIT, SEARCH_TIMESTAMP].contains(name));
    store_keys.fingerprint(purpose, fixed.flat_map(<[&str; 2]>::from).chain([value]))
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    /// Page 0 is a first page. `id` stands for its transaction id.
    fn claim(now: &str, weeks: u8, page: u8, id: u8) -> Claim {
        let page = (page > 0).then_some(Fingerprint([page; 16]));
        let (request, now) =
            (page.unwrap_or(Fingerprint([!id; 16])), format!("{now}+09:00").parse().unwrap());
        Claim { key: Fingerprint([0; 16]), page, request, cycle: Cycle { weeks }, now }
    }

    /// Makes each call, as its page, its id and the reply's next page. Returns which were answered.
    fn run(slot: &mut Option<Slot>, calls: &[(u8, u8, u8)]) -> String {
        let call = |&(page, id, next): &(u8, u8, u8)| {
            let claim = claim("2021-12-01T12:00:00", 1, page, id);
            let Ok(claimed) = claim.against(*slot) else { return '-' };
            *slot = Some(claim.answered(claimed, (next > 0).then_some(Fingerprint([next; 16]))));
            '+'
        };
        calls.iter().map(call).collect()
    }

    #[test]
    fn a_released_slot_frees_on_sunday_and_its_named_page_continues_it() {
        let next = Some(Fingerprint([1; 16]));
        let stored = Slot { free_from: date(2021, 12, 5), next, broke_off: false, progress: None };
        for (now, page, weeks, free_from) in [
            ("2021-12-04T23:59:59", 0, 1, Some(5)),
            ("2021-12-04T23:59:59", 2, 1, None),
            ("2021-12-04T23:59:59", 1, 1, Some(5)),
            ("2021-12-05T00:00:00", 1, 1, Some(5)),
            ("2021-12-05T00:00:00", 0, 1, Some(12)),
            ("2021-12-05T00:00:00", 2, 1, Some(12)),
            ("2021-12-06T00:00:00", 1, 1, Some(12)),
            ("2021-12-11T12:00:00", 0, 2, Some(19)),
        ] {
            let claim = claim(now, weeks, page, 0);
            let found = claim.against(Some(stored)).ok().map(|slot| slot.free_from.day());
            assert_eq!(found, free_from, "{claim:?}");
        }
        let finished = Slot { next: None, ..stored };
        assert!(claim("2021-12-04T23:59:59", 1, 0, 0).against(Some(finished)).is_err());
    }

    #[test]
    fn an_unfinished_transfer_can_be_finished_and_a_finished_one_is_not_repeated() {
        for (calls, answered) in [
            // Page 2 again, the last page again, and then neither a new start nor an earlier page.
            (
                &[(0, 1, 2), (2, 0, 3), (2, 0, 3), (3, 0, 0), (3, 0, 0), (0, 2, 2), (2, 0, 3)][..],
                "+++++--",
            ),
            (&[(0, 1, 2), (2, 0, 3), (0, 2, 2), (2, 0, 3), (3, 0, 0), (0, 3, 2)], "+++++-"),
            // The two answers to one request name different pages.
            (&[(0, 1, 2), (0, 1, 7), (2, 0, 3), (3, 0, 0)], "++++"),
            (&[(0, 1, 2), (9, 0, 0)], "+-"),
            // A single page is answered again only under the same transaction id.
            (&[(0, 1, 0), (0, 2, 0), (0, 1, 0)], "+-+"),
            // The repeat has a smaller `limit`, so its reply names a second page.
            (&[(0, 1, 0), (0, 1, 2), (2, 0, 0)], "++-"),
        ] {
            assert_eq!(run(&mut None, calls), answered, "{calls:?}");
        }
    }

    #[test]
    fn ten_repeats_are_answered_and_the_next_page_still_is() {
        let (mut slot, restarts) = (None, (0..12).map(|id| (0, id, 2)).collect::<Vec<_>>());
        assert_eq!(run(&mut slot, &restarts), "+++++++++++-");
        assert_eq!(run(&mut slot, &[(2, 0, 0), (2, 0, 0)]), "+-");
    }

    #[test]
    fn the_last_page_is_answered_again_for_six_hours() {
        let mut slot = None;
        run(&mut slot, &[(0, 1, 0)]);
        let is_answered = |now| claim(now, 1, 0, 1).against(slot).is_ok();
        assert_eq!(["2021-12-01T17:59:59", "2021-12-01T18:00:00"].map(is_answered), [true, false]);
    }

    #[test]
    fn a_changed_cycle_applies_at_once() {
        for (before, after, is_free) in [(4, 1, true), (1, 4, false), (4, 4, false), (1, 1, true)] {
            let first = claim("2021-12-01T12:00:00", before, 0, 1);
            let slot = first.answered(first.against(None).unwrap(), None);
            assert_eq!(
                claim("2021-12-08T12:00:00", after, 0, 2).against(Some(slot)).is_ok(),
                is_free
            );
            assert_eq!(slot.kept_until(), date(2021, 12, 26));
        }
    }
}
