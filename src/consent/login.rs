//! A subject's way from 개별인증-001 or 전송요구-008 to their decision.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Asset, Conversion, Parties};
use crate::ids::TranId;
use crate::keys::store_keys::Fingerprint;
use crate::refusal::Refusal;
use crate::{bounds, random};

#[derive(Clone, Serialize, Deserialize)]
pub struct Login {
    pub id: LoginId,
    /// The subject here is the one whom the recipient named. The provider has yet to confirm it.
    pub parties: Parties,
    pub redirect_uri: String,
    pub app_scheme: String,
    pub state: String,
    /// Of the 개별인증-001 call, which the callback repeats.
    pub tran_id: TranId,
    pub step: Step,
}

/// The second of expiry, then 192 random bits. So logins are stored in the order that they expire.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoginId(pub [u8; 32]);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    /// The provider's app takes it from here.
    InApp,
    AwaitingBrowser,
    /// `browser` stands for the cookie of the only browser that may go on.
    AtProvider {
        browser: Fingerprint,
    },
    Deciding {
        browser: Fingerprint,
        csrf: String,
        offer: Offer,
    },
    /// The subject is to enter their resident registration number.
    AwaitingWindow,
    InWindow {
        browser: Fingerprint,
        conversion: Conversion,
    },
}

/// What the consent page lets the subject choose from.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub assets: Vec<OfferedAsset>,
    /// Whether some list could not be read in full.
    pub is_partial: bool,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct OfferedAsset {
    pub asset: Asset,
    /// Never empty.
    pub scopes: Vec<String>,
    /// How the subject knows it, its name first.
    pub shown: Vec<String>,
}

impl LoginId {
    pub fn random(now: Timestamp) -> Self {
        let mut id = random::bytes();
        id[..8].copy_from_slice(&(now + bounds::LOGIN_LIFETIME).as_second().to_be_bytes());
        Self(id)
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.0[..8] <= now.as_second().to_be_bytes()[..]
    }
}

impl FromStr for LoginId {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        hex::FromHex::from_hex(text).map(Self).map_err(|_| Refusal::NoSuchLogin)
    }
}

impl fmt::Display for LoginId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}
