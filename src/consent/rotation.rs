//! Rotation of both tokens (guideline pp. 124-125), and the retry of a refresh whose reply was
//! lost.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Consent, Terms, Tokens};
use crate::ids::TokenId;
use crate::random;
use crate::refusal::Refusal;
use crate::time::korea;

const SHORTEST_ACCESS: Duration = Duration::from_hours(23);
const ACCESS_SPREAD_SECONDS: u64 = 3600;

/// The variable claims of the current tokens. With these values the relay can issue the tokens
/// again with identical claims.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenRotation {
    /// The consent's scopes that the credential allowed.
    pub scopes: Vec<String>,
    pub access_until: Timestamp,
    pub refresh_until: Timestamp,
    /// The previous refresh token, and the time until which a retry with that token returns the
    /// current tokens even if the current access token has been used.
    pub retry: Option<(TokenId, Timestamp)>,
}

impl TokenRotation {
    /// A random duration from 23 to 24 hours.
    pub fn access_lifetime() -> Duration {
        let spread = u64::from_le_bytes(random::bytes()) % (ACCESS_SPREAD_SECONDS + 1);
        SHORTEST_ACCESS + Duration::from_secs(spread)
    }

    /// `api_groups` come from the credential. The refresh token expires after `longest`, or when
    /// the consent expires if that is sooner.
    pub fn new(
        terms: &Terms,
        api_groups: &[String],
        longest: Duration,
        now: Timestamp,
    ) -> Result<Self, Refusal> {
        let scopes = terms.targets.iter().map(|target| &target.scope);
        let scopes: Vec<_> = scopes.filter(|scope| api_groups.contains(scope)).cloned().collect();
        if scopes.is_empty() {
            return Err(Refusal::OutOfCredential);
        }
        let lapse = terms.end_date.tomorrow().map_or(Timestamp::MAX, korea::start_of);
        Ok(Self {
            scopes,
            access_until: now + Self::access_lifetime(),
            refresh_until: lapse.min(now + longest),
            retry: None,
        })
    }
}

impl Tokens {
    /// Access and refresh tokens have the same claims, so the last bit of the id marks the kind.
    pub fn marked() -> Self {
        let Self { mut access, mut refresh } = Self::random();
        access.0[11] &= !1;
        refresh.0[11] |= 1;
        Self { access, refresh }
    }

    /// `id` must come from [`Self::marked`].
    pub fn is_refresh(id: TokenId) -> bool {
        id.0[11] & 1 == 1
    }
}

impl Consent {
    pub(super) fn renew(
        &mut self,
        presented: TokenId,
        tokens: Tokens,
        rotation: &TokenRotation,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        self.in_force(now)?;
        if !Tokens::is_refresh(presented) {
            return Err(Refusal::TokenInvalid);
        }
        let grace = self.rotation.as_ref().and_then(|rotation| rotation.retry);
        if self.tokens.is_some_and(|current| current.refresh == presented) {
            self.replace_tokens(presented, tokens);
        } else if grace.is_some_and(|(earlier, until)| earlier == presented && now < until) {
            // Concurrent refreshes get identical tokens, even if one of the callers has used them.
            return Ok(());
        } else if self.receipt.previous_refresh != Some(presented) {
            return Err(Refusal::TokenReused);
        }
        // After a lost reply, the same two tokens get new lifetimes.
        self.rotation = Some(rotation.clone());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consent::tests::{consent, noon};

    const YEAR: Duration = Duration::from_hours(365 * 24);

    #[test]
    fn a_lease_keeps_within_the_credential_the_day_the_year_and_the_end_date() {
        let (mut terms, groups) = (consent().terms, ["bank.list".into(), "bank.loan".into()]);
        let leases = [(); 200].map(|()| TokenRotation::new(&terms, &groups, YEAR, noon()).unwrap());
        let seconds = leases.each_ref().map(|it| noon().duration_until(it.access_until).as_secs());
        assert!(seconds.iter().all(|it| (23 * 3600..=24 * 3600).contains(it)));
        assert!(seconds.iter().any(|it| (it - seconds[0]).abs() > 600));
        assert_eq!(leases[0].scopes, ["bank.list"]);
        assert_eq!(leases[0].refresh_until, noon() + YEAR);

        terms.end_date = korea::date(noon());
        let rotation = TokenRotation::new(&terms, &groups, YEAR, noon()).unwrap();
        assert_eq!(rotation.refresh_until, noon() + Duration::from_hours(12));
        assert_eq!(
            TokenRotation::new(&terms, &groups[1..], YEAR, noon()),
            Err(Refusal::OutOfCredential)
        );
    }
}
