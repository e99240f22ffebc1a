//! The ID token by which a provider without a CI identifies a subject (guideline pp. 119-122).

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use jiff::Timestamp;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use subtle::ConstantTimeEq;

use super::nonce::decode_base64;
use crate::config::CiHash;
use crate::consent::Parties;
use crate::ids::{Ci, OwnId};
use crate::refusal::Refusal;

/// Parsed, but not yet verified.
pub struct IdToken<'a> {
    text: &'a str,
    pub kid: String,
}

#[derive(Deserialize)]
struct Claims {
    iss: String,
    aud: Audience,
    sub: String,
    hci: String,
    nonce: String,
    exp: i64,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Audience {
    One(String),
    /// OpenID Connect allows a list. A list that includes any other audience is refused.
    Listed([String; 1]),
}

impl<'a> IdToken<'a> {
    pub fn read(text: &'a str) -> Result<Self, Refusal> {
        let header = jsonwebtoken::decode_header(text).ok().filter(|it| it.alg == Algorithm::RS256);
        let header = header.ok_or(Refusal::IdToken("is not a JWS with RS256"))?;
        Ok(Self { text, kid: header.kid.ok_or(Refusal::IdToken("has no kid"))? })
    }

    /// Returns the provider's id for the subject who logged in, if the token is for `parties.ci`.
    /// To complete the comparison on p. 122, the CA must still confirm that this CI is the signer's
    /// CI.
    pub fn verify(
        &self,
        key: &DecodingKey,
        parties: &Parties,
        hash: CiHash,
        now: Timestamp,
    ) -> Result<OwnId, Refusal> {
        let mut rules = Validation::new(Algorithm::RS256);
        rules.required_spec_claims.clear();
        // `exp` and `aud` are checked below, against this call's time and parties.
        (rules.validate_exp, rules.validate_aud) = (false, false);
        let signed = jsonwebtoken::decode::<serde_json::Value>(self.text, key, &rules)
            .map_err(|_| Refusal::IdToken("is not signed by the provider's key"))?;
        let Claims { iss, aud: Audience::One(aud) | Audience::Listed([aud]), sub, hci, nonce, exp } =
            serde_json::from_value(signed.claims)
                .map_err(|_| Refusal::IdToken("lacks one of iss, aud, sub, hci, nonce and exp"))?;
        for (holds, problem) in [
            (iss == parties.provider.as_str(), "was issued by another provider"),
            (aud == parties.recipient.as_str(), "was issued to another recipient"),
            (now.as_second() < exp, "has expired"),
            (is_hash_of(&hci, &nonce, &parties.ci, hash), "has the hci of another CI"),
        ] {
            if !holds {
                return Err(Refusal::IdToken(problem));
            }
        }
        sub.parse()
            .map_err(|_| Refusal::IdToken("has a sub that is not up to 255 ASCII characters"))
    }
}

/// The guideline specifies no encoding, so hexadecimal, base64 and URL-safe base64 are all
/// accepted.
fn is_hash_of(hci: &str, nonce: &str, ci: &Ci, hash: CiHash) -> bool {
    let given = hex::decode(hci).ok().or_else(|| decode_base64(hci.as_bytes())).unwrap_or_default();
    let message = [nonce, ci.expose()].concat();
    match hash {
        CiHash::Sha256 => digest(&SHA256, message.as_bytes()).as_ref().ct_eq(&given).into(),
        CiHash::HmacSha256 => {
            let key = hmac::Key::new(hmac::HMAC_SHA256, nonce.as_bytes());
            hmac::verify(&key, message.as_bytes(), &given).is_ok()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_is_of_the_nonce_and_then_the_ci_in_any_encoding() {
        // FIPS 180's example, the SHA-256 of "abc".
        let hex = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        let ci = "bc".parse().unwrap();
        for hci in [hex, "ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0="] {
            assert!(is_hash_of(hci, "a", &ci, CiHash::Sha256));
            assert!(!is_hash_of(hci, "b", &ci, CiHash::Sha256));
            assert!(!is_hash_of(hci, "a", &ci, CiHash::HmacSha256));
        }
        assert!(!is_hash_of(&hex[..32], "a", &ci, CiHash::Sha256));
        assert!(!is_hash_of("", "a", &ci, CiHash::Sha256));
    }
}
