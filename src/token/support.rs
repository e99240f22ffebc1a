//! The tokens of the support APIs (ch. 2.2, guideline p. 124). A support token has no consent and
//! cannot be refreshed.
//!
//! A consent's token must name its consent, and a support token must not name a consent. So neither
//! kind of token is accepted as the other kind.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Issuer;
use crate::ids::{self, ClientId, OrgCode, TokenId};
use crate::keys::store_keys::StoreKeys;
use crate::refusal::Refusal;
use crate::registry::{Caller, Service};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SupportClaims {
    iss: OrgCode,
    aud: OrgCode,
    #[serde(serialize_with = "ids::as_text", deserialize_with = "ids::from_text")]
    pub jti: TokenId,
    exp: i64,
    scope: String,
    pub client_id: ClientId,
}

impl Issuer {
    pub fn issue_support(
        &self,
        service: &Service,
        scope: &str,
        store_keys: &StoreKeys,
        now: Timestamp,
        lifetime: Duration,
    ) -> (TokenId, String) {
        let claims = SupportClaims {
            iss: self.org_code,
            aud: service.org_code,
            jti: stamped(TokenId::random(), service, store_keys),
            exp: (now + lifetime).as_second(),
            scope: scope.to_owned(),
            client_id: service.client_id.clone(),
        };
        (claims.jti, self.sign(&claims))
    }

    /// The token must be genuine, unexpired, for `scope`, and issued to a credential of `caller`.
    pub fn verify_support(
        &self,
        token: &str,
        scope: &str,
        caller: Caller,
        store_keys: &StoreKeys,
        now: Timestamp,
    ) -> Result<SupportClaims, Refusal> {
        let claims: SupportClaims = self.open(token)?;
        if now.as_second() >= claims.exp {
            return Err(Refusal::TokenExpired);
        }
        if claims.aud != caller.org_code() {
            return Err(Refusal::SerialMismatch);
        }
        if claims.scope != scope {
            return Err(Refusal::UnsupportedScope);
        }
        let service = caller.service_of_token(&claims.client_id)?;
        if service.provider.is_some() {
            return Err(Refusal::OutOfCredential);
        }
        if claims.jti != stamped(claims.jti, service, store_keys) {
            return Err(Refusal::TokenRetired);
        }
        Ok(claims)
    }
}

/// Derives the id's last four bytes from the client secret, so that changing the secret invalidates
/// the existing tokens. A separate claim is not used, because the guideline does not list one.
fn stamped(mut id: TokenId, service: &Service, store_keys: &StoreKeys) -> TokenId {
    let (random, stamp) = id.0.split_at_mut(8);
    let parts = [hex::encode(random), hex::encode(service.secret.0)];
    stamp.copy_from_slice(
        &store_keys.fingerprint("credential", parts.iter().map(String::as_str)).0[..4],
    );
    id
}
