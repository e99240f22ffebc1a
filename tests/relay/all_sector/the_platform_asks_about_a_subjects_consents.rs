//! The 전송지원 APIs that the relay serves in the all-sector regime.

use jiff::{Timestamp, ToSpan};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::sector::{BY_CI, BY_ID_TOKEN, BY_TELEGRAM, Calls, HOSPITAL, RELAY, claims};
use crate::harness::support::BY_NUMBER;
use crate::harness::{
    Answer, Backend, Clock, Request, Sandbox, Tokens, day, run, sandbox_command, text, wait_until,
};

/// 전송지원-101 for the first subject.
fn consents(sandbox: &Sandbox, mut filters: Value) -> Value {
    filters["ci"] = sandbox.ci(0).into();
    filters.as_object_mut().unwrap().entry("limit").or_insert(500.into());
    sandbox.platform().post("/v1/consents", &filters).send().success()
}

fn column<'a>(list: &'a Value, name: &str) -> Vec<&'a str> {
    list.as_array().unwrap().iter().map(|row| text(&row[name])).collect()
}

fn provision(csi: &str, id: &str) -> Value {
    json!({
        "csi": csi, "third_party_consent_id": id, "api_codes": "CM04 CM01",
        "consent_dtime": format!("{}090000", day(-1)), "end_dtime": format!("{}090000", day(30)),
        "third_party_name": "예시신용평가", "purpose": "납부이력 평가",
    })
}

#[test]
fn a_support_token_has_the_listed_claims_and_opens_only_its_holders_apis() {
    let sandbox = Sandbox::all_sector();
    let (platform, recipient) = (sandbox.platform(), sandbox.support_of(0));
    let reply = platform.calls.support_token(&sandbox.manifest["portal"]).send().json();
    assert!((23 * 3600..=24 * 3600).contains(&reply["expires_in"].as_u64().unwrap()));
    assert_eq!(reply.get("refresh_token"), None);
    let said = claims(&platform.token);
    let names: Vec<_> = said.as_object().unwrap().keys().collect();
    assert_eq!(names, ["iss", "aud", "jti", "exp", "scope", "client_id"]);

    let asking = platform.calls.support_token(&sandbox.manifest["portal"]);
    asking.clone().edited("manage", "all").send().oauth_error("invalid_scope", "scope");
    asking.edited("secret=", "secret=0").send().oauth_error("invalid_client", "client_secret");
    let for_data = &sandbox.manifest["recipients"][0]["credentials"][BY_CI];
    recipient.calls.support_token(for_data).send().oauth_error("invalid_scope", "credential");

    let data = sandbox.tokens(BY_CI, &[]);
    let body = json!({ "ci": sandbox.ci(0), "csi": data.csi(), "limit": 1 });
    for path in ["/v1/consents", "/v1/transfers", "/v1/third-party-history", "/v1/withdrawal"] {
        let ask = || platform.post(path, &body);
        for (request, outcome) in [
            (recipient.post(path, &body), "401 40104"),
            (ask().token(&recipient.token), "401 40103"),
            (ask().token(&data.access), "401 40101"),
            (ask().without("authorization"), "401 40101"),
            (ask().header("X-Dst-Inst-Cd", BY_CI), "400 40003"),
            (ask(), "200 20001"),
        ] {
            assert_eq!(request.send().outcome(), outcome, "{path}");
        }
    }
    assert_eq!(sandbox.calls(0, BY_CI).contracts(&recipient.token).send().outcome(), "401 40101");

    let status = || recipient.get("/v1/status?org_code=RELAY00001").send().outcome();
    for (name, value, outcome) in [
        ("snd_org_code", BY_CI, "401 40104"),
        ("snd_org_code", "", "200 20001"),
        ("client_secret", "new", "401 40101"),
    ] {
        sandbox.sync(|lists| {
            let mut all = lists["credentials"].as_array_mut().unwrap().iter_mut();
            all.find(|it| it["client_id"] == "lifebook-support").unwrap()[name] = value.into();
        });
        assert_eq!(status(), outcome, "{name}");
    }
}

