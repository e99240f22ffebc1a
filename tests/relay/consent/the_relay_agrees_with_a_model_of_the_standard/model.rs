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
    /// By the operator, and by the provider.
    is_suspended: [bool; 2],
    /// The recipient has presented one of the tokens.
    is_used: bool,
    code_until: Option<Timestamp>,
    /// The current access token and refresh token.
    pub pair: Option<[usize; 2]>,
    /// The refresh token before the current one, while the recipient may lack the current one.
    earlier: Option<usize>,
    /// The current access token was also sent without the current refresh token.
    came_alone: bool,
    grace: Option<(usize, Timestamp)>,
}

pub struct Token {
    pub consent: usize,
    /// 0 for an access token, and 1 for a refresh token.
    pub kind: usize,
    /// The first token with the same id. A repeated reply has the same ids, but may have new lifetimes.
    original: usize,
    pub has_arrived: bool,
    until: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    Replaced,
    Withdrawn { by_recipient: bool },
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Party {
    Operator,
    Provider,
    Platform,
    Recipient,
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
    /// The current pair again, with new lifetimes.
    Again,
    /// The current pair again, byte for byte.
    Identical,
}

impl Model {
    pub fn new(is_finance: bool, now: Timestamp) -> Self {
        Self { is_finance, now, consents: Vec::new(), tokens: Vec::new(), turns: BTreeMap::new() }
    }

    pub fn today(&self) -> Date {
        tz::offset(9).to_datetime(self.now).date()
    }

    /// The new consent replaces the previous consent, and inherits its suspensions.
    pub fn grant(&mut self, parties: Parties, terms: Terms, has_code: bool) -> usize {
        let earlier = self.consents.iter().rposition(|it| it.parties == parties);
        if let Some(earlier) = earlier.filter(|it| self.is_in_force(*it)) {
            self.consents[earlier].ending = Some(Ending::Replaced);
        }
        self.consents.push(Consent {
            parties,
            terms,
            ending: None,
            is_suspended: earlier.map_or([false; 2], |it| self.consents[it].is_suspended),
            is_used: false,
            code_until: has_code.then(|| self.now + CODE_LIFETIME),
            pair: None,
            earlier: None,
            came_alone: false,
            grace: None,
        });
        self.consents.len() - 1
    }

    pub fn redeem(&mut self, id: usize, route: Route) -> bool {
        let may = self.consents[id].parties.route == route && self.is_in_force(id);
        may && self.consents[id].code_until.take_if(|until| self.now < *until).is_some()
    }

    /// Records a token of a reply. Returns whether a lifetime of `seconds` is allowed.
    pub fn issue(&mut self, id: usize, kind: usize, seconds: i64, is_new: bool) -> bool {
        let (pair, index) = (self.consents[id].pair.get_or_insert([0; 2]), self.tokens.len());
        let original = if is_new { index } else { self.tokens[pair[kind]].original };
        pair[kind] = index;
        let until = self.now + seconds.seconds();
        self.tokens.push(Token { consent: id, kind, original, has_arrived: false, until });
        match (self.is_finance, kind) {
            (true, _) => seconds == [90, 365][kind] * DAY,
            (false, 0) => (23 * 3600..=DAY).contains(&seconds),
            (false, _) => {
                seconds == (365 * DAY).min(self.now.duration_until(self.lapse(id)).as_secs())
            }
        }
    }

    /// A refresh token is honoured until one of its successors has been used (p. 124).
    pub fn refresh(&mut self, token: usize, route: Route, asks_for_both: bool) -> Refresh {
        let Token { consent: id, kind, original, .. } = self.tokens[token];
        if self.consents[id].parties.route != route || !self.is_alive(token) || kind == 0 {
            return Refresh::Refused;
        }
        let (is_current, replaces_both) =
            (self.is_current(token), asks_for_both || !self.is_finance);
        let consent = &mut self.consents[id];
        let outcome = match consent.grace {
            _ if is_current => {
                (consent.is_used, consent.came_alone) = (true, false);
                consent.earlier = replaces_both.then_some(original);
                if replaces_both { Refresh::Both } else { Refresh::Access }
            }
            Some((spent, until)) if spent == original && self.now < until => {
                return Refresh::Identical;
            }
            _ if consent.earlier != Some(original) => return Refresh::Refused,
            _ if replaces_both => Refresh::Again,
            _ => {
                consent.came_alone = true;
                Refresh::Access
            }
        };
        consent.grace = (!self.is_finance).then(|| (original, self.now + REFRESH_GRACE));
        outcome
    }

