//! The codes by which a regime tells a recipient which check failed.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde::Deserialize;

use crate::refusal::signature::{Failure, Part, Reason};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Codes {
    consent_prefix: String,
    identity_request_prefix: String,
    /// Keyed by the reason's name.
    numbers: BTreeMap<String, String>,
}

impl Codes {
    /// An outage has no code, unless the outage is a status that a CA returned.
    pub fn of(&self, failure: &Failure) -> Option<String> {
        let prefix = match failure.part {
            Part::Consent => &self.consent_prefix,
            Part::IdentityRequest => &self.identity_request_prefix,
        };
        match failure.reason {
            Reason::UcpidRefused(status) => Some(format!("{prefix}{status:03}")),
            reason => self.numbers.get(reason.name()).map(|number| format!("{prefix}{number}")),
        }
    }

    pub(super) fn validate(&self) -> Result<()> {
        let names: Vec<_> = Reason::OF_REQUESTS.iter().map(|reason| reason.name()).collect();
        for name in self.numbers.keys() {
            ensure!(names.contains(&name.as_str()), "`codes.numbers.{name}` is not a known reason");
        }
        for name in names {
            ensure!(self.numbers.contains_key(name), "`codes.numbers.{name}` is missing");
        }
        Ok(())
    }
}
