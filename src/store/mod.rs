//! The relay's stored state, behind one interface of domain operations.
//!
//! Each operation is atomic, and is durable before it returns. A store that cannot guarantee both
//! returns [`Refusal::StoreUnavailable`]. The operation may or may not have taken effect then.

mod backend;
pub mod backup;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod portal_ops;
pub mod postgres;
pub mod rocks;
mod state;
mod storage;
#[cfg(test)]
mod tests;
mod view;

use std::sync::Arc;

use async_trait::async_trait;
use jiff::civil::Date;

pub use backend::Backend;
pub use portal_ops::PortalOps;
pub use storage::{BrokenSeal, Storage};
pub use view::View;

use crate::consent::{Change, Consent, Evidence, Login, LoginId, Parties, Step};
use crate::history::{Origin, Record};
use crate::ids::{ConsentId, OrgCode};
use crate::keys::store_keys::Fingerprint;
use crate::refusal::Refusal;

#[async_trait]
pub trait Store: PortalOps {
    /// The latest consent between `parties`. That consent may have ended.
    async fn latest_consent(&self, parties: &Parties) -> Result<Option<Arc<Consent>>, Refusal>;

    /// All of a subject's consents that are still kept, oldest first.
    async fn consents_of(&self, subject: Fingerprint) -> Result<Vec<Consent>, Refusal>;

    /// Stores `consent`, ends the previous consent and its tokens, and records the event. If `from`
    /// is given, the same operation does [`Self::advance_login`] with it.
    async fn replace_consent(
        &self,
        consent: Consent,
        from: Option<(Login, Step)>,
        origin: Origin,
    ) -> Result<(), Refusal>;

    /// Like [`Self::replace_consent`], for a signed consent: also stores the evidence and spends
    /// the nonces. If any nonce is already spent, nothing changes. A consent that is already
    /// refused does not end the previous consent.
    async fn replace_signed_consent(
        &self,
        consent: Consent,
        evidence: Evidence,
        origin: Origin,
    ) -> Result<(), Refusal>;

    async fn is_spent(&self, nonce: Fingerprint) -> Result<bool, Refusal>;

    /// Applies `change` and returns the changed consent. A withdrawal is recorded, and a notice to
    /// the provider is added to the outbox.
    async fn change_consent(
        &self,
        id: ConsentId,
        change: Change,
        origin: Origin,
    ) -> Result<Consent, Refusal>;

    /// Like [`Self::change_consent`], for the consent between `parties` that is the latest when the
    /// transaction runs.
    async fn change_latest_consent(
        &self,
        parties: &Parties,
        change: Change,
        origin: Origin,
    ) -> Result<Consent, Refusal>;

    /// Withdraws `held`, whose token the recipient has presented. If no token of a later consent
    /// between the same parties has been used, withdraws that later consent instead.
    async fn withdraw_held(&self, held: &Consent, origin: Origin) -> Result<Consent, Refusal>;

    async fn open_login(&self, login: Login) -> Result<(), Refusal>;

    async fn login(&self, id: LoginId) -> Result<Option<Login>, Refusal>;

    /// Moves a login to `step`, unless another operation has moved the login first.
    async fn advance_login(&self, login: Login, step: Step) -> Result<(), Refusal>;

    /// Like [`Self::advance_login`], for a login that produced no consent. Records why.
    async fn deny_login(&self, login: Login, step: Step, event: Record) -> Result<(), Refusal>;

    /// The next block of a provider's sequence numbers for `day`.
    async fn reserve_sequence(
        &self,
        provider: OrgCode,
        day: Date,
    ) -> Result<std::ops::Range<u32>, Refusal>;

    /// Counts one attempt under `key`. Returns `false` if `most` attempts were already made today.
    async fn spend_attempt(
        &self,
        key: Fingerprint,
        today: Date,
        most: u32,
    ) -> Result<bool, Refusal>;
}