#[test]
fn consents_are_listed_with_how_each_ended_filtered_and_paged() {
    let mut sandbox = Sandbox::all_sector();
    let providers = [BY_CI, BY_CI, BY_ID_TOKEN, BY_TELEGRAM, BY_NUMBER];
    let [replaced, changed, withdrawn, refused, suspended] =
        providers.map(|it| sandbox.tokens(it, &[]));
    let others = sandbox.tokens(BY_CI, &["--recipient", "1", "--scheduled"]);
    sandbox.tokens(BY_CI, &["--subject", "1"]);
    sandbox.calls(0, BY_ID_TOKEN).revoke(&withdrawn.access, withdrawn.csi()).send().success();
    for (provider, tokens, action) in
        [(BY_TELEGRAM, &refused, "refuse"), (BY_NUMBER, &suspended, "suspend")]
    {
        let stop = json!({ "consent_id": tokens.csi(), "action": action, "ground": "7" });
        let calls = Calls { client: sandbox.provider(provider), to: RELAY };
        calls.post("/link/v1/stop", &stop).send().success();
    }

    let all = consents(&sandbox, json!({}));
    let list = &all["consent_list"];
    let ids = [&others, &suspended, &refused, &withdrawn, &changed, &replaced].map(Tokens::csi);
    assert_eq!(column(list, "csi"), ids);
    assert_eq!(column(list, "status"), ["01", "02", "04", "03", "01", "05"]);
    for (pointer, value) in [
        ("/0/service_cd", "SERVICE002"),
        ("/0/cycle", "1/w"),
        ("/0/target_info/0/scope", "comms.member"),
        ("/1/suspension_list/0/stop_ground", "7"),
        ("/2/stop_ground", "7"),
        ("/3/withdrawal_reason", "revoked_by_recipient"),
        ("/5/next_csi", changed.csi()),
    ] {
        assert_eq!(list.pointer(pointer), Some(&json!(value)), "{pointer}");
    }
    assert!(list[3]["end_dtime"].is_string() && list[0].get("end_dtime").is_none());
    assert!(!all.to_string().contains("null") && all.get("next_page").is_none());

    for (filters, expected) in [
        (json!({ "snd_org_code": BY_CI }), &[ids[0], ids[4], ids[5]][..]),
        (json!({ "snd_org_code": BY_CI, "rcv_org_code": "RECIP00001" }), &ids[4..]),
        (json!({ "service_cd": "SERVICE002" }), &ids[..1]),
        (json!({ "from_date": day(-1), "to_date": day(0) }), &ids),
        (json!({ "from_date": day(1) }), &[ids[0], ids[1], ids[4]]),
        (json!({ "to_date": day(-2) }), &[]),
    ] {
        assert_eq!(
            column(&consents(&sandbox, filters.clone())["consent_list"], "csi"),
            expected,
            "{filters}"
        );
    }
    let first = consents(&sandbox, json!({ "limit": 4 }));
    sandbox.tokens(HOSPITAL, &[]);
    let second = consents(&sandbox, json!({ "limit": "4", "next_page": first["next_page"] }));
    assert_eq!([&first, &second].map(|page| column(&page["consent_list"], "csi")).concat(), ids);

    let platform = sandbox.platform();
    for (name, value) in [
        ("limit", json!(501)),
        ("limit", json!(0)),
        ("next_page", json!("x")),
        ("from_date", json!(day(2))),
        ("to_date", json!("20250230")),
        ("service_cd", Value::Null),
    ] {
        let mut body = json!({ "ci": sandbox.ci(0), "limit": 1, "to_date": day(0) });
        body[name] = value;
        let refusal = platform.post("/v1/consents", &body).send().expect(400, "40002");
        assert!(text(&refusal["rsp_msg"]).contains(name), "{refusal}");
    }

    let calls = sandbox.calls(1, BY_CI);
    calls.submit(&sandbox, &calls.draft(&sandbox, &["comms.member"])).tokens();
    Clock::of(&sandbox).shift(9 * 24 * 3600);
    Clock::of(&sandbox).restart(&mut sandbox, Signal::TERM);
    assert_eq!(
        consents(&sandbox, json!({ "service_cd": "SERVICE002" }))["consent_list"][0]["status"],
        "06"
    );
}

#[test]
fn a_consents_calls_are_counted_by_api_and_the_platform_withdraws_it_once() {
    let mut sandbox = Sandbox::all_sector();
    let [replaced, tokens] = [(); 2].map(|()| sandbox.tokens(BY_CI, &[]));
    let (calls, platform, csi) = (sandbox.calls(0, BY_CI), sandbox.platform(), tokens.csi());
    calls.contracts(&tokens.access).send().success();
    sandbox.reconfigure(|_| {});
    calls.contracts(&tokens.access).send().success();
    calls.ask(&tokens.access, "mobile-join", &json!({})).send().expect(400, "40002");
    sandbox.calls(1, BY_CI).contracts(&tokens.access).send().expect(401, "40103");
    calls.contracts(&replaced.access).send().expect(401, "40101");

    let withdraw = |csi: &str| platform.post("/v1/withdrawal", &json!({ "csi": csi }));
    assert_eq!(withdraw(replaced.csi()).send().outcome(), "401 40106");
    assert_eq!(withdraw(&"0".repeat(32)).send().outcome(), "403 40305");
    let replies = Request::race(&[(); 5].map(|()| withdraw(csi)));
    assert!(replies.iter().all(|reply| reply.success() == replies[0].json()));
    calls.contracts(&tokens.access).send().expect(401, "40107");
    assert_eq!(calls.refresh(&tokens.refresh).send().outcome(), "400 40107");
    assert_eq!(sandbox.find(&["--kind", "consent_withdrawn"]).len(), 1);
    wait_until("the provider is told", || !sandbox.json_lines("notices.jsonl").is_empty());
    let notice = &sandbox.json_lines("notices.jsonl")[0];
    assert_eq!([&notice["consent_id"], &notice["reason"]], [csi, "revoked_by_portal"]);

    let counts = |body| platform.post("/v1/transfers", &body).send().success()["api_list"].take();
    let expected = json!([
        { "api_code": "CM01", "success_cnt": "2", "fail_cnt": "1" },
        { "api_code": "CM02", "success_cnt": "0", "fail_cnt": "1" },
    ]);
    assert_eq!(counts(json!({ "csi": csi, "from_date": day(-1), "to_date": day(0) })), expected);
    assert_eq!(counts(json!({ "csi": csi, "from_date": day(1) })), json!([]));
    let mut command = sandbox_command();
    command.arg("platform").arg("--dir").arg(sandbox.path("")).args(["calls", csi]);
    assert_eq!(serde_json::from_str::<Value>(&run(&mut command)).unwrap()["api_list"], expected);
}

