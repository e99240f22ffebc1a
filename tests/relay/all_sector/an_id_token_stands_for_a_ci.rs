//! Providers without a CI: the ID token's checks, its keys, and what such a provider is told.

use std::fs;

use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::sha::sha256;
use openssl::sign::Signer;
use serde_json::{Value, json};

use crate::harness::sector::{BY_CI, BY_ID_TOKEN, Calls, RELAY};
use crate::harness::signing::base64;
use crate::harness::{Answer, Backend, Browser, Reply, Sandbox, text, wait_until};

const KID: &str = "COMMS00002-1";

/// The ID token claims that the provider would issue for the first subject.
fn claims(sandbox: &Sandbox) -> Value {
    let hci = hex::encode(sha256(format!("n1{}", sandbox.ci(0)).as_bytes()));
    let exp = jiff::Timestamp::now().as_second() + 3600;
    json!({ "iss": BY_ID_TOKEN, "aud": "RECIP00001", "sub": "own-7", "hci": hci, "nonce": "n1", "exp": exp })
}

fn sign(key: &PKey<Private>, message: &str) -> Vec<u8> {
    let mut signer = Signer::new(MessageDigest::sha256(), key).unwrap();
    signer.sign_oneshot_to_vec(message.as_bytes()).unwrap()
}

fn jws(key: &PKey<Private>, alg: &str, kid: &str, claims: &Value) -> String {
    let header = json!({ "alg": alg, "typ": "JWT", "kid": kid });
    let signed = format!("{}.{}", base64(header.to_string()), base64(claims.to_string()));
    format!("{signed}.{}", base64(sign(key, &signed)))
}

fn submit(sandbox: &Sandbox, id_token: &str) -> Reply {
    let calls = sandbox.calls(0, BY_ID_TOKEN);
    let mut draft = calls.draft(sandbox, &["comms.member"]);
    draft.content["consent"]["id_token"] = id_token.into();
    draft.fields.set("id_token", id_token);
    calls.submit(sandbox, &draft)
}

/// A sandbox in which `backend` acts as the provider without CIs, and publishes `key` as `kid`.
fn scripted(settings: Value) -> (Sandbox, Backend, PKey<Private>) {
    let (mut sandbox, backend) = (Sandbox::all_sector(), Backend::start(|_| Answer::HangUp));
    let pem = fs::read(sandbox.path("pki/COMMS00002-id-token.key")).unwrap();
    let key = PKey::private_key_from_pem(&pem).unwrap();
    list(&backend, &key, KID);
    sandbox.reconfigure(|config| {
        config["providers"][BY_ID_TOKEN]["endpoints"] = json!([backend.url()]);
        config["providers"][BY_ID_TOKEN]["health_interval"] = "0s".into();
        config["id_tokens"] = settings;
    });
    (sandbox, backend, key)
}

fn list(backend: &Backend, key: &PKey<Private>, kid: &str) {
    let n = base64(key.rsa().unwrap().n().to_vec());
    let reply = json!({
        "keys": [{ "kid": "ec", "kty": "EC" }, { "kid": kid, "kty": "RSA", "n": n, "e": "AQAB" }],
        "is_member": true, "rsp_code": "20001", "rsp_msg": "성공", "ctrt_cnt": "0",
    });
    backend.script(move |_| Answer::json(&reply));
}

fn key_requests(backend: &Backend) -> usize {
    backend.received().iter().filter(|it| it.target() == "/link/v1/signing-keys").count()
}

