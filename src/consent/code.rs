//! The authorization code (인가코드): single-use, short-lived, and stored only as a hash.

use std::str::FromStr;
use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::{Change, Consent, LoginId, Tokens};
use crate::ids::ConsentId;
use crate::keys::store_keys::StoreKeys;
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
    /// The next code that `login` gives for `consent`. The code is derived, so a repeated step gets the
    /// same code until that code is redeemed.
    pub fn next(consent: &Consent, login: LoginId, store_keys: &StoreKeys) -> Self {
        let (login, number) = (login.to_string(), consent.receipt.codes_redeemed.to_string());
        let id = consent.id.to_string();
        let mut secret = [0; 32];
        for (half, name) in secret.chunks_mut(16).zip(["1", "2"]) {
            half.copy_from_slice(&store_keys.fingerprint("code", [&*login, &id, &number, name]).0);
        }
        Self { consent: consent.id, secret }
    }

    #[cfg(test)]
    pub fn random(consent: ConsentId) -> Self {
        Self { consent, secret: crate::random::bytes() }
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

impl Consent {
    /// The change that makes `code`, which is [`Code::next`] of this consent, valid.
    pub fn code_offer(&self, code: PendingCode) -> Change {
        Change::OfferCode { code, redeemed: self.receipt.codes_redeemed }
    }

    pub(super) fn offer_code(
        &mut self,
        code: &PendingCode,
        redeemed: u32,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        self.in_force(now)?;
        // The code was redeemed after it was derived. A code works only once (RFC 6749, section 4.1.2).
        if redeemed != self.receipt.codes_redeemed {
            return Err(Refusal::BadCode);
        }
        self.code = Some(code.clone());
        Ok(())
    }

    /// A later code gives the current tokens again, so that it does not end the first code's tokens.
    pub(super) fn redeem(
        &mut self,
        code: &Code,
        redirect_uri: &str,
        tokens: Tokens,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        if !self.code.as_ref().is_some_and(|pending| pending.is_opened_by(code, redirect_uri, now))
        {
            return Err(Refusal::BadCode);
        }
        self.in_force(now)?;
        self.code = None;
        self.tokens.get_or_insert(tokens);
        self.receipt.codes_redeemed = self.receipt.codes_redeemed.saturating_add(1);
        Ok(())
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
    fn is_opened_by(&self, code: &Code, redirect_uri: &str, now: Timestamp) -> bool {
        now < self.expires && bool::from(self.hash.ct_eq(&code.hash(redirect_uri)))
    }
}