#[test]
fn a_third_party_consent_is_kept_once_and_only_from_the_consents_recipient() {
    let mut sandbox = Sandbox::all_sector();
    let calls = sandbox.calls(0, BY_CI);
    let tokens = calls
        .submit(&sandbox, &calls.draft(&sandbox, &["comms.member", "comms.mobile-bills"]))
        .tokens();
    let (own, csi, path) = (sandbox.support_of(0), tokens.csi(), "/v1/third-party-consent");
    let flag =
        |it: &Sandbox| consents(it, json!({}))["consent_list"][0]["is_third_party_provided"].take();
    assert_eq!(
        sandbox.support_of(1).post(path, &provision(csi, "T1")).send().outcome(),
        "403 40305"
    );
    assert_eq!(sandbox.platform().post(path, &provision(csi, "T1")).send().outcome(), "401 40104");
    for (name, value) in [
        ("api_codes", "CM01 CM02".to_owned()),
        ("api_codes", " ".to_owned()),
        ("consent_dtime", format!("{}090000", day(2))),
        ("end_dtime", format!("{}090000", day(-3))),
        ("third_party_name", "가".repeat(101)),
        ("purpose", "두\n줄".to_owned()),
    ] {
        let mut body = provision(csi, "T1");
        body[name] = value.into();
        let refusal = own.post(path, &body).send().expect(400, "40002");
        assert!(text(&refusal["rsp_msg"]).contains(name), "{refusal}");
    }
    assert_eq!(flag(&sandbox), "false");

    let first = provision(csi, "T1");
    for reply in Request::race(&[(); 10].map(|()| own.post(path, &first))) {
        reply.success();
    }
    assert_eq!(own.post(path, &first).edited("납부이력", "광고").send().outcome(), "400 40002");
    calls.contracts(&tokens.access).send().success();
    calls.revoke(&tokens.access, csi).send().success();
    own.post(path, &provision(csi, "둘째")).send().success();
    sandbox.stop_relay(Signal::KILL);
    sandbox.start_relay(&mut sandbox.command(&["serve"]));

    assert_eq!(flag(&sandbox), "true");
    let list = |body| sandbox.platform().post("/v1/third-party-history", &body).send().success();
    let (page, mut expected) = (list(json!({ "csi": csi, "limit": 1 })), first);
    expected["api_codes"] = "CM01 CM04".into();
    (expected["rcv_org_name"], expected["service_name"]) =
        ("예시마이데이터".into(), "예시 생활관리".into());
    assert_eq!(page["third_party_list"], json!([expected]));
    let rest = list(json!({ "csi": csi, "limit": 9, "next_page": page["next_page"] }));
    assert_eq!(column(&rest["third_party_list"], "third_party_consent_id"), ["둘째"]);
}

#[test]
fn a_providers_apis_and_status_are_its_real_ones() {
    let mut sandbox = Sandbox::all_sector();
    let (platform, now) = (sandbox.platform(), Timestamp::now());
    let hangs_up = Backend::start(|_| Answer::HangUp);
    sandbox.reconfigure(|config| {
        let providers = &mut config["providers"];
        providers[BY_CI]["apis"] = json!(["CM01", "CM04"]);
        providers[BY_ID_TOKEN]["endpoints"] = json!([hangs_up.url()]);
        providers[HOSPITAL]["maintenance"] = json!([{ "from": now, "until": now + 1.hour() }]);
    });
    let apis = sandbox.support_of(2).get(&format!("/v1/apis?org_code={BY_CI}")).send().success();
    assert_eq!(
        column(&apis["api_list"], "api_uri"),
        ["/v1/comms/member", "/v1/comms/mobile-bills"]
    );

    let status = |code| platform.get(&format!("/v1/status?org_code={code}")).send();
    wait_until("the health check has failed", || {
        status(BY_ID_TOKEN).success()["availability"] == "02"
    });
    assert_eq!(status(BY_CI).success()["availability"], "01");
    let hospital = status(HOSPITAL).success();
    assert!(hospital["availability"] == "03" && hospital["maintenance_end_dtime"].is_string());
    assert_eq!(status("NOBODY0001").outcome(), "403 40303");
}
