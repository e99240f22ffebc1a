//! A consent (전송요구), and the rules of its life cycle. There is no I/O: `now` is an argument.

mod code;
mod evidence;
mod grant;
mod login;
mod receipt;
mod resident_number;
mod rotation;
mod suspension;
mod terms;
#[cfg(test)]
pub mod tests;
mod third_party;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use code::{Code, PendingCode};
pub use evidence::{Attachment, Evidence};
pub use grant::Grant;
pub use login::{Login, LoginId, Offer, OfferedAsset, Step};
pub use receipt::Receipt;
pub use resident_number::{Attempts, Conversion, Outcome};
pub use rotation::TokenRotation;
pub use suspension::{Ground, Owner, Suspension};
pub use terms::{Asset, Assets, Cycle, ItemNames, Schedule, Target, Terms};
pub use third_party::ThirdPartyConsent;

use crate::ids::{Ci, ClientId, ConsentId, KnownAs, OrgCode, OwnId, TokenId};
use crate::keys::store_keys::Fingerprint;
use crate::refusal::Refusal;
use crate::time::korea;

/// The reason recorded when the subject withdraws a consent through the recipient.
pub const REVOKED_BY_RECIPIENT: &str = "revoked_by_recipient";

/// Stored by position: a new field goes last, with an upgrade in `store/state/tables.rs`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Consent {
    pub id: ConsentId,
    pub parties: Parties,
    pub granted_at: Timestamp,
    pub terms: Terms,
    /// Oldest first.
    pub third_parties: Vec<ThirdPartyConsent>,
    /// The authorization code, until the recipient exchanges it for the first tokens.
    pub code: Option<PendingCode>,
    pub tokens: Option<Tokens>,
    pub ending: Option<Ending>,
    /// The suspensions that 0.1.0 stored, without their owners. See [`Self::suspensions`].
    pub ownerless_suspensions: Vec<Suspension>,
    /// Present only in a regime that rotates both tokens.
    pub rotation: Option<TokenRotation>,
    /// The service's code, in a regime where `client_id` names only one of the service's
    /// credentials.
    pub service_cd: Option<String>,
    /// The provider's own id for the subject, if the provider does not identify the subject by CI.
    pub own_id: Option<OwnId>,
    /// Oldest first. Each owner has at most one that is not lifted.
    pub owned_suspensions: Vec<(Owner, Suspension)>,
    pub receipt: Receipt,
    /// Why the relay itself refused the request. Such a consent never had terms or tokens.
    pub refusal_reason: Option<String>,
}

/// At most one consent is in force between the same parties (ch. 3.2.1.1).
#[derive(Clone, Serialize, Deserialize)]
pub struct Parties {
    pub ci: Ci,
    /// A keyed hash of the CI, used in place of the CI in indexes and in the history.
    pub subject: Fingerprint,
    pub provider: OrgCode,
    pub recipient: OrgCode,
    pub client_id: ClientId,
}

/// The ids of a consent's current tokens. No other token gives access.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tokens {
    pub access: TokenId,
    pub refresh: TokenId,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Ending {
    pub at: Timestamp,
    pub cause: Cause,
}

/// Why a consent ended. Stored by position: add new variants at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    ReplacedBy(ConsentId),
    Withdrawn {
        reason: String,
    },
    /// The provider refused the consent (전송요구 거절).
    Refused(Ground),
}

/// A change to a stored consent. The store applies each change atomically.
pub enum Change {
    /// `tokens` become current, unless an earlier code has given the consent tokens.
    RedeemCode {
        code: Code,
        redirect_uri: String,
        tokens: Tokens,
    },
    /// Makes a code valid, if exactly `redeemed` codes have been redeemed so far.
    OfferCode {
        code: PendingCode,
        redeemed: u32,
    },
    /// A refresh in finance. A repeated reissue succeeds and changes nothing.
    RotateTokens {
        refresh: TokenId,
        tokens: Tokens,
    },
    /// A refresh in the all-sector regime. A repeat succeeds, and keeps the ids of both tokens.
    Renew {
        refresh: TokenId,
        tokens: Tokens,
        rotation: TokenRotation,
    },
    /// The recipient has presented this access token.
    NoteUse(TokenId),
    AddThirdPartyConsent(ThirdPartyConsent),
    Withdraw {
        reason: String,
    },
    /// Stops transfers. The tokens stay valid and can be refreshed, so that transfers can resume.
    Suspend(Owner, Ground),
    Resume(Owner),
    /// The provider ends the consent.
    Refuse(Ground),
}

