//! 개별인증-002 to 004 (ch. 5.1.2 to 5.1.4), and one token pair for each consent (ch. 3.2.1.1).

use std::fs;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde_json::{Value, json};

use crate::harness::{
    BANK, Browser, Certified, Client, Clock, Reply, Request, Sandbox, Shape, text, wait_until,
};

const TOKEN: &str = "/oauth/2.0/token";
const CARD: &str = "CARD000001";

fn code(sandbox: &Sandbox) -> String {
    Browser::new(sandbox).code(&sandbox.recipient(0).authorize(BANK, sandbox.ci(0), &[]), &[])
}

fn refresh(client: &Client, token: &str) -> Request {
    client.oauth(TOKEN, BANK, &[("grant_type", "refresh_token"), ("refresh_token", token)])
}

fn revoke(client: &Client, token: &str) -> Request {
    client.oauth("/oauth/2.0/revoke", BANK, &[("token", token)])
}

/// The outcome of a call that needs only a valid token.
fn opens(client: &Client, token: &str) -> String {
    client.get(&format!("/v1/bank/consents?org_code={BANK}")).token(token).send().outcome()
}

fn names(reply: &Reply) -> Vec<String> {
    assert_eq!(reply.status, 200, "{}", reply.body);
    reply.json().as_object().unwrap().keys().cloned().collect()
}

/// A token's header (0) or claims (1).
fn part(token: &str, number: usize) -> Value {
    serde_json::from_slice(&BASE64.decode(token.split('.').nth(number).unwrap()).unwrap()).unwrap()
}

#[test]
fn a_code_is_bound_to_its_client_and_callback_and_works_once_within_ten_minutes() {
    let mut sandbox = Sandbox::start();
    sandbox.edit("registry.toml", |registry| {
        let callbacks =
            ["callback", "second"].map(|path| format!("https://moneybook.example/{path}"));
        registry["services"][0]["redirect_uris"] = json!(callbacks);
    });
    let clock = Clock::start(&mut sandbox, "2021-12-01T12:00");
    let (recipient, other, first) = (sandbox.recipient(0), sandbox.recipient(1), code(&sandbox));
    let usual = || recipient.redeem(BANK, &first);
    let mut impostor = other.clone();
    impostor.party = recipient.party.clone();
    for (case, call, outcome) in [
        ("GET", usual().edited("POST", "GET"), "405 method_not_allowed"),
        ("no id", usual().without("x-api-tran-id"), "400 invalid_request"),
        ("JSON", usual().header("content-type", "application/json"), "400 invalid_request"),
        ("no code", usual().edited("&code=", "&x="), "400 invalid_request"),
        ("two codes", usual().edited("&code=", "&code=1&code="), "400 invalid_request"),
        ("no callback", usual().edited("redirect_uri", "x"), "400 invalid_request"),
        ("no secret", usual().edited("client_secret", "x"), "400 invalid_request"),
        ("unknown provider", usual().edited(BANK, "NOBODY0001"), "400 invalid_request"),
        ("implicit", usual().edited("authorization_code", "token"), "400 unsupported_grant_type"),
        ("wrong secret", usual().edited("client_secret=", "client_secret=x"), "400 invalid_client"),
        ("unknown client", usual().edited("client_id=", "client_id=x"), "400 invalid_client"),
        ("wrong certificate", impostor.redeem(BANK, &first), "400 unauthorized_client"),
        (
            "made up",
            usual().edited(&first[40..], &"A".repeat(first.len() - 40)),
            "400 invalid_grant",
        ),
        ("other callback", usual().edited("callback", "second"), "400 invalid_grant"),
        ("other provider", usual().edited(BANK, CARD), "400 invalid_grant"),
        (
            "other client",
            other.redeem(BANK, &first).edited("piggybank.", "moneybook."),
            "400 invalid_grant",
        ),
    ] {
        assert_eq!(call.send().outcome(), outcome, "{case}");
    }

    clock.set("2021-12-01T12:09");
    let calls: Vec<_> = (0..50).map(|_| usual()).collect();
    let (won, lost): (Vec<_>, Vec<_>) =
        Request::race(&calls).into_iter().partition(|r| r.status == 200);
    assert_eq!(won.len(), 1);
    assert!(lost.iter().all(|reply| reply.outcome() == "400 invalid_grant"));
    assert!(lost.iter().chain(&won).all(|reply| reply.header("x-api-tran-id").is_some()));
    let caching = ["cache-control", "pragma"].map(|name| won[0].header(name));
    assert_eq!(caching, [Some("no-store"), Some("no-cache")]);
    let tokens = won[0].json();
    let expected = json!({
        "token_type": "Bearer", "scope": "bank.list bank.deposit",
        "access_token": tokens["access_token"], "expires_in": "7776000",
        "refresh_token": tokens["refresh_token"], "refresh_token_expires_in": "31536000",
    });
    assert_eq!(tokens, expected);
    let (access, refresh_token) = (text(&tokens["access_token"]), text(&tokens["refresh_token"]));
    let claims = part(access, 1);
    assert_eq!(
        [&claims["iss"], &claims["aud"], &claims["scope"]],
        [&sandbox.manifest["relay"]["org_code"], &recipient.party["org_code"], &tokens["scope"]]
    );

    // After ninety days, the access token has expired and the refresh token has not.
    clock.set("2022-03-01T12:08");
    assert_eq!(opens(&recipient, access), "200 00000");
    clock.set("2022-03-01T12:11");
    assert_eq!(opens(&recipient, access), "401 40101");
    assert_eq!(refresh(&recipient, refresh_token).send().status, 200);
    clock.set("2022-12-01T12:11");
    refresh(&recipient, refresh_token).send().expect(400, "invalid_grant");

    let late = code(&sandbox);
    clock.set("2022-12-01T12:22");
    recipient.redeem(BANK, &late).send().expect(400, "invalid_grant");
}

