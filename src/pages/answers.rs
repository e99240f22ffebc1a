//! Reads the submitted form of the consent page, and builds the terms from it.

use std::borrow::Cow;
use std::collections::BTreeSet;

use jiff::civil::Date;

use super::choices::{UNTIL_END, yes_or_no_scopes};
use crate::catalogue::Scope;
use crate::consent::{Assets, Offer, Schedule, Target, Terms};
use crate::provider::Provider;
use crate::refusal::Refusal;
use crate::regime::finance::{ITEM_NAMES, PURPOSE};
use crate::time::korea;

/// A submitted form. Unlike in an API's fields, a name may occur many times.
pub struct Answers<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Answers<'a> {
    pub fn new(form: &'a [u8]) -> Self {
        Self(form_urlencoded::parse(form).collect())
    }

    pub fn one(&self, name: &str) -> Result<&str, Refusal> {
        let mut values = self.all(name);
        values
            .next()
            .filter(|_| values.next().is_none())
            .ok_or_else(|| Refusal::bad_field(name, "is not given once"))
    }

    /// The form names each asset by its position in the offer, so only offered assets can be
    /// chosen.
    pub fn terms(&self, offer: &Offer, provider: &Provider, today: Date) -> Result<Terms, Refusal> {
        let not_offered = |name| Refusal::bad_field(name, "was not offered");
        let place = |value: &str| value.parse().ok().filter(|place| *place < offer.assets.len());
        let places: BTreeSet<usize> = self
            .all("asset")
            .map(place)
            .collect::<Option<_>>()
            .ok_or_else(|| not_offered("asset"))?;
        let ticked: BTreeSet<&str> = self.all("scope").collect();
        if !ticked.iter().all(|name| yes_or_no_scopes(provider).any(|scope| scope.name == *name)) {
            return Err(not_offered("scope"));
        }
        let target = |scope: &Scope| {
            let under = places
                .iter()
                .map(|&place| &offer.assets[place])
                .filter(|a| a.scopes.contains(&scope.name));
            let chosen: Vec<_> = under.map(|offered| offered.asset.clone()).collect();
            let assets = if scope.always || ticked.contains(&*scope.name) {
                Assets::All
            } else {
                (!chosen.is_empty()).then_some(Assets::Chosen(chosen))?
            };
            Some(Target { scope: scope.name.clone(), assets })
        };
        let date =
            |name| korea::parse_date(self.one(name)?.as_bytes()).ok_or_else(|| not_offered(name));
        let is_scheduled: bool =
            self.one("is_scheduled")?.parse().map_err(|_| not_offered("is_scheduled"))?;
        let terms = Terms {
            schedule: is_scheduled.then_some(Schedule::WEEKLY),
            end_date: date("end_date")?,
            purpose: PURPOSE.to_owned(),
            keep_until: date(if self.one("period")? == UNTIL_END { "end_date" } else { "period" })?,
            targets: provider.industry.scopes.iter().filter_map(target).collect(),
            opt_ins: self
                .all("opt_in")
                .map(str::to_owned)
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect(),
        };
        terms.checked(&provider.industry, today, &ITEM_NAMES)
    }

    fn all<'s>(&'s self, name: &str) -> impl Iterator<Item = &'s str> {
        self.0.iter().filter(move |(given, _)| given == name).map(|(_, value)| &**value)
    }
}
