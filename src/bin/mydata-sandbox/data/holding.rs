//! One subject's asset at one provider: its numbers, its opening date and its ledger.

use anyhow::Result;
use jiff::civil::{Date, DateTime};

use super::ledger::{Ledger, Plan};
use super::products::Asset;
use super::request::Request;
use super::seed::Seed;
use super::template::{Object, Scope};
use crate::cast::Subject;

pub struct Holding<'a> {
    /// The asset's row in the list API.
    pub listed: Object,
    asset: &'a Asset,
    scope: Scope<'a>,
    opened: Date,
    seed: Seed,
}

impl<'a> Holding<'a> {
    pub fn new(asset: &'a Asset, subject: &Subject, provider: Seed, now: DateTime) -> Result<Self> {
        let seed = provider.and(subject.login).and(&asset.name);
        // The asset opens six years ago, because a recipient may ask for five years of data.
        let month = seed.and("month").between(1, 12).try_into()?;
        let day = seed.and("day").between(1, 28).try_into()?;
        let opened = Date::new(now.year() - 6, month, day)?;

        let latest = Ledger::new(&asset.ledger, opened, seed).latest(now);
        let mut scope =
            Scope::new(seed, subject.name, opened).with_entry(&latest).on(opened.into());
        asset.facts.fill(&mut scope)?;
        let listed = asset.listed.fill(&mut scope)?;
        Ok(Self { listed, asset, scope, opened, seed })
    }

    pub fn is(&self, kind: &str) -> bool {
        self.asset.is(kind)
    }

    /// A key field that ends in `?` may be left out of the request.
    pub fn is_named_by(&self, key: &[String], request: &Request) -> bool {
        key.iter().all(|field| {
            let name = field.trim_end_matches('?');
            let given = request.field(name);
            given == self.scope.value(name) || (given.is_none() && field.ends_with('?'))
        })
    }

    pub fn ledger(&self, instead: Option<&'a Plan>) -> Ledger<'a> {
        Ledger::new(instead.unwrap_or(&self.asset.ledger), self.opened, self.seed)
    }

    pub fn scope(&self) -> Scope<'a> {
        self.scope.clone()
    }
}