#[test]
fn refreshing_changing_and_revoking_leave_at_most_one_pair() {
    let sandbox = Sandbox::start();
    let (recipient, other) = (sandbox.recipient(0), sandbox.recipient(1));
    let (first, others) = (sandbox.tokens(BANK, &[]), sandbox.tokens(BANK, &["--recipient", "1"]));
    assert_eq!(opens(&recipient, &first.refresh), "401 40101");
    for wrong in [refresh(&recipient, &first.access), refresh(&other, &first.refresh)] {
        wrong.send().expect(400, "invalid_grant");
    }
    refresh(&recipient, &first.refresh).edited(BANK, CARD).send().expect(400, "invalid_grant");

    let reissue = |token: &str, version: &str, wish: &str| {
        let call = refresh(&recipient, token).edited("/oauth", &format!("{version}/oauth"));
        call.edited("&grant_type", &format!("&is_refresh_token_reissue={wish}&grant_type"))
    };
    let mut access = first.access;
    for (version, wish) in [("", "true"), ("/v2", "false"), ("/v2", "")] {
        let reply = reissue(&first.refresh, version, wish).send();
        assert_eq!(names(&reply), ["token_type", "access_token", "expires_in"]);
        assert_eq!(opens(&recipient, &access), "401 40101");
        access = text(&reply.json()["access_token"]).to_owned();
        assert_eq!(opens(&recipient, &access), "200 00000");
    }
    reissue(&first.refresh, "/v2", "perhaps").send().expect(400, "invalid_request");
    let calls: Vec<_> = (0..50).map(|_| reissue(&first.refresh, "/v2", "true")).collect();
    let successors = Request::race(&calls);
    let ids = |reply: &Reply| {
        let tokens = reply.tokens();
        [tokens.access, tokens.refresh].map(|token| part(&token, 1)["jti"].take())
    };
    assert!(successors.iter().all(|reply| ids(reply) == ids(&successors[0])));
    let second = successors[0].json();
    assert_eq!(opens(&recipient, text(&second["access_token"])), "200 00000");

    // A change invalidates only that service's token pair (예시4).
    let third = sandbox.tokens(BANK, &[]);
    assert_eq!(opens(&recipient, text(&second["access_token"])), "401 40101");
    refresh(&recipient, text(&second["refresh_token"])).send().expect(400, "invalid_grant");
    assert_eq!(opens(&recipient, &third.access), "200 00000");
    for token in [text(&second["access_token"]), &others.access, "rubbish"] {
        assert!(revoke(&recipient, token).send().expect(200, "99999")["rsp_msg"].is_string());
    }
    let usual = || revoke(&recipient, &third.access);
    usual().edited(BANK, CARD).send().expect(200, "99999");
    usual().edited("client_secret=", "client_secret=x").send().expect(400, "invalid_client");
    usual().edited("&token=", "&x=").send().expect(400, "invalid_request");
    usual().edited("POST", "GET").send().expect(405, "method_not_allowed");
    assert_eq!([opens(&recipient, &third.access), opens(&other, &others.access)], ["200 00000"; 2]);

    usual().edited("/oauth", "/v2/oauth").send().data();
    assert_eq!(opens(&recipient, &third.access), "401 40101");
    refresh(&recipient, &third.refresh).send().expect(400, "invalid_grant");
    usual().send().expect(200, "99999");

    // A withdrawal that races with refreshes leaves no valid token.
    let mut calls: Vec<_> = (0..20).map(|_| refresh(&other, &others.refresh)).collect();
    calls.insert(10, revoke(&other, &others.refresh));
    let replies = Request::race(&calls);
    replies[10].data();
    for token in replies.iter().filter_map(|reply| reply.json().get("access_token").cloned()) {
        assert_eq!(opens(&other, text(&token)), "401 40101");
    }
    refresh(&other, &others.refresh).send().expect(400, "invalid_grant");

    let events = sandbox.history().into_iter().filter(|record| record["kind"] != "call");
    assert_eq!(
        events.map(|event| text(&event["kind"]).replace("consent_", "")).collect::<Vec<_>>(),
        ["granted", "granted", "changed", "withdrawn", "withdrawn"]
    );
}