    /// Any token of a consent withdraws it. So does a token of an earlier consent, while no later
    /// token has been used. Returns whether the reply reports success.
    pub fn revoke(&mut self, token: usize, route: Route) -> bool {
        let Token { consent: own, until, .. } = self.tokens[token];
        if self.consents[own].parties.route != route {
            return false;
        }
        let (latest, chain) = (self.successor(own), self.chain(own));
        let stands_in = chain[1..].iter().all(|it| !it.is_used)
            && !chain[..chain.len() - 1].iter().any(|it| it.has_left());
        let id = if stands_in { latest } else { own };
        let has_lapsed = self.consents[id].ending.is_none() && !self.is_in_force(id);
        if has_lapsed {
            return id == latest && (self.now < until || !self.is_finance);
        }
        self.order(id, Order::Withdraw, Party::Recipient)
    }

    /// Returns whether the order changed the consent. In all-sector, a withdrawal through an API also
    /// succeeds if the consent has been withdrawn or has expired.
    pub fn order(&mut self, id: usize, order: Order, by: Party) -> bool {
        let is_in_force = self.is_in_force(id);
        let consent = &mut self.consents[id];
        let own = &mut consent.is_suspended[usize::from(by == Party::Provider)];
        match order {
            Order::Suspend if is_in_force && !*own => *own = true,
            Order::Resume if *own => *own = false,
            Order::Refuse if is_in_force => consent.ending = Some(Ending::Refused),
            Order::Withdraw if is_in_force => {
                consent.ending = Some(Ending::Withdrawn { by_recipient: by == Party::Recipient });
            }
            Order::Withdraw if !self.is_finance && by != Party::Operator => {
                return matches!(consent.ending, None | Some(Ending::Withdrawn { .. }));
            }
            _ => return false,
        }
        true
    }

    /// A provider's order falls on the latest consent, unless it repeats a refusal.
    pub fn stop(&mut self, named: usize, order: Order) -> bool {
        let mut endings = self.chain(named).into_iter().map(|it| it.ending);
        let last = endings.find(|ending| *ending != Some(Ending::Replaced)).flatten();
        let is_repeat = matches!((order, last), (Order::Refuse, Some(Ending::Refused)));
        !is_repeat && self.order(self.successor(named), order, Party::Provider)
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
        let Token { consent: id, until, kind, .. } = self.tokens[token];
        let is_current = self.is_current(token) && kind == 0;
        if is_current && self.is_alive(token) && self.consents[id].parties.route == route {
            let consent = &mut self.consents[id];
            (consent.is_used, consent.earlier) =
                (true, consent.earlier.filter(|_| consent.came_alone));
        }
        let Consent { parties, terms, ending, is_suspended, .. } = &self.consents[id];
        let (turn, today) = ((*parties, asset), self.today());
        let has_expired = self.now >= until;
        let faults = [
            (route[0] != parties.route[0], ["40103", "40103"]),
            (route[1] != parties.route[1] || !is_current, ["40101", "40101"]),
            (*ending == Some(Ending::Replaced), ["40101", "40101"]),
            (matches!(ending, Some(Ending::Withdrawn { .. })), ["40101", "40107"]),
            (*ending == Some(Ending::Refused), ["40301", "40391"]),
            (today > terms.last_day, ["40106", "40106"]),
            // All-sector does not tell a caller to refresh a token whose consent has ended.
            (has_expired && (self.is_finance || self.is_in_force(id)), ["40101", "40108"]),
            (is_suspended.contains(&true), ["40301", "40392"]),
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
        let others = [consent.code_until, consent.grace.map(|it| it.1)].into_iter().flatten();
        let all = tokens.chain(others).chain([self.lapse(id), start_of(self.next_sunday())]);
        all.filter(|moment| *moment > self.now).collect()
    }

    /// The last token of `kind` that reached the recipient.
    pub fn newest_received(&self, parties: Parties, kind: usize) -> Option<usize> {
        self.tokens.iter().rposition(|it| {
            it.has_arrived && it.kind == kind && self.consents[it.consent].parties == parties
        })
    }

    /// Whether the token has not expired, and its consent is in force.
    pub fn is_alive(&self, token: usize) -> bool {
        self.now < self.tokens[token].until && self.is_in_force(self.tokens[token].consent)
    }

    pub fn is_current(&self, token: usize) -> bool {
        let Token { consent, kind, original, .. } = self.tokens[token];
        self.tokens[self.consents[consent].pair.unwrap()[kind]].original == original
    }

    /// Whether the recipient has withdrawn the token's consent, or a later one.
    pub fn has_left_since(&self, token: usize) -> bool {
        self.chain(self.tokens[token].consent).iter().any(|it| it.has_left())
    }

    /// A consent, and the later ones between the same parties.
    fn chain(&self, id: usize) -> Vec<&Consent> {
        self.consents[id..].iter().filter(|it| it.parties == self.consents[id].parties).collect()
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

impl Consent {
    fn has_left(&self) -> bool {
        self.ending == Some(Ending::Withdrawn { by_recipient: true })
    }
}

pub fn start_of(day: Date) -> Timestamp {
    tz::offset(9).to_timestamp(day.into()).unwrap()
}
