//! The relay's own calls to the all-sector platform: its lists, and the weekly statistics.

use jiff::ToSpan;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::portal::{compact, entry, sunday};
use crate::harness::sector::BY_CI;
use crate::harness::{Sandbox, wait_until};

fn credential<'a>(lists: &'a mut Value, client_id: &str) -> &'a mut Value {
    let mut all = lists["credentials"].as_array_mut().unwrap().iter_mut();
    all.find(|it| it["client_id"] == client_id).unwrap()
}

#[test]
fn api_groups_addresses_and_deletions_take_effect_and_half_a_list_does_not() {
    let sandbox = Sandbox::all_sector();
    let (calls, tokens) = (sandbox.calls(0, BY_CI), sandbox.tokens(BY_CI, &[]));
    let (id, outcome) =
        (calls.credential("client_id"), || calls.contracts(&tokens.access).send().outcome());
    sandbox.sync(|lists| credential(lists, id)["scope_list"] = json!(["comms.mobile-join"]));
    assert_eq!(outcome(), "401 40104");

    sandbox.edit_portal(|lists| credential(lists, id)["scope_list"] = json!(["comms.member"]));
    sandbox.portal_faults(&["later_pages_down"]);
    assert!(sandbox.refused(&["registry", "sync"]).contains("50001"));
    assert_eq!(outcome(), "401 40104");
    sandbox.sync(|lists| lists["faults"] = json!([]));
    assert_eq!(outcome(), "200 20001");

    sandbox.edit_portal(|lists| {
        entry(&mut lists["orgs"], "RECIP00002")["rcv_type"] = "09".into();
        credential(lists, "planpick-comms00001")["snd_org_code"].take();
        entry(&mut lists["orgs"], "RECIP00001")["ip_list"] = json!(["192.0.2.1"]);
    });
    let output = sandbox.command(&["registry", "sync"]).output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(
        said.contains("rcv_type is not a known code") && said.contains("snd_org_code is missing"),
        "{said}"
    );
    assert_eq!(outcome(), "401 40102");
    sandbox.tokens(BY_CI, &["--recipient", "1", "--scheduled"]);

    sandbox.edit_portal(|lists| {
        entry(&mut lists["orgs"], "RECIP00001")["ip_list"] = json!(["127.0.0.1"]);
        lists["credentials"].as_array_mut().unwrap().retain(|it| it["client_id"] != id);
    });
    sandbox.command(&["registry", "sync"]).output().unwrap();
    assert_eq!(outcome(), "401 40101");
    assert_eq!(sandbox.portal_calls("전송지원-001").len(), 1);

    sandbox.edit("relay.toml", |it| drop(it["portal"].as_object_mut().unwrap().remove("org_code")));
    assert!(sandbox.refused(&["check"]).contains("`portal.org_code`"));
}

#[test]
fn a_weeks_calls_reach_the_platform_on_monday_by_service_and_api() {
    let mut sandbox = Sandbox::all_sector();
    let (calls, tokens) = (sandbox.calls(0, BY_CI), sandbox.tokens(BY_CI, &["--scheduled"]));
    calls.contracts(&tokens.access).send().success();
    calls.contracts("forged").send().expect(401, "40101");
    calls.ask(&tokens.access, "member", &json!({})).send().expect(400, "40002");
    calls.contracts(&tokens.access).header("x-api-type", "scheduled").send().success();
    sandbox.support_of(0).get(&format!("/v1/apis?org_code={BY_CI}")).send().success();

    let week = sunday(0);
    sandbox.set_relay_clock(week + 1.day(), 1, 0);
    sandbox.restart_on_relay_clock(Signal::KILL);
    wait_until("both reports of five providers have come", || {
        sandbox.portal_calls("전송지원-005").len() == 10
    });
    let sent = sandbox.portal_calls("전송지원-005");
    assert!(sent.iter().all(|call| call["status"] == 200), "{sent:?}");
    let row = |api, succeeded, failed| json!({ "api_code": api, "success_cnt": succeeded, "fail_cnt": failed });
    for (kind, apis) in [
        ("1", json!([row("CM01", "1", "0")])),
        ("2", json!([row("CM01", "1", "2"), row("TR002", "1", "0")])),
    ] {
        let report = sandbox.statistics(BY_CI, week, kind);
        assert!(sent.iter().any(|call| call["request"] == report), "{report}");
        assert_eq!(report["inquiry_date"], compact(week));
        let [only] = &report["stat_list"].as_array().unwrap()[..] else { panic!("{report}") };
        assert_eq!((&only["service_cd"], &only["api_list"]), (&json!("SERVICE001"), &apis));
    }
}
