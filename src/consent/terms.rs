//! What a subject agreed to: the five statutory items (신용정보법 제33조의2 제5항) and the opt-ins.

use std::cell::OnceCell;
use std::collections::HashSet;
use std::fmt;
use std::str::FromStr;

use jiff::ToSpan;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::bounds;
use crate::catalogue::{CycleKind, Industry, ListedAsset};
use crate::refusal::Refusal;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// Absent unless the subject consents to scheduled transfer.
    pub schedule: Option<Schedule>,
    pub end_date: Date,
    pub purpose: String,
    /// How long the recipient may keep the data (보유기간).
    pub keep_until: Date,
    pub targets: Vec<Target>,
    pub opt_ins: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule {
    pub basic: Cycle,
    pub additional: Cycle,
}

/// One scheduled transfer every `weeks` weeks: `1/w`, or `1/2w` to `1/4w`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cycle {
    pub weeks: u8,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    pub scope: String,
    pub assets: Assets,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Assets {
    /// Every asset that the subject has under the scope. Also used for a scope without assets.
    All,
    Chosen(Vec<Asset>),
}

/// An account, card or contract. The type has no `Debug`, so an asset number cannot reach a log.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Asset {
    pub key: String,
    pub seqno: Option<String>,
}

/// Checks a list of assets against the terms. The time per asset does not grow with the number of
/// assets in the consent.
pub struct Coverage<'a> {
    terms: &'a Terms,
    chosen: OnceCell<HashSet<(&'a str, &'a str, Option<&'a str>)>>,
}

/// A regime's names for the items of the terms, so that a refusal can name the invalid item.
pub struct ItemNames<'a> {
    pub end_date: &'a str,
    pub keep_until: &'a str,
    pub targets: &'a str,
    pub scope: &'a str,
    pub assets: &'a str,
}

impl Terms {
    /// A consent lasts a year at most.
    pub fn latest_end(today: Date) -> Date {
        today.saturating_add(1.year())
    }

    /// Refuses terms that `industry` does not have, or that the standard does not allow on `today`.
    pub fn checked(
        self,
        industry: &Industry,
        today: Date,
        names: &ItemNames,
    ) -> Result<Self, Refusal> {
        let refuse = |field, problem| Err(Refusal::bad_field(field, problem));
        if !(today..=Self::latest_end(today)).contains(&self.end_date) {
            return refuse(names.end_date, "is not between today and a year from today");
        }
        if self.keep_until < today {
            return refuse(names.keep_until, "has passed");
        }
        if !self.opt_ins.iter().all(|name| industry.opt_ins.iter().any(|known| known.name == *name))
        {
            return refuse("an opt-in", "does not exist in this industry");
        }
        if !industry.scopes.iter().all(|scope| !scope.always || self.target(&scope.name).is_some())
        {
            return refuse(names.targets, "lacks the list scope");
        }
        let mut assets = 0;
        for (position, target) in self.targets.iter().enumerate() {
            let Some(scope) = industry.scope(&target.scope) else {
                return refuse(names.scope, "does not exist in this industry");
            };
            if let Some(opt_in) = scope.opt_in.as_ref().filter(|it| !self.opt_ins.contains(it)) {
                return Err(Refusal::bad_field(opt_in, format!("is needed for {}", scope.name)));
            }
            if self.targets[..position].iter().any(|earlier| earlier.scope == target.scope) {
                return refuse(names.scope, "is given twice");
            }
            if let Assets::Chosen(chosen) = &target.assets {
                if !scope.has_assets || chosen.is_empty() {
                    return refuse(names.assets, "does not suit its scope");
                }
                assets += chosen.len();
            }
        }
        if assets > bounds::CONSENT_ASSETS {
            return refuse(names.targets, "has more assets than one consent may hold");
        }
        Ok(self)
    }

    pub fn target(&self, scope: &str) -> Option<&Target> {
        self.targets.iter().find(|target| target.scope == scope)
    }

    /// The scopes in the format of a token's `scope` claim.
    pub fn scope(&self) -> String {
        self.targets.iter().map(|target| &*target.scope).collect::<Vec<_>>().join(" ")
    }

    pub fn coverage(&self) -> Coverage<'_> {
        Coverage { terms: self, chosen: OnceCell::new() }
    }
}

impl Coverage<'_> {
    /// Whether any of `scopes` covers the asset.
    pub fn covers<'a>(
        &self,
        scopes: impl IntoIterator<Item = &'a str>,
        key: &str,
        seqno: Option<&str>,
    ) -> bool {
        let chosen: &HashSet<_> = self.chosen.get_or_init(|| {
            let mut all = HashSet::new();
            for Target { scope, assets } in &self.terms.targets {
                let Assets::Chosen(assets) = assets else { continue };
                all.extend(assets.iter().map(|it| (&**scope, &*it.key, it.seqno.as_deref())));
            }
            all
        });
        let mut targets = scopes.into_iter().filter_map(|scope| self.terms.target(scope));
        targets.any(|it| it.assets == Assets::All || chosen.contains(&(&*it.scope, key, seqno)))
    }

    /// The value of `is_consent` in a list API's reply.
    pub fn covers_listed(&self, asset: &ListedAsset) -> bool {
        self.covers(asset.scopes(), asset.key(), asset.seqno())
    }
}

impl Assets {
    pub fn any(&self, is_it: impl FnMut(&Asset) -> bool) -> bool {
        match self {
            Self::All => true,
            Self::Chosen(assets) => assets.iter().any(is_it),
        }
    }
}

impl Schedule {
    pub const WEEKLY: Self = Self { basic: Cycle { weeks: 1 }, additional: Cycle { weeks: 1 } };

    pub fn cycle(self, kind: CycleKind) -> Cycle {
        match kind {
            CycleKind::Basic => self.basic,
            CycleKind::Additional => self.additional,
        }
    }
}

impl Cycle {
    pub const RAREST: Self = Self { weeks: bounds::CYCLE_WEEKS };
}

impl FromStr for Cycle {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        match text.as_bytes() {
            b"1/w" => Ok(Self { weeks: 1 }),
            [b'1', b'/', weeks @ b'1'..=b'4', b'w'] => Ok(Self { weeks: weeks - b'0' }),
            _ => Err(()),
        }
    }
}

impl fmt::Display for Cycle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.weeks {
            1 => f.write_str("1/w"),
            weeks => write!(f, "1/{weeks}w"),
        }
    }
}
