//! Whether a provider can take calls, for the status APIs of both regimes.

use jiff::Timestamp;

use super::CallContext;
use crate::ids::OrgCode;
use crate::refusal::Refusal;

#[derive(Clone, Copy)]
pub enum Availability {
    Up,
    Down,
    InMaintenance { until: Timestamp },
    Blocked,
}

impl CallContext<'_> {
    /// `code` is the `org_code` of a provider or of the relay.
    pub fn availability(&mut self, code: OrgCode) -> Result<Availability, Refusal> {
        let now = self.call.now;
        match self.provider(code) {
            Ok((provider, _)) => Ok(match provider.maintenance(now) {
                Some(rest) => Availability::InMaintenance { until: now + rest },
                None if provider.is_up() => Availability::Up,
                None => Availability::Down,
            }),
            Err(Refusal::Blocked) => Ok(Availability::Blocked),
            // A relay that answers is up.
            Err(_) if code == self.setup.config.org_code => Ok(Availability::Up),
            Err(refusal) => Err(refusal),
        }
    }
}
