//! What the relay keeps, behind one interface of domain operations.
//!
//! Each operation is atomic, and is durable before it returns. A store that cannot promise that
//! answers [`Refusal::StoreUnavailable`]; the operation may then have happened or not.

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
use crate::ids::ConsentId;
use crate::keys::store_keys::Fingerprint;
use crate::refusal::Refusal;

#[async_trait]
pub trait Store: PortalOps {
    /// The last consent between `parties`. It may have ended.
    async fn latest_consent(&self, parties: &Parties) -> Result<Option<Arc<Consent>>, Refusal>;

    /// All of a subject's consents that are still kept, oldest first.
    async fn consents_of(&self, subject: Fingerprint) -> Result<Vec<Consent>, Refusal>;

    /// Stores a consent, ends the one before it with its tokens, and records the event.
    /// The login that it came from must still be open, and is closed.
    async fn replace_consent(
        &self,
        consent: Consent,
        from: Option<LoginId>,
        origin: Origin,
    ) -> Result<(), Refusal>;

    /// As [`Self::replace_consent`], for a signed one: keeps its evidence and spends its nonces.
    /// If any of them is spent already, nothing changes. One that stands refused ends no other.
    async fn replace_signed_consent(
        &self,
        consent: Consent,
        evidence: Evidence,
        origin: Origin,
    ) -> Result<(), Refusal>;

    async fn is_spent(&self, nonce: Fingerprint) -> Result<bool, Refusal>;

    /// Applies `change` and returns the consent as it then is. A withdrawal is recorded, and its
    /// notice to the provider enters the outbox.
    async fn change_consent(
        &self,
        id: ConsentId,
        change: Change,
        origin: Origin,
    ) -> Result<Consent, Refusal>;

    /// As [`Self::change_consent`], to whichever consent between `parties` is the last by then.
    async fn change_latest_consent(
        &self,
        parties: &Parties,
        change: Change,
        origin: Origin,
    ) -> Result<Consent, Refusal>;

    async fn open_login(&self, login: Login) -> Result<(), Refusal>;

    async fn login(&self, id: LoginId) -> Result<Option<Login>, Refusal>;

    /// Moves a login to `step`, unless something else has moved or closed it first.
    async fn advance_login(&self, login: Login, step: Step) -> Result<(), Refusal>;

    /// Closes a login that gave no consent, and records why.
    async fn close_login(&self, id: LoginId, event: Record) -> Result<(), Refusal>;

    /// Counts one attempt under `key`, or says no if `most` have been made today.
    async fn spend_attempt(
        &self,
        key: Fingerprint,
        today: Date,
        most: u32,
    ) -> Result<bool, Refusal>;
}
