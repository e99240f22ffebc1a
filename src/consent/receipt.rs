//! Which of a consent's tokens the recipient is known to have received.
//!
//! Any reply can be lost. A token counts as received only once the recipient has presented it. Until
//! then, the token before it must still let the recipient refresh, and withdraw the consent.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Cause, Consent, REVOKED_BY_RECIPIENT, Tokens};
use crate::ids::{ConsentId, TokenId};
use crate::refusal::Refusal;

/// The default says that every token was received, as is assumed of a consent that 0.1.0 stored.
/// Stored by position, inside [`Consent`].
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Receipt {
    /// No token of this consent has been presented yet.
    is_unused: bool,
    /// The last earlier consent whose tokens were used, or else the first of a run of unused ones.
    held_since: Option<ConsentId>,
    /// The refresh token before the current one, until the current one is known to be received.
    pub(super) previous_refresh: Option<TokenId>,
    /// The current access token was also sent without the current refresh token.
    is_access_sent_alone: bool,
    /// How many authorization codes were exchanged for this consent's tokens.
    pub(super) codes_redeemed: u32,
}

impl Receipt {
    /// For a consent whose first tokens are about to be sent.
    pub fn unused() -> Self {
        Self { is_unused: true, ..Self::default() }
    }
}

impl Consent {
    /// Whether a call with `access` proves a receipt that is not yet stored.
    pub fn is_news(&self, access: TokenId, now: Timestamp) -> bool {
        let receipt = &self.receipt;
        let proves_refresh = receipt.previous_refresh.is_some() && !receipt.is_access_sent_alone;
        (receipt.is_unused || proves_refresh)
            && self.tokens.is_some_and(|it| it.access == access)
            && self.in_force(now).is_ok()
    }

    /// Notes which consent's tokens the recipient may still hold, now that this one replaces `earlier`.
    pub fn follow(&mut self, earlier: &Self) {
        self.receipt.held_since = earlier.is_held().then(|| earlier.held_since());
    }

    /// Whether this consent's tokens may be the newest that the recipient has, although `latest` has
    /// been granted since.
    pub fn stands_for(&self, latest: &Self) -> bool {
        let is_replaced_by_it = self.cause() == Some(&Cause::ReplacedBy(latest.id));
        let follows = is_replaced_by_it || latest.receipt.held_since == Some(self.held_since());
        self.is_held() && latest.is_unused() && follows
    }

    pub(super) fn note_access_used(&mut self, access: TokenId, now: Timestamp) {
        if self.is_news(access, now) {
            self.receipt.is_unused = false;
            if !self.receipt.is_access_sent_alone {
                self.receipt.previous_refresh = None;
            }
        }
    }

    /// Makes `tokens` current, after the current refresh token `presented` was used.
    pub(super) fn replace_tokens(&mut self, presented: TokenId, tokens: Tokens) {
        self.tokens = Some(tokens);
        self.receipt.is_unused = false;
        self.receipt.is_access_sent_alone = false;
        self.receipt.previous_refresh = (tokens.refresh != presented).then_some(presented);
    }

    /// A refresh in finance. `tokens.refresh` is `presented` unless a new refresh token is asked for.
    pub(super) fn rotate(
        &mut self,
        presented: TokenId,
        tokens: Tokens,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        self.in_force(now)?;
        let current =
            self.tokens.filter(|it| it.access != presented).ok_or(Refusal::TokenRetired)?;
        if presented == current.refresh {
            self.replace_tokens(presented, tokens);
        } else if self.receipt.previous_refresh != Some(presented) {
            return Err(Refusal::TokenReused);
        } else if tokens.refresh == presented {
            // The recipient may hold either refresh token, so both stay valid.
            self.tokens = Some(Tokens { access: tokens.access, ..current });
            self.receipt.is_access_sent_alone = true;
        }
        Ok(())
    }

    fn is_unused(&self) -> bool {
        // A consent that 0.1.0 stored is known to be unused only while it has no tokens.
        self.receipt.is_unused || (self.tokens.is_none() && self.ending.is_none())
    }

    /// False once the recipient has withdrawn the consent. A repeat of that withdrawal must not end a
    /// consent that the subject has given since.
    fn is_held(&self) -> bool {
        !matches!(self.cause(), Some(Cause::Withdrawn { reason }) if reason == REVOKED_BY_RECIPIENT)
    }

    fn held_since(&self) -> ConsentId {
        self.receipt.held_since.filter(|_| self.is_unused()).unwrap_or(self.id)
    }
}
