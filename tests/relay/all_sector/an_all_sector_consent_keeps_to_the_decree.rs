//! 전송요구-002: the seven items, who may ask for what, a change, and a provider's refusal.

use serde_json::{Value, json};

use crate::harness::sector::{BY_CI, BY_TELEGRAM, Calls, HOSPITAL, RELAY};
use crate::harness::{Answer, Backend, Sandbox, Tokens, day};

#[test]
fn each_statutory_item_is_required_and_bounded() {
    let sandbox = Sandbox::all_sector();
    let calls = sandbox.calls(0, BY_CI);
    let with = |name: &str, value: Option<Value>| {
        let mut draft = calls.draft(&sandbox, &["comms.member"]);
        let consent = draft.content["consent"].as_object_mut().unwrap();
        match value {
            Some(value) => consent.insert(name.into(), value),
            None => consent.remove(name),
        };
        calls.submit(&sandbox, &draft)
    };
    for name in ["purpose", "target_info", "is_scheduled", "end_date", "period"] {
        with(name, None).oauth_error("invalid_request", name);
    }
    with("snd_org_code", None).oauth_error("invalid_grant", "SIGN_909");
    with("rcv_org_code", Some("RECIP00002".into())).oauth_error("invalid_grant", "SIGN_910");
    for (name, value, words) in [
        ("is_scheduled", json!(true), "cycle"),
        ("end_date", day(367).into(), "end_date"),
        ("end_date", day(-1).into(), "end_date"),
        ("purpose", "가".repeat(51).into(), "150 bytes"),
        ("target_info", json!([]), "target_info"),
        ("target_info", json!([{ "scope": "health.organization" }]), "scope"),
        ("cycle", Value::Null, "null"),
    ] {
        with(name, Some(value)).oauth_error("invalid_request", words);
    }
    with("purpose", Some("가".repeat(50).into())).tokens();
}

#[test]
fn a_changed_consent_replaces_the_old_and_a_replay_does_not() {
    let sandbox = Sandbox::all_sector();
    let calls = sandbox.calls(0, BY_CI);
    let form = calls.draft(&sandbox, &["comms.member"]).sign(&sandbox);
    let old = calls.signed(&form).send().tokens();
    assert_eq!(old.reply["tx_id"], form.0["tx_id"]);
    let new = sandbox.tokens(BY_CI, &["--simple"]);
    assert_ne!(old.csi(), new.csi());
    calls.signed(&form).send().oauth_error("invalid_grant", "SIGN_908");
    assert_eq!(calls.contracts(&old.access).send().outcome(), "401 40101");
    calls.refresh(&old.refresh).send().oauth_error("invalid_grant", "replaced");
    calls.contracts(&new.access).send().success();

    let mut draft = calls.draft(&sandbox, &["comms.member"]);
    draft.fields.set("username", sandbox.ci(1));
    calls.submit(&sandbox, &draft).oauth_error("invalid_grant", "SIGN_002");
    let codes: Vec<_> = sandbox.history().iter().map(|it| it["api_code"].clone()).collect();
    assert!(["TR002", "TR003", "TR006"].iter().all(|code| codes.contains(&json!(code))));
}