#[test]
fn each_check_refuses_alone_and_the_provider_never_sees_the_ci() {
    let (sandbox, backend, key) = scripted(json!({ "refetch_after": "1h" }));
    let (calls, good) = (sandbox.calls(0, BY_ID_TOKEN), claims(&sandbox));
    let with = |name: &str, value: Value| {
        let mut claims = good.clone();
        claims[name] = value;
        jws(&key, "RS256", KID, &claims)
    };
    let token = jws(&key, "RS256", KID, &good);
    let forger = PKey::from_rsa(Rsa::generate(2048).unwrap()).unwrap();
    let of_another = hex::encode(sha256(format!("n1{}", sandbox.ci(1)).as_bytes()));
    for (id_token, words) in [
        (with("iss", BY_CI.into()), "another provider"),
        (with("aud", "RECIP00002".into()), "another recipient"),
        (with("exp", 1_600_000_000.into()), "expired"),
        (with("hci", of_another.as_str().into()), "another CI"),
        (with("nonce", "n2".into()), "another CI"),
        (with("sub", "a\r\nb".into()), "sub"),
        (with("exp", Value::Null), "lacks"),
        (jws(&forger, "RS256", KID, &good), "not signed"),
        (jws(&key, "HS256", KID, &good), "RS256"),
        (jws(&key, "none", KID, &good), "RS256"),
        (jws(&key, "RS256", "ec", &good), "does not list"),
        (jws(&key, "RS256", "made-up", &good), "does not list"),
    ] {
        submit(&sandbox, &id_token).oauth_error("invalid_grant", words);
    }

    let mut draft = calls.draft(&sandbox, &["comms.member"]);
    calls.submit(&sandbox, &draft).oauth_error("invalid_request", "id_token is missing");
    draft.fields.set("id_token", &*token);
    calls.submit(&sandbox, &draft).oauth_error("invalid_grant", "signed consent");
    sandbox.calls(0, BY_CI).submit(&sandbox, &draft).oauth_error("invalid_request", "not issued");
    // The `hci` matches the CI in the request, but the CA identifies a different signer.
    let borrowed = with("hci", of_another.into());
    draft.content["consent"]["id_token"] = borrowed.as_str().into();
    draft.fields.set("id_token", borrowed);
    draft.fields.set("username", sandbox.ci(1));
    calls.submit(&sandbox, &draft).oauth_error("invalid_grant", "SIGN_002");

    let tokens = submit(&sandbox, &token).tokens();
    calls.contracts(&tokens.access).send().success();
    calls.revoke(&tokens.access, tokens.csi()).send().success();
    let asked = |path| backend.received().into_iter().find(|it| it.target() == path);
    wait_until("the provider is told", || asked("/link/v1/withdrawal").is_some());
    for path in ["/link/v1/membership", "/v1/comms/member", "/link/v1/withdrawal"] {
        assert_eq!(asked(path).unwrap().json()["user_id"], "own-7", "{path}");
    }
    let heard = format!("{:?}", backend.received());
    assert!(!heard.contains(sandbox.ci(0)) && !heard.contains(sandbox.ci(1)));
    assert_eq!(key_requests(&backend), 1);
}

#[test]
fn a_new_key_is_fetched_and_the_hash_can_be_an_hmac() {
    let settings = json!({ "refetch_after": "0s", "ci_hash": "hmac-sha256" });
    let (sandbox, backend, key) = scripted(settings);
    let mut claims = claims(&sandbox);
    submit(&sandbox, &jws(&key, "RS256", KID, &claims)).oauth_error("invalid_grant", "another CI");
    let message = format!("n1{}", sandbox.ci(0));
    claims["hci"] = base64(sign(&PKey::hmac(b"n1").unwrap(), &message)).into();
    submit(&sandbox, &jws(&key, "RS256", KID, &claims)).tokens();
    assert_eq!(key_requests(&backend), 1);

    list(&backend, &key, "next");
    submit(&sandbox, &jws(&key, "RS256", "next", &claims)).tokens();
    submit(&sandbox, &jws(&key, "RS256", KID, &claims)).oauth_error("invalid_grant", "not list");
    backend.script(|_| Answer::http(500, "", ""));
    assert_eq!(submit(&sandbox, &jws(&key, "RS256", "later", &claims)).outcome(), "503 50005");
}

#[test]
fn a_provider_fetches_its_own_recipients_credentials() {
    let sandbox = Sandbox::all_sector();
    let fetch = |calls: Calls| calls.addressed(calls.client.get("/link/v1/credentials")).send();
    let reply = fetch(Calls { client: sandbox.provider(BY_ID_TOKEN), to: RELAY }).success();
    let (all, first) = (reply["credentials"].as_array().unwrap(), sandbox.calls(0, BY_ID_TOKEN));
    assert_eq!(all.len(), 3);
    assert_eq!(all[0]["client_id"], first.credential("client_id"));
    let hash = hex::encode(sha256(first.credential("client_secret").as_bytes()));
    assert_eq!(all[0]["client_secret_sha256"], hash);
    assert_eq!(all[0]["redirect_uris"], json!([first.client.field("redirect_uri")]));
    assert_eq!(fetch(sandbox.calls(0, RELAY)).outcome(), "401 40104");
}

#[test]
fn the_sandboxs_login_page_warns_against_misuse() {
    let sandbox = Sandbox::all_sector();
    let (calls, providers) = (sandbox.calls(0, BY_ID_TOKEN), &sandbox.manifest["providers"]);
    let provider = providers.as_array().unwrap().iter().find(|it| it["org_code"] == BY_ID_TOKEN);
    let query = [
        ("response_type", "code"),
        ("client_id", calls.credential("client_id")),
        ("redirect_uri", calls.client.field("redirect_uri")),
        ("state", "s"),
        ("nonce", "n"),
        ("hci", "h"),
    ];
    let url = url::Url::parse_with_params(text(&provider.unwrap()["login_url"]), query).unwrap();
    let page = Browser::new(&sandbox).open(&url).body.clone();
    assert!(page.contains("빌려주지") && page.contains("「정보통신망법」"), "{page}");
}
