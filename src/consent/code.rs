//! The authorization code (인가코드): single-use, short-lived, and stored only as a hash.

use std::str::FromStr;
use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use crate::ids::ConsentId;
use crate::random;
use crate::refusal::Refusal;

/// A code contains its consent's id, so the store needs no index of codes.
#[derive(Clone)]
pub struct Code {
    pub consent: ConsentId,
    secret: [u8; 32],
}

#[derive(Clone, Serialize, Deserialize)]
pub struct PendingCode {
    /// The hash of the secret and the redirect URI together. This binds the code to the URI.
    hash: Vec<u8>,
    pub expires: Timestamp,
}

impl Code {
    pub fn random(consent: ConsentId) -> Self {
        Self { consent, secret: random::bytes() }
    }

    pub fn pending(&self, redirect_uri: &str, now: Timestamp, lifetime: Duration) -> PendingCode {
        PendingCode { hash: self.hash(redirect_uri), expires: now + lifetime }
    }

    pub fn expose(&self) -> String {
        BASE64_URL_SAFE_NO_PAD.encode([&self.consent.0[..], &self.secret].concat())
    }

    fn hash(&self, redirect_uri: &str) -> Vec<u8> {
        let mut hash = Context::new(&SHA256);
        hash.update(&self.secret);
        hash.update(redirect_uri.as_bytes());
        hash.finish().as_ref().to_vec()
    }
}

impl FromStr for Code {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).map_err(|_| Refusal::BadCode)?;
        let (consent, secret) = bytes.split_first_chunk().ok_or(Refusal::BadCode)?;
        Ok(Self {
            consent: ConsentId(*consent),
            secret: secret.try_into().map_err(|_| Refusal::BadCode)?,
        })
    }
}

impl PendingCode {
    pub(super) fn is_opened_by(&self, code: &Code, redirect_uri: &str, now: Timestamp) -> bool {
        now < self.expires && bool::from(self.hash.ct_eq(&code.hash(redirect_uri)))
    }
}