#[test]
fn schedules_health_and_sensitive_data_are_only_for_those_entitled() {
    let mut sandbox = Sandbox::all_sector();
    let scheduled = |calls: &Calls| {
        let mut draft = calls.draft(&sandbox, &["comms.member"]);
        let consent = &mut draft.content["consent"];
        (consent["is_scheduled"], consent["cycle"]) = (true.into(), "1/2w".into());
        calls.submit(&sandbox, &draft)
    };
    let (specialist, general) = (sandbox.calls(1, BY_CI), sandbox.calls(2, BY_CI));
    scheduled(&general).oauth_error("unauthorized_client", "scheduled");
    let token = scheduled(&specialist).tokens().access;
    specialist.contracts(&token).scheduled().send().success();
    let again = specialist.contracts(&token).scheduled().send();
    assert_eq!(again.outcome(), "429 42901");
    assert!(again.retry_after() > 7 * 86_400, "the consented cycle is two weeks");

    let health = |recipient, agrees: bool| {
        let calls = sandbox.calls(recipient, HOSPITAL);
        let mut draft = calls.draft(&sandbox, &["health.medication-request"]);
        draft.content["consent"]["is_consent_sensitive"] = agrees.into();
        calls.submit(&sandbox, &draft)
    };
    health(1, true).oauth_error("unauthorized_client", "special");
    health(0, false).oauth_error("invalid_request", "is_consent_sensitive");
    let prescriptions = sandbox.calls(0, HOSPITAL);
    let prescriptions = prescriptions.post("/v1/health/medication-request", &json!({ "limit": 1 }));
    let prescriptions = prescriptions.token(&health(0, true).tokens().access);
    assert_eq!(prescriptions.send().json()["resourceType"], "Bundle");

    // Removing a designation also affects tokens that are already issued.
    sandbox.register("RECIP00001", "class", "specialist".into());
    sandbox.register("RECIP00002", "class", "general".into());
    sandbox.reconfigure(|_| {});
    assert_eq!(prescriptions.send().outcome(), "401 40104");
    assert_eq!(specialist.contracts(&token).scheduled().send().outcome(), "401 40104");
    specialist.contracts(&token).send().success();
}

#[test]
fn a_providers_suspension_and_refusal_reach_the_recipient_and_stay_with_the_consent() {
    let stop = |action: &'static str, ground: u8| {
        move |_: &_| {
            let reply = json!({ "rsp_code": "40301", "action": action, "ground": ground });
            Answer::http(403, "", reply.to_string())
        }
    };
    let backend = Backend::start(stop("suspend", 7));
    let mut sandbox =
        Sandbox::start_with(|up| up.args(["--regime", "all-sector", "--backend", &backend.url()]));
    let (calls, tokens) = (sandbox.calls(0, BY_CI), sandbox.tokens(BY_CI, &[]));
    let tell = |sandbox: &Sandbox, provider, action: &str| {
        let body =
            json!({ "consent_id": tokens.csi(), "action": action, "ground": "data_misused" });
        let provider = Calls { client: sandbox.provider(provider), to: RELAY };
        provider.post("/link/v1/stop", &body).send()
    };
    let expect = |tokens: &Tokens, code, ground| {
        let reply = calls.contracts(&tokens.access).send().expect(403, code);
        assert_eq!(reply["stop_ground"], ground, "{reply}");
    };
    expect(&tokens, "40392", "7");
    expect(&tokens, "40392", "7");
    assert_eq!(backend.received().len(), 1);

    assert_eq!(tell(&sandbox, BY_TELEGRAM, "resume").outcome(), "403 40305");
    let by_recipient = sandbox.calls(0, RELAY).post("/link/v1/stop", &json!({}));
    assert_eq!(by_recipient.send().outcome(), "401 40104");
    tell(&sandbox, BY_CI, "resume").success();
    tell(&sandbox, BY_CI, "suspend").success();
    // A new consent inherits the suspension. The provider can resume it with the old consent's id.
    let changed = sandbox.tokens(BY_CI, &[]);
    expect(&changed, "40392", "9");
    tell(&sandbox, BY_CI, "resume").success();

    backend.script(stop("refuse", 3));
    expect(&changed, "40391", "3");
    sandbox.reconfigure(|_| {});
    expect(&changed, "40391", "3");
    assert_eq!(calls.refresh(&changed.refresh).send().expect(400, "40391")["stop_ground"], "3");
    let events = sandbox.history().into_iter().filter(|record| record["kind"] != "call");
    let events: Vec<_> = events.map(|it| json!([it["kind"], it["reason"]])).collect();
    assert_eq!(events[1], json!(["consent_suspended", "improper_means"]));
    assert_eq!(events[7], json!(["consent_refused", "third_party_rights"]));
}

