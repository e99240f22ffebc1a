//! A subject's login, from 개별인증-001 or 전송요구-008 to the subject's decision.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Asset, Conversion, Parties};
use crate::ids::{ConsentId, TranId};
use crate::keys::store_keys::Fingerprint;
use crate::refusal::Refusal;
use crate::{bounds, random};

#[derive(Clone, Serialize, Deserialize)]
pub struct Login {
    pub id: LoginId,
    /// The subject is the person whom the recipient named. The provider has not confirmed the
    /// subject's identity yet.
    pub parties: Parties,
    pub redirect_uri: String,
    pub app_scheme: String,
    pub state: String,
    /// The transaction id of the 개별인증-001 call. The callback repeats this id.
    pub tran_id: TranId,
    pub step: Step,
}

/// The expiry time in seconds, then 192 random bits. So logins are stored in order of expiry.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoginId(pub [u8; 32]);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    /// The login continues in the provider's app.
    InApp,
    AwaitingBrowser,
    /// `browser` is a keyed hash of the cookie of the only browser that may continue.
    AtProvider {
        browser: Fingerprint,
    },
    Deciding {
        browser: Fingerprint,
        csrf: String,
        offer: Offer,
    },
    /// Waiting for a browser to open the window for the resident registration number.
    AwaitingWindow,
    InWindow {
        browser: Fingerprint,
        conversion: Conversion,
    },
    /// One request is exchanging the provider's single-use ticket. A repeat waits for that request.
    Confirming {
        browser: Fingerprint,
        since: Timestamp,
    },
    /// The subject has agreed on the consent page. The login is kept, so that a step can be repeated.
    Agreed {
        browser: Fingerprint,
        csrf: String,
        offer: Offer,
        consent: ConsentId,
        /// How often the subject has submitted other choices since.
        changes: u8,
    },
    AgreedInApp(ConsentId),
    /// The login gave no consent. `browser` is absent in the app flow.
    Denied {
        browser: Option<Fingerprint>,
        /// The recipient's callback, with the error.
        callback: String,
        is_cancelled: bool,
    },
}

/// The assets that the subject can choose from on the consent page.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub assets: Vec<OfferedAsset>,
    /// Whether any list could not be read completely.
    pub is_partial: bool,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct OfferedAsset {
    pub asset: Asset,
    /// Never empty.
    pub scopes: Vec<String>,
    /// The texts by which the subject recognises the asset. The asset's name is first.
    pub shown: Vec<String>,
}

impl Step {
    /// The browser to which a login of the web flow is bound.
    pub fn browser(&self) -> Option<Fingerprint> {
        match self {
            Self::AtProvider { browser }
            | Self::Confirming { browser, .. }
            | Self::Deciding { browser, .. }
            | Self::Agreed { browser, .. } => Some(*browser),
            Self::Denied { browser, .. } => *browser,
            Self::InApp
            | Self::AgreedInApp(_)
            | Self::AwaitingBrowser
            | Self::AwaitingWindow
            | Self::InWindow { .. } => None,
        }
    }

    pub fn is_in_app(&self) -> bool {
        matches!(self, Self::InApp | Self::AgreedInApp(_) | Self::Denied { browser: None, .. })
    }

    /// The consent that the login has given, if any.
    pub fn consent(&self) -> Option<ConsentId> {
        match self {
            Self::Agreed { consent, .. } | Self::AgreedInApp(consent) => Some(*consent),
            _ => None,
        }
    }

    /// The step after the subject has agreed to `consent`.
    pub fn agreed(&self, consent: ConsentId) -> Result<Self, Refusal> {
        match self.clone() {
            Self::InApp => Ok(Self::AgreedInApp(consent)),
            Self::Deciding { browser, csrf, offer } => {
                Ok(Self::Agreed { browser, csrf, offer, consent, changes: 0 })
            }
            Self::Agreed { browser, csrf, offer, changes, .. }
                if changes < bounds::LOGIN_CHANGES =>
            {
                Ok(Self::Agreed { browser, csrf, offer, consent, changes: changes + 1 })
            }
            Self::Agreed { .. } => Err(Refusal::bad_field("the choices", "were changed too often")),
            _ => Err(Refusal::NoSuchLogin),
        }
    }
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
