//! How recent a signature must be (guideline p. 114).

use std::time::Duration;

use jiff::Timestamp;

use crate::config::SignaturesConfig;
use crate::refusal::signature::{Failure, Reason};

#[derive(Clone, Copy)]
pub struct SigningWindow {
    max_age: Duration,
    pub skew: Duration,
}

impl SigningWindow {
    pub fn of(config: &SignaturesConfig) -> Self {
        Self { max_age: config.max_age, skew: config.skew }
    }

    pub fn check(self, signed_at: Timestamp, now: Timestamp) -> Result<(), Failure> {
        let times = format_args!("signed at {signed_at}, and it is now {now:.0}");
        Reason::SignedTooLongAgo.unless(now <= after(signed_at, self.max_age), times)?;
        Reason::SignedInFuture.unless(signed_at <= after(now, self.skew), times)
    }
}

pub fn after(instant: Timestamp, duration: Duration) -> Timestamp {
    instant.checked_add(duration).unwrap_or(Timestamp::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_may_be_an_hour_old_or_a_minute_early() {
        let window = SigningWindow::of(&SignaturesConfig::default());
        let at = |second: i64| Timestamp::from_second(1_800_000_000 + second).unwrap();
        for (signed, verdict) in [
            (-3601, Some(Reason::SignedTooLongAgo)),
            (-3600, None),
            (60, None),
            (61, Some(Reason::SignedInFuture)),
        ] {
            assert_eq!(window.check(at(signed), at(0)).err().map(|it| it.reason), verdict);
        }
    }
}
