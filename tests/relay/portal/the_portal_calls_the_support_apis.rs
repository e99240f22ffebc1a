use jiff::{Timestamp, ToSpan};
use rustix::process::Signal;
use serde_json::json;

use crate::harness::portal::{compact, entry, sunday};
use crate::harness::{Answer, BANK, Backend, Sandbox, run, text, wait_until};

const STATUS: &str = "/mgmts/status?org_code=BANK000001";

#[test]
fn only_the_portal_gets_a_manage_token() {
    let sandbox = Sandbox::start();
    let portal = sandbox.portal();
    let request = portal.manage_token_request(&[]);
    let reply = request.send();
    assert_eq!(reply.header("x-api-tran-id"), Some(&*request.tran_id()));
    let mut body = reply.json();
    assert!(text(&body["access_token"].take()).len() <= 1500);
    assert_eq!(
        body,
        json!({ "token_type": "Bearer", "access_token": null, "expires_in": "86400", "scope": "manage" })
    );
    assert_eq!(sandbox.record(&request.tran_id())["api_code"], "MG101");

    let recipient = sandbox.recipient(0);
    for (change, error) in [
        (("client_secret", "wrong"), "invalid_client"),
        (("client_id", "nobody"), "invalid_client"),
        (("client_id", recipient.field("client_id")), "unauthorized_client"),
        (("grant_type", "password"), "unsupported_grant_type"),
        (("scope", "bank.list"), "invalid_scope"),
        (("scope", ""), "invalid_request"),
    ] {
        portal.manage_token_request(&[change]).send().expect(400, error);
    }
    let portals = ["client_id", "client_secret"].map(|name| (name, portal.field(name)));
    for changes in [&portals[..], &[]] {
        recipient.manage_token_request(changes).send().expect(400, "unauthorized_client");
    }
    portal.get("/mgmts/oauth/2.0/token").send().expect(405, "method_not_allowed");
}

#[test]
fn a_manage_token_opens_no_data_api_and_a_data_token_no_support_api() {
    let mut sandbox = Sandbox::start();
    let (portal, recipient) = (sandbox.portal(), sandbox.recipient(0));
    let (manage, data) = (portal.manage_token(), sandbox.tokens(BANK, &[]).access);
    let accounts = format!("/v1/bank/accounts?org_code={BANK}&limit=5");
    let bare = manage.trim_start_matches("Bearer ");
    portal.get(&accounts).token(bare).send().expect(401, "40104");
    recipient.get(&accounts).token(bare).send().expect(401, "40101");
    portal.get(STATUS).token(&data).send().expect(401, "40101");
    portal.get(STATUS).send().expect(401, "40101");
    for token in [bare, &data] {
        recipient.get(STATUS).token(token).send().expect(401, "40104");
    }

    // The token survives a restart. It becomes invalid when it expires, or when the credential
    // changes.
    let status = || portal.get(STATUS).header("authorization", &manage).send();
    sandbox.set_relay_clock(sunday(-1) - 1.day(), 12, 0);
    sandbox.restart_on_relay_clock(Signal::TERM);
    status().data();
    sandbox.set_relay_clock(sunday(1), 12, 0);
    status().expect(401, "40101");
    sandbox.edit("registry.toml", |file| {
        entry(&mut file["services"], "PORTAL0001")["client_secret_sha256"] = json!("0".repeat(64));
    });
    sandbox.reconfigure(|_| {});
    status().expect(401, "40101");
}

#[test]
fn the_status_is_the_providers_real_one() {
    let mut sandbox = Sandbox::start();
    let card = Backend::start(|_| Answer::http(503, "", ""));
    sandbox.reconfigure(|config| {
        let (providers, now) = (&mut config["providers"], Timestamp::now());
        providers["CARD000001"]["endpoints"] = json!([card.url()]);
        providers["CARD000001"]["health_interval"] = json!("50ms");
        providers["INSU000001"]["maintenance"] =
            json!([{ "from": now - 1.hour(), "until": now + 1.hour() }]);
    });
    run(&mut sandbox.command(&[
        "registry",
        "block",
        "--institution",
        "EFIN000001",
        "--reason",
        "x",
    ]));
    let portal = sandbox.portal();
    let token = portal.manage_token();
    let ask = |target: &str| portal.get(target).header("authorization", &token).send();
    let of = |code: &str| ask(&format!("/mgmts/status?org_code={code}"));

    for prefix in ["", "/v1", "/v2"] {
        let expected = json!({ "rsp_code": "00000", "rsp_msg": "성공", "availability": "01" });
        assert_eq!(ask(&format!("{prefix}{STATUS}")).data(), expected);
    }
    assert_eq!(of("INSU000001").data()["availability"], "03");
    assert_eq!(of("EFIN000001").data()["availability"], "99");
    wait_until("the card is down", || of("CARD000001").data()["availability"] == "02");
    card.script(|_| Answer::json(&json!({})));
    wait_until("the card is up", || of("CARD000001").data()["availability"] == "01");
    of("RECIP00001").expect(403, "40303");
    of("").expect(400, "40001");
    portal.request("POST", STATUS).header("authorization", &token).send().expect(405, "40501");
}

#[test]
fn a_resend_that_was_answered_is_made_even_after_a_crash() {
    let mut sandbox = Sandbox::start();
    let (portal, week) = (sandbox.portal(), compact(sunday(-1)));
    let token = portal.manage_token();
    let resend = |org_code: &str, org_type: &str, date: &str, kind: &str| {
        let query =
            format!("org_code={org_code}&org_type={org_type}&inquiry_date={date}&type={kind}");
        let request = portal.get(&format!("/v1/mgmts/req-statistics?{query}"));
        request.header("authorization", &token).send()
    };
    resend("RECIP00001", "03", &week, "0").expect(403, "40303");
    for (org_type, date, kind) in [
        ("01", &*week, "0"),
        ("03", &week, "3"),
        ("03", &compact(sunday(-1) - 1.day()), "0"),
        ("03", &compact(sunday(2)), "0"),
        ("03", "19990103", "0"),
    ] {
        resend(BANK, org_type, date, kind).expect(400, "40001");
    }

    sandbox.portal_faults(&["down"]);
    for kind in ["0", "0", "2"] {
        resend(BANK, "03", &week, kind).data();
    }
    resend("CARD000001", "03", &week, "1").data();
    sandbox.restart_on_relay_clock(Signal::KILL);
    sandbox.portal_faults(&[]);
    wait_until("all is sent", || run(&mut sandbox.command(&["outbox"])).contains("is empty"));
    let mut sent: Vec<_> = (sandbox.reports().iter())
        .map(|it| ["org_code", "inquiry_date", "type"].map(|key| text(&it[key])).join(" "))
        .collect();
    sent.sort();
    let expected = [(BANK, 1), (BANK, 2), ("CARD000001", 1)];
    assert_eq!(sent, expected.map(|(code, kind)| format!("{code} {week} {kind}")));
}
