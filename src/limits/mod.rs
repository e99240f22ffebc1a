//! Limits on how much, how often and when a recipient may ask (ch. 3.3). There is no I/O: `now` is
//! an argument.

mod concurrency;
mod period;
mod quota;
mod rates;
mod shares;

use std::str::FromStr;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use quota::{Claim, Settlement, Slot};
pub use rates::Traffic;
pub use shares::Spent;

use crate::bounds;
use crate::catalogue::{Request, SEARCH_TIMESTAMP};
use crate::config::LimitsConfig;
use crate::consent::{Consent, Grant, Login};
use crate::ids::KnownAs;
use crate::normalise::Page;
use crate::refusal::Refusal;
use crate::time::korea::{self, Hours};
use concurrency::{Concurrency, Turn};
use rates::Rates;

pub struct Limits {
    rates: Rates,
    concurrency: Concurrency,
    max_lag: Duration,
}

/// Why a call is made (`x-api-type`). Stored by position: add new variants at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ApiType {
    Scheduled,
    UserConsent,
    UserRefresh,
    UserSearch,
}

/// A request that may be sent to its provider, and the subject of the request.
pub struct Permit<'a> {
    request: Request<'a>,
    /// The subject's CI. Only a provider's test customer can be without a CI.
    subject: KnownAs<'a>,
    consent: Option<&'a Consent>,
    api_type: ApiType,
    _turn: Option<Turn<'a>>,
}

impl Limits {
    pub fn new(config: &LimitsConfig) -> Self {
        Self {
            rates: Rates::new(&config.rates),
            concurrency: Concurrency::new(config.concurrent_per_asset),
            max_lag: config.max_lag,
        }
    }

    /// Makes the rate limits cluster-wide if `is_shared`.
    pub fn shared(self, is_shared: bool) -> Self {
        if is_shared { Self { rates: self.rates.shared(), ..self } } else { self }
    }

    pub fn rates(&self) -> &Rates {
        &self.rates
    }

    /// Takes over the counts of `old` on a reload.
    pub fn inherit(&mut self, old: &Self) {
        self.rates.inherit(&old.rates);
        self.concurrency.inherit(&old.concurrency);
    }

    /// Load shedding: refuses a fraction of the data calls while the worker's `lag` exceeds
    /// `max_lag`.
    pub fn keep_up(&self, lag: Duration) -> Result<(), Refusal> {
        let is_behind = !self.max_lag.is_zero() && lag > self.max_lag;
        let is_shed = is_behind && fastrand::u32(..bounds::SHED_ONE_IN) == 0;
        if is_shed { Err(Refusal::Overloaded) } else { Ok(()) }
    }

    /// `hours` are the provider's hours for scheduled transfer. A scheduled call must also claim
    /// its slot.
    pub fn permit<'a>(
        &'a self,
        grant: Grant<'a>,
        api_type: ApiType,
        hours: &[Hours],
        now: Timestamp,
    ) -> Result<Permit<'a>, Refusal> {
        let (consent, local) = (grant.consent(), korea::time(now));
        let is_scheduled = api_type == ApiType::Scheduled;
        if is_scheduled && consent.terms.schedule.is_none() {
            return Err(Refusal::NotScheduled);
        }
        period::check(grant.request(), api_type, local.date())?;
        if is_scheduled && !hours.is_empty() && !hours.iter().any(|h| h.contains(local.time())) {
            return Err(Refusal::OutsideScheduledHours);
        }
        let (parties, mut request) = (&consent.parties, grant.into_request());
        if let Some(position) = request.api.subject {
            let name = &request.api.request.fields[position].name;
            request = request.with(name, consent.known_as().expose());
        }
        let turn = self.concurrency.enter(consent.id, &request)?;
        self.spend(
            Traffic {
                service: &parties.client_id,
                api: request.api.code,
                provider: parties.provider,
            },
            now,
        )?;
        let subject = KnownAs::Ci(&parties.ci);
        Ok(Permit { request, subject, consent: Some(consent), api_type, _turn: Some(turn) })
    }

    /// Counts one call against the rate limits.
    pub fn spend(&self, traffic: Traffic, now: Timestamp) -> Result<(), Refusal> {
        self.rates.spend(traffic, korea::time(now).time())
    }

    /// Removes the buckets that are full again.
    pub fn sweep(&self) {
        self.rates.sweep();
    }
}

impl<'a> Permit<'a> {
    /// Lets the consent page read a list of assets for a subject who has logged in at the provider.
    pub fn for_listing(login: &'a Login, request: Request<'a>) -> Option<Self> {
        request.api.listing.as_ref()?;
        Some(Self {
            request,
            subject: KnownAs::Ci(&login.parties.ci),
            consent: None,
            api_type: ApiType::UserConsent,
            _turn: None,
        })
    }

    /// Lets `provider test` ask about a provider's test customer. The reply reaches no recipient.
    pub fn for_test(subject: KnownAs<'a>, mut request: Request<'a>) -> Self {
        if let Some(position) = request.api.subject {
            let name = &request.api.request.fields[position].name;
            request = request.with(name, subject.expose());
        }
        Self { request, subject, consent: None, api_type: ApiType::UserConsent, _turn: None }
    }

    /// Whether the recipient last read this list before the consent was granted. If so, the reply
    /// "unchanged" would be wrong: a new consent changes the list's `is_consent`, and the provider
    /// cannot know that.
    pub fn predates_consent(&self) -> bool {
        let last_read = self.request.api.listing.as_ref().and(self.request.get(SEARCH_TIMESTAMP));
        let last_read = last_read.map(str::as_bytes).and_then(|text| {
            korea::parse_time(text).or_else(|| korea::parse_dashed(text).map(Into::into))
        });
        let granted =
            self.consent.and_then(|c| Timestamp::from_second(c.granted_at.as_second()).ok());
        last_read.zip(granted).is_some_and(|(read, granted)| read < korea::time(granted))
    }

    /// Changes the request to ask for the data whether or not the data has changed.
    pub fn ask_whole(&mut self) {
        let is_dashed = self.request.get(SEARCH_TIMESTAMP).is_some_and(|text| text.contains('-'));
        let start = if is_dashed { "1970-01-01" } else { "0" };
        self.request = self.request.clone().with(SEARCH_TIMESTAMP, start);
    }

    /// The rows that the recipient gets, if the API has pages. The request then names the provider's own
    /// page.
    pub fn turn_to_page(&mut self) -> Option<Page> {
        Page::of(&self.request).inspect(|page| page.restore(&mut self.request))
    }

    pub fn request(&self) -> &Request<'a> {
        &self.request
    }

    pub fn subject(&self) -> KnownAs<'a> {
        self.subject
    }

    pub fn known_as(&self) -> KnownAs<'a> {
        self.consent.map_or(self.subject, Consent::known_as)
    }

    /// `None` while the subject is still choosing assets, and for a test customer.
    pub fn consent(&self) -> Option<&'a Consent> {
        self.consent
    }

    pub fn api_type(&self) -> ApiType {
        self.api_type
    }
}

impl ApiType {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Scheduled => "scheduled",
            Self::UserConsent => "user-consent",
            Self::UserRefresh => "user-refresh",
            Self::UserSearch => "user-search",
        }
    }
}

impl FromStr for ApiType {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let all = [Self::Scheduled, Self::UserConsent, Self::UserRefresh, Self::UserSearch];
        all.into_iter().find(|kind| kind.as_str() == text).ok_or(())
    }
}
