use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use openssl::ec::{EcGroup, EcKey};
use openssl::nid::Nid;
use openssl::rsa::Rsa;
use serde_json::{Value, json};

use super::*;
use crate::consent::tests::{consent, noon};

const HOUR: Duration = Duration::from_hours(1);

fn issuer(keys: &[&[u8]], algorithm: TokenAlgorithm) -> Result<Issuer> {
    let dir = tempfile::tempdir().unwrap();
    for (number, key) in (1..).zip(keys) {
        std::fs::write(dir.path().join(format!("token-{number}.key")), key).unwrap();
    }
    Issuer::load("RELAY00001".parse().unwrap(), dir.path(), algorithm)
}

#[test]
fn a_token_holds_to_its_last_second_even_when_cached() {
    let issuer = issuer(&[&[b'a'; 64]], TokenAlgorithm::Hs256).unwrap();
    let token = issuer.issue(&consent(), TokenId::random(), noon(), HOUR);
    assert!(issuer.verify(&token, noon() + HOUR - Duration::from_secs(1)).is_ok());
    assert_eq!(issuer.verify(&token, noon() + HOUR), Err(Refusal::TokenExpired));
}

#[test]
fn a_claim_that_is_missing_or_of_the_wrong_type_is_refused() {
    let issuer = issuer(&[&[b'a'; 64]], TokenAlgorithm::Hs256).unwrap();
    let good: Value =
        issuer.open(&issuer.issue(&consent(), TokenId::random(), noon(), HOUR)).unwrap();
    assert!(issuer.verify(&issuer.sign(&good), noon()).is_ok());
    for name in ["iss", "aud", "exp", "jti", "csi"] {
        for wrong in [None, Some(json!([good[name]])), Some(json!(true)), Some(json!("?"))] {
            let mut claims = good.as_object().unwrap().clone();
            claims.remove(name);
            claims.extend(wrong.map(|wrong| (name.to_owned(), wrong)));
            assert_eq!(
                issuer.verify(&issuer.sign(&claims), noon()),
                Err(Refusal::TokenInvalid),
                "{claims:?}"
            );
        }
    }
    let mut foreign = good;
    foreign["iss"] = "RELAY00002".into();
    assert_eq!(issuer.verify(&issuer.sign(&foreign), noon()), Err(Refusal::TokenInvalid));
}

#[test]
fn only_our_own_signature_counts() {
    let ours = issuer(&[&[b'a'; 64]], TokenAlgorithm::Hs256).unwrap();
    let theirs = issuer(&[&[b'b'; 64]], TokenAlgorithm::Hs256).unwrap();
    let token = theirs.issue(&consent(), TokenId::random(), noon(), HOUR);
    let header = BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none","kid":"1"}"#);
    let unsigned = format!("{header}.{}.", token.split('.').nth(1).unwrap());
    for token in [&token, &unsigned, ""] {
        assert_eq!(ours.verify(token, noon()), Err(Refusal::TokenInvalid));
    }
}

#[test]
fn a_newer_key_of_any_algorithm_signs_and_the_older_still_verifies() {
    let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
    let old = issuer(&[&[b'a'; 64]], TokenAlgorithm::Hs256).unwrap();
    for (algorithm, pem) in [
        (TokenAlgorithm::Es256, EcKey::generate(&curve).unwrap().private_key_to_pem().unwrap()),
        (TokenAlgorithm::Rs256, Rsa::generate(2048).unwrap().private_key_to_pem().unwrap()),
    ] {
        assert!(issuer(&[&[b'a'; 64], &pem], TokenAlgorithm::Hs256).is_err());
        let new = issuer(&[&[b'a'; 64], &pem], algorithm).unwrap();
        let [by_old, by_new] =
            [&old, &new].map(|by| by.issue(&consent(), TokenId::random(), noon(), HOUR));
        assert!(new.verify(&by_old, noon()).is_ok() && new.verify(&by_new, noon()).is_ok());
        assert_eq!(old.verify(&by_new, noon()), Err(Refusal::TokenInvalid));
    }
}

#[test]
fn a_token_is_read_up_to_the_standards_length() {
    let issuer = issuer(&[&[b'a'; 64]], TokenAlgorithm::Hs256).unwrap();
    let padded = |bytes| issuer.sign(&json!({ "iss": "RELAY00001", "x": "x".repeat(bytes) }));
    let tokens = (1000..).map(padded).skip_while(|token| token.len() < bounds::TOKEN_BYTES - 1);
    for token in tokens.take(4) {
        assert_eq!(issuer.open::<Value>(&token).is_ok(), token.len() <= 1500);
    }
}
