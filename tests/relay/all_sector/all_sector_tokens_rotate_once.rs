//! All-sector tokens: their claims and lifetimes, the credential's bounds, refresh and withdrawal.

use std::collections::BTreeSet;
use std::fs;

use jiff::Timestamp;
use rustix::process::Signal;
use serde_json::json;

use crate::harness::sector::{BY_CI, BY_TELEGRAM, claims};
use crate::harness::{Clock, Request, Sandbox, day, wait_until};

const HOUR: i64 = 3600;

#[test]
fn tokens_have_exactly_the_listed_claims_and_keep_within_the_consent() {
    let sandbox = Sandbox::all_sector();
    let calls = sandbox.calls(0, BY_CI);
    let mut tokens = calls.submit(&sandbox, &calls.draft(&sandbox, &["comms.member"])).tokens();
    let mut lifetimes = BTreeSet::new();
    for _ in 0..6 {
        for token in [&tokens.access, &tokens.refresh] {
            let found = claims(token);
            let expected = json!({
                "iss": "RELAY00001", "aud": "RECIP00001", "jti": found["jti"],
                "service_cd": "SERVICE001", "client_id": calls.credential("client_id"),
                "provider": BY_CI, "csi": tokens.csi(), "exp": found["exp"], "scope": "comms.member",
            });
            assert_eq!(found, expected);
        }
        let end = Timestamp::from_second(claims(&tokens.refresh)["exp"].as_i64().unwrap()).unwrap();
        let end = jiff::tz::offset(9).to_datetime(end).strftime("%Y%m%d%H%M%S").to_string();
        assert_eq!(end, day(8) + "000000");
        lifetimes.insert(tokens.reply["expires_in"].as_i64().unwrap());
        tokens = calls.refresh(&tokens.refresh).send().tokens();
    }
    assert!(lifetimes.len() > 1 && lifetimes.iter().all(|it| (23 * HOUR..=24 * HOUR).contains(it)));

    let join = calls.ask(&tokens.access, "mobile-join", &json!({ "ctrt_mng_no": "C1" }));
    assert_eq!(join.send().outcome(), "401 40105");
    assert_eq!(calls.contracts(&tokens.refresh).send().outcome(), "401 40101");
    calls.refresh(&tokens.access).send().oauth_error("invalid_grant", "not valid");
    assert_eq!(sandbox.metric("token_reuse_total", ""), 0);
}

#[test]
fn a_token_opens_no_more_than_its_credential() {
    let mut sandbox = Sandbox::all_sector();
    let (calls, wide) = (sandbox.calls(0, BY_CI), sandbox.tokens(BY_CI, &["--subject", "1"]));
    let allow = |sandbox: &mut Sandbox, groups| {
        sandbox.register(calls.credential("client_id"), "api_groups", groups);
        sandbox.reconfigure(|_| {});
    };
    let elsewhere = calls.refresh(&wide.refresh).header("X-Dst-Inst-Cd", BY_TELEGRAM);
    elsewhere.send().oauth_error("invalid_scope", "credential");
    sandbox
        .calls(0, BY_TELEGRAM)
        .refresh(&wide.refresh)
        .send()
        .oauth_error("invalid_grant", "another");
    let wrong = calls.refresh(&wide.refresh).edited(calls.credential("client_secret"), "guess");
    wrong.send().oauth_error("invalid_client", "client_secret");

    allow(&mut sandbox, json!(["comms.mobile-join"]));
    assert_eq!(calls.contracts(&wide.access).send().outcome(), "401 40104");
    let outside = calls.draft(&sandbox, &["comms.member"]);
    calls.submit(&sandbox, &outside).oauth_error("invalid_scope", "credential");
    let narrow = sandbox.tokens(BY_CI, &[]);
    assert_eq!(narrow.reply["scope"], "comms.mobile-join");

    // A credential with more scopes affects the next token, not a token that is already issued.
    allow(&mut sandbox, json!(["comms.mobile-join", "comms.member"]));
    assert_eq!(calls.contracts(&narrow.access).send().outcome(), "401 40104");
    calls.contracts(&calls.refresh(&narrow.refresh).send().tokens().access).send().success();
}