#[test]
fn an_expired_token_withdraws_its_consent() {
    let mut sandbox = Sandbox::start();
    sandbox.reconfigure(|config| config["tokens"] = json!({ "access_lifetime": "1s" }));
    let (recipient, first) = (sandbox.recipient(0), sandbox.tokens(BANK, &[]));
    let second = refresh(&recipient, &first.refresh).send().json();
    let access = text(&second["access_token"]);
    wait_until("it has expired", || opens(&recipient, access) == "401 40101");

    revoke(&sandbox.recipient(1), access).send().expect(200, "99999");
    revoke(&recipient, access).send().data();
    refresh(&recipient, &first.refresh).send().expect(400, "invalid_grant");
    revoke(&recipient, access).send().expect(200, "99999");
}

#[test]
fn each_algorithm_signs_tokens_that_cannot_be_altered_and_older_keys_still_verify() {
    let mut sandbox = Sandbox::start();
    let (recipient, mut issued) = (sandbox.recipient(0), Vec::new());
    for (subject, algorithm) in ["HS256", "ES256", "RS256"].into_iter().enumerate() {
        if subject > 0 {
            let key = Certified::new(&Shape { is_rsa: subject == 2, ..Shape::ca("key") }, None).key;
            let file = sandbox.path(&format!("keys/token-{}.key", subject + 1));
            fs::write(file, key.private_key_to_pem_pkcs8().unwrap()).unwrap();
            sandbox.reconfigure(|config| config["tokens"] = json!({ "algorithm": algorithm }));
        }
        let token = sandbox.tokens(BANK, &["--subject", &subject.to_string()]).access;
        assert!(token.len() <= 1500 && part(&token, 0)["alg"] == algorithm, "{token}");

        let [header, claims, signature] = token.split('.').collect::<Vec<_>>()[..] else {
            panic!("not a JWS");
        };
        let changed = |number, name: &str, value: Value| {
            let mut part = part(&token, number);
            part[name] = value;
            BASE64.encode(part.to_string())
        };
        for forged in [
            format!("{}.{claims}.", changed(0, "alg", "none".into())),
            format!("{}.{claims}.{signature}", changed(0, "kid", "9".into())),
            format!("{header}.{}.{signature}", changed(1, "exp", 9_999_999_999_u64.into())),
            format!("{header}.{claims}."),
        ] {
            assert_eq!(opens(&recipient, &forged), "401 40101", "{forged}");
        }
        issued.push(token);
        assert!(issued.iter().all(|token| opens(&recipient, token) == "200 00000"));
    }
}