#[test]
fn a_refusal_at_the_grant_is_kept_with_its_consent_and_leaves_the_earlier_one() {
    let told = |action: &'static str, ground: u8| {
        move |_: &_| Answer::json(&json!({ "is_member": true, "action": action, "ground": ground }))
    };
    let (mut sandbox, backend) = (Sandbox::all_sector(), Backend::start(told("refuse", 10)));
    let (calls, earlier) = (sandbox.calls(0, BY_CI), sandbox.tokens(BY_CI, &[]));
    sandbox.reconfigure(|config| {
        let provider = &mut config["providers"][BY_CI];
        provider["data_endpoints"] = provider["endpoints"].take();
        provider["endpoints"] = json!([backend.url()]);
        provider["health_interval"] = "0s".into();
    });
    let draft = || calls.draft(&sandbox, &["comms.member"]);
    let form = draft().sign(&sandbox);
    assert_eq!(calls.signed(&form).send().expect(400, "40391")["stop_ground"], "10");
    calls.signed(&form).send().oauth_error("invalid_grant", "SIGN_908");
    calls.contracts(&earlier.access).send().success();

    // The relay's own refusal is listed too, once a day. A provider's malformed refusal is no verdict.
    let mut borrowed = draft();
    borrowed.fields.set("username", sandbox.ci(1));
    for _ in 0..2 {
        calls.submit(&sandbox, &borrowed).oauth_error("invalid_grant", "SIGN_002");
    }
    let asked = json!({ "ci": sandbox.ci(1), "limit": 9 });
    let listed = sandbox.platform().post("/v1/consents", &asked).send().success();
    let [unconfirmed] = &listed["consent_list"].as_array().unwrap()[..] else { panic!("{listed}") };
    let told_why = ["status", "stop_ground", "refusal_reason"].map(|name| &unconfirmed[name]);
    assert_eq!(told_why, ["04", "6", "ci_mismatch"]);
    assert!(unconfirmed.get("target_info").is_none(), "nobody is known to have signed the terms");
    for (action, ground) in [("refuse", 12), ("suspend", 1)] {
        backend.script(told(action, ground));
        calls.submit(&sandbox, &draft()).expect(500, "50007");
    }
    let asked = json!({ "ci": sandbox.ci(0), "limit": 9 });
    let listed = sandbox.platform().post("/v1/consents", &asked).send().success();
    let [refused, kept] = &listed["consent_list"].as_array().unwrap()[..] else {
        panic!("{listed}")
    };
    assert_eq!([&refused["stop_ground"], &kept["csi"]], ["10", earlier.csi()]);
    let events = sandbox.history().into_iter().filter(|record| record["kind"] != "call");
    let events: Value = events.map(|it| json!([it["kind"], it["reason"]])).collect();
    assert_eq!(
        events,
        json!([
            ["consent_granted", null],
            ["consent_refused", "excessive_repetition"],
            ["consent_refused", "identity_unconfirmed"]
        ])
    );
}

#[test]
fn a_stop_is_not_dodged_by_changing_the_consent_while_the_provider_answers() {
    let stop = json!({ "rsp_code": "40301", "action": "suspend", "ground": 7 }).to_string();
    let backend = Backend::start(move |_| Answer::http(403, "", &stop));
    let sandbox =
        Sandbox::start_with(|up| up.args(["--regime", "all-sector", "--backend", &backend.url()]));
    let (calls, tokens) = (sandbox.calls(0, BY_CI), sandbox.tokens(BY_CI, &[]));
    backend.hold();
    let mut under_way = calls.contracts(&tokens.access).begin();
    backend.wait_for(1);
    let changed = sandbox.tokens(BY_CI, &[]);
    backend.release();
    under_way.reply().expect(403, "40392");
    calls.contracts(&changed.access).send().expect(403, "40392");
    assert_eq!(backend.received().len(), 1);
}