#[test]
fn fifty_refreshes_give_one_successor_and_a_late_one_raises_the_alert() {
    let mut sandbox = Sandbox::all_sector();
    let (calls, first) = (sandbox.calls(0, BY_CI), sandbox.tokens(BY_CI, &[]));
    let replies = Request::race(&[(); 50].map(|()| calls.refresh(&first.refresh)));
    let pairs: BTreeSet<_> =
        replies.iter().map(|reply| reply.tokens()).map(|it| (it.access, it.refresh)).collect();
    assert_eq!(pairs.len(), 1);
    let (access, refresh) = pairs.first().unwrap();
    assert_eq!(calls.contracts(&first.access).send().outcome(), "401 40101");

    // Simulate a crash in which the recipient lost all of those replies.
    sandbox.edit("relay.toml", |config| config["tokens"]["refresh_grace"] = "5m".into());
    let clock = Clock::of(&sandbox);
    clock.shift(0);
    clock.restart(&mut sandbox, Signal::TERM);
    let second = calls.refresh(refresh).send().tokens();
    assert_ne!(second.access, *access);
    clock.restart(&mut sandbox, Signal::KILL);
    let retried = calls.refresh(refresh).send().tokens();
    assert_eq!([&retried.access, &retried.refresh], [&second.access, &second.refresh]);
    assert_eq!(sandbox.metric("token_reuse_total", ""), 0);

    // The first refresh token is two rotations old, so its grace period no longer applies.
    calls.refresh(&first.refresh).send().oauth_error("invalid_grant", "used before");
    // Once a successor is in use, only the grace period keeps the earlier token alive.
    calls.contracts(&second.access).send().success();
    assert_eq!(calls.refresh(refresh).send().tokens().access, second.access);
    clock.shift(301);
    calls.refresh(refresh).send().oauth_error("invalid_grant", "used before");
    assert_eq!(sandbox.metric("token_reuse_total", ""), 2);
    sandbox.wait_for_log("used again after its successor");
    calls.contracts(&second.access).send().success();
}

#[test]
fn a_withdrawal_that_races_refreshes_leaves_nothing_and_reaches_the_provider() {
    let sandbox = Sandbox::all_sector();
    let (calls, tokens) = (sandbox.calls(0, BY_CI), sandbox.tokens(BY_CI, &[]));
    calls.revoke(&tokens.access, &"0".repeat(32)).send().oauth_error("invalid_request", "csi");
    let by_another = sandbox.calls(1, BY_CI).revoke(&tokens.access, tokens.csi());
    assert_eq!(by_another.send().success()["is_withdrawn"], "false");
    calls.contracts(&tokens.access).send().success();

    let mut requests = vec![calls.refresh(&tokens.refresh); 20];
    requests[10] = calls.revoke(&tokens.access, tokens.csi());
    let mut replies = Request::race(&requests);
    assert_eq!(replies.remove(10).success()["is_withdrawn"], "true");
    let renewed = replies.iter().filter(|reply| reply.status == 200).map(|reply| reply.tokens());
    for tokens in renewed.collect::<Vec<_>>().iter().chain([&tokens]) {
        assert_eq!(calls.contracts(&tokens.access).send().outcome(), "401 40107");
        assert_eq!(calls.refresh(&tokens.refresh).send().outcome(), "400 40107");
    }
    wait_until("the provider is told", || {
        fs::read_to_string(sandbox.path("notices.jsonl")).is_ok_and(|it| it.contains(tokens.csi()))
    });
}

#[test]
fn an_expired_token_tells_an_ended_consent_from_a_withdrawn_one() {
    let mut sandbox = Sandbox::all_sector();
    let calls = sandbox.calls(0, BY_CI);
    let week = calls.submit(&sandbox, &calls.draft(&sandbox, &["comms.member"])).tokens();
    let year = sandbox.tokens(BY_CI, &["--subject", "1"]);
    let clock = Clock::of(&sandbox);
    clock.shift(24 * HOUR + 1);
    clock.restart(&mut sandbox, Signal::TERM);
    assert_eq!(calls.contracts(&week.access).send().outcome(), "401 40108");
    let week = calls.refresh(&week.refresh).send().tokens();
    calls.contracts(&week.access).send().success();
    assert_eq!(calls.revoke(&year.access, year.csi()).send().success()["is_withdrawn"], "true");

    clock.shift(9 * 24 * HOUR);
    for (tokens, code) in [(week, "40106"), (year, "40107")] {
        assert_eq!(calls.contracts(&tokens.access).send().code(), code);
        assert_eq!(calls.refresh(&tokens.refresh).send().code(), code);
    }
}