impl Consent {
    pub fn new(parties: Parties, terms: Terms, now: Timestamp) -> Self {
        let id = ConsentId::random();
        Self {
            id,
            parties,
            granted_at: now,
            terms,
            third_parties: Vec::new(),
            code: None,
            tokens: None,
            ending: None,
            ownerless_suspensions: Vec::new(),
            rotation: None,
            service_cd: None,
            own_id: None,
            owned_suspensions: Vec::new(),
            receipt: Receipt::default(),
            refusal_reason: None,
        }
    }

    pub fn known_as(&self) -> KnownAs<'_> {
        KnownAs::new(&self.parties.ci, self.own_id.as_ref())
    }

    /// The end date is the last day on which the consent is in force.
    pub fn in_force(&self, now: Timestamp) -> Result<(), Refusal> {
        self.not_ended()?;
        if korea::date(now) > self.terms.end_date { Err(Refusal::ConsentEnded) } else { Ok(()) }
    }

    /// When the consent ended, or when it will expire if nothing ends it sooner.
    pub fn ends_at(&self) -> Timestamp {
        let lapse = self.terms.end_date.tomorrow().map_or(Timestamp::MAX, korea::start_of);
        self.ending.as_ref().map_or(lapse, |ending| ending.at.min(lapse))
    }

    pub fn cause(&self) -> Option<&Cause> {
        self.ending.as_ref().map(|ending| &ending.cause)
    }

    pub fn apply(&mut self, change: &Change, now: Timestamp) -> Result<(), Refusal> {
        match change {
            Change::RedeemCode { code, redirect_uri, tokens } => {
                self.redeem(code, redirect_uri, *tokens, now)?;
            }
            Change::OfferCode { code, redeemed } => self.offer_code(code, *redeemed, now)?,
            Change::RotateTokens { refresh, tokens } => self.rotate(*refresh, *tokens, now)?,
            Change::NoteUse(access) => self.note_access_used(*access, now),
            Change::AddThirdPartyConsent(third_party) => {
                self.add_third_party_consent(third_party)?;
            }
            Change::Renew { refresh, tokens, rotation } => {
                self.renew(*refresh, *tokens, rotation, now)?;
            }
            Change::Refuse(ground) => {
                self.in_force(now)?;
                self.end(Cause::Refused(*ground), now);
            }
            Change::Withdraw { reason } => {
                // An expired consent has ended already, and the record of how it ended stays.
                self.in_force(now)?;
                self.end(Cause::Withdrawn { reason: reason.clone() }, now);
            }
            Change::Suspend(owner, ground) => self.suspend(*owner, *ground, now)?,
            Change::Resume(owner) => self.resume(*owner, now)?,
        }
        Ok(())
    }

    /// Ends the consent, and invalidates its code and both tokens. The terms are kept as evidence.
    pub fn end(&mut self, cause: Cause, now: Timestamp) {
        (self.code, self.tokens) = (None, None);
        self.ending = Some(Ending { at: now, cause });
    }

    fn not_ended(&self) -> Result<(), Refusal> {
        match self.cause() {
            None => Ok(()),
            Some(Cause::ReplacedBy(_)) => Err(Refusal::TokenRetired),
            Some(Cause::Withdrawn { .. }) => Err(Refusal::ConsentWithdrawn),
            Some(Cause::Refused(ground)) => Err(Refusal::ConsentRefused(ground.name())),
        }
    }
}

impl Tokens {
    pub fn random() -> Self {
        Self { access: TokenId::random(), refresh: TokenId::random() }
    }
}
