//! The standards' rules for consents and tokens, with no wire format and no store.
//!
//! Finance: ch. 3.2, 3.3 and 5. All-sector: pp. 31, 47-51, 90 and 124-125. Neither standard gives
//! an order for its checks. So the model returns every code that applies to a call, and the relay
//! may answer with any of those codes.

use std::collections::{BTreeMap, BTreeSet};

use jiff::civil::{Date, Weekday};
use jiff::{SignedDuration, Timestamp, ToSpan, tz};

const CODE_LIFETIME: SignedDuration = SignedDuration::from_mins(10);
const REFRESH_GRACE: SignedDuration = SignedDuration::from_mins(1);
const DAY: i64 = 24 * 3600;

pub struct Model {
    pub is_finance: bool,
    pub now: Timestamp,
    pub consents: Vec<Consent>,
    pub tokens: Vec<Token>,
    /// The Sunday on which the next scheduled transfer is allowed.
    turns: BTreeMap<(Parties, Option<usize>), Date>,
}

/// The calling recipient, and the provider that the call is for.
pub type Route = [usize; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Parties {
    pub route: Route,
    pub subject: usize,
}

#[derive(Clone, Debug)]
pub struct Terms {
    /// The assets, in addition to the list API, which is always included. Only finance
    /// distinguishes assets.
    pub assets: Vec<usize>,
    pub is_scheduled: bool,
    pub last_day: Date,
}

#[derive(Debug)]
pub struct Consent {
    pub parties: Parties,
    pub terms: Terms,
    ending: Option<Ending>,
    is_suspended: bool,
    code_until: Option<Timestamp>,
    /// The current access token and refresh token.
    pub pair: Option<[usize; 2]>,
    retry: Option<(usize, Timestamp)>,
}

pub struct Token {
    pub consent: usize,
    until: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    Replaced,
    Withdrawn,
    Refused,
}

#[derive(Clone, Copy, Debug)]
pub enum Order {
    Suspend,
    Resume,
    Refuse,
    Withdraw,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refresh {
    Refused,
    Access,
    Both,
    /// The relay returns the same token pair again.
    Repeated,
}

impl Model {
    pub fn new(is_finance: bool, now: Timestamp) -> Self {
        Self { is_finance, now, consents: Vec::new(), tokens: Vec::new(), turns: BTreeMap::new() }
    }

    pub fn today(&self) -> Date {
        tz::offset(9).to_datetime(self.now).date()
    }

    /// The new consent replaces the previous consent, and inherits its suspension.
    pub fn grant(&mut self, parties: Parties, terms: Terms, has_code: bool) -> usize {
        let earlier = self.consents.iter_mut().rfind(|it| it.parties == parties);
        let is_suspended = earlier.is_some_and(|earlier| {
            earlier.ending.get_or_insert(Ending::Replaced);
            earlier.is_suspended
        });
        let code_until = has_code.then(|| self.now + CODE_LIFETIME);
        let (ending, pair, retry) = (None, None, None);
        self.consents.push(Consent {
            parties,
            terms,
            ending,
            is_suspended,
            code_until,
            pair,
            retry,
        });
        self.consents.len() - 1
    }

    pub fn redeem(&mut self, id: usize, route: Route) -> bool {
        let may = self.consents[id].parties.route == route && self.is_in_force(id);
        may && self.consents[id].code_until.take_if(|until| self.now < *until).is_some()
    }

    /// Records a new token. `kind` is 0 for access and 1 for refresh. Returns whether a lifetime of
    /// `seconds` is allowed.
    pub fn issue(&mut self, id: usize, kind: usize, seconds: i64) -> bool {
        let pair = self.consents[id].pair.get_or_insert([0; 2]);
        pair[kind] = self.tokens.len();
        self.tokens.push(Token { consent: id, until: self.now + seconds.seconds() });
        match (self.is_finance, kind) {
            (true, _) => seconds == [90, 365][kind] * DAY,
            (false, 0) => (23 * 3600..=DAY).contains(&seconds),
            (false, _) => {
                seconds == (365 * DAY).min(self.now.duration_until(self.lapse(id)).as_secs())
            }
        }
    }

    pub fn refresh(&mut self, token: usize, route: Route, asks_for_both: bool) -> Refresh {
        let Token { consent: id, until } = self.tokens[token];
        if self.consents[id].parties.route != route || !self.is_in_force(id) || self.now >= until {
            return Refresh::Refused;
        }
        let consent = &mut self.consents[id];
        match consent.retry {
            Some((spent, until)) if spent == token && self.now < until => Refresh::Repeated,
            _ if consent.pair.unwrap()[1] != token => Refresh::Refused,
            _ if !self.is_finance => {
                consent.retry = Some((token, self.now + REFRESH_GRACE));
                Refresh::Both
            }
            _ if asks_for_both => Refresh::Both,
            _ => Refresh::Access,
        }
    }

    /// Finance accepts only a current token, and only once. All-sector accepts any token of the
    /// consent.
    pub fn revoke(&mut self, token: usize, route: Route) -> bool {
        let Token { consent: id, until } = self.tokens[token];
        let consent = &self.consents[id];
        let is_valid =
            consent.pair.unwrap().contains(&token) && (self.now < until || self.is_in_force(id));
        consent.parties.route == route
            && (is_valid || !self.is_finance)
            && self.order(id, Order::Withdraw)
    }

    pub fn order(&mut self, id: usize, order: Order) -> bool {
        let is_in_force = self.is_in_force(id);
        let consent = &mut self.consents[id];
        match order {
            Order::Suspend if is_in_force && !consent.is_suspended => consent.is_suspended = true,
            Order::Resume if consent.is_suspended => consent.is_suspended = false,
            Order::Refuse if is_in_force => consent.ending = Some(Ending::Refused),
            Order::Withdraw if consent.ending.is_none() => consent.ending = Some(Ending::Withdrawn),
            Order::Withdraw => {
                return !self.is_finance && consent.ending == Some(Ending::Withdrawn);
            }
            _ => return false,
        }
        true
    }

    /// The allowed refusal codes for a call to the list or to an asset. If empty, the call must
    /// succeed.
    pub fn call(
        &mut self,
        token: usize,
        route: Route,
        asset: Option<usize>,
        is_scheduled: bool,
    ) -> BTreeSet<&'static str> {
        let Token { consent: id, until } = self.tokens[token];
        let Consent { parties, terms, ending, is_suspended, pair, .. } = &self.consents[id];
        let (turn, today) = ((*parties, asset), self.today());
        let has_expired = self.now >= until;
        let faults = [
            (route[0] != parties.route[0], ["40103", "40103"]),
            (route[1] != parties.route[1] || pair.unwrap()[0] != token, ["40101", "40101"]),
            (*ending == Some(Ending::Replaced), ["40101", "40101"]),
            (*ending == Some(Ending::Withdrawn), ["40101", "40107"]),
            (*ending == Some(Ending::Refused), ["", "40391"]),
            (today > terms.last_day, ["40106", "40106"]),
            // All-sector does not tell a caller to refresh a token whose consent has ended.
            (has_expired && (self.is_finance || self.is_in_force(id)), ["40101", "40108"]),
            (*is_suspended, ["40301", "40392"]),
            (asset.is_some() && terms.assets.is_empty(), ["40104", "40105"]),
            (
                asset.is_some_and(|it| !terms.assets.is_empty() && !terms.assets.contains(&it))
                    && self.is_finance,
                ["40105", ""],
            ),
            (is_scheduled && !terms.is_scheduled, ["40301", "40306"]),
            (
                is_scheduled && self.turns.get(&turn).is_some_and(|free| today < *free),
                ["42901", "42901"],
            ),
        ];
        let regime = usize::from(!self.is_finance);
        let codes: BTreeSet<_> = faults.iter().filter(|it| it.0).map(|it| it.1[regime]).collect();
        if codes.is_empty() && is_scheduled {
            self.turns.insert(turn, self.next_sunday());
        }
        codes
    }

    /// The last consent between the same parties.
    pub fn successor(&self, id: usize) -> usize {
        self.consents.iter().rposition(|it| it.parties == self.consents[id].parties).unwrap()
    }

    /// The future times at which a consent's state changes without any call.
    pub fn deadlines(&self, id: usize) -> Vec<Timestamp> {
        let consent = &self.consents[id];
        let tokens = consent.pair.into_iter().flatten().map(|token| self.tokens[token].until);
        let others = [consent.code_until, consent.retry.map(|it| it.1)].into_iter().flatten();
        let all = tokens.chain(others).chain([self.lapse(id), start_of(self.next_sunday())]);
        all.filter(|moment| *moment > self.now).collect()
    }

    fn is_in_force(&self, id: usize) -> bool {
        self.consents[id].ending.is_none() && self.now < self.lapse(id)
    }

    fn lapse(&self, id: usize) -> Timestamp {
        start_of(self.consents[id].terms.last_day + 1.day())
    }

    fn next_sunday(&self) -> Date {
        self.today().nth_weekday(1, Weekday::Sunday).unwrap()
    }
}

pub fn start_of(day: Date) -> Timestamp {
    tz::offset(9).to_timestamp(day.into()).unwrap()
}
