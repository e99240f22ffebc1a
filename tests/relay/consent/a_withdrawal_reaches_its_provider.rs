use rustix::process::Signal;
use serde_json::json;

use crate::harness::portal::sunday;
use crate::harness::{Answer, BANK, Backend, Sandbox, Tokens, run, text, wait_until};

/// Returns the call's transaction id.
fn revoke(sandbox: &Sandbox, provider: &str, tokens: &Tokens) -> String {
    let request =
        sandbox.recipient(0).oauth("/oauth/2.0/revoke", provider, &[("token", &tokens.access)]);
    request.send().data();
    request.tran_id()
}

#[test]
fn the_notice_names_the_consent_and_a_replacement_sends_none() {
    let sandbox = Sandbox::start();
    sandbox.tokens(BANK, &[]);
    let record = sandbox.record(&revoke(&sandbox, BANK, &sandbox.tokens(BANK, &[])));
    wait_until("it is sent", || run(&mut sandbox.command(&["outbox"])).contains("is empty"));

    let mut notices = sandbox.json_lines("notices.jsonl");
    let withdrawn_at = notices[0]["withdrawn_at"].take();
    assert_eq!(text(&withdrawn_at)[..19], text(&record["time"])[..19]);
    let (recipient, ci) = (sandbox.recipient(0), &sandbox.manifest["subjects"][0]["ci"]);
    let expected = json!({
        "org_code": BANK, "consent_id": record["consent_id"], "ci": ci,
        "recipient": recipient.field("org_code"), "client_id": recipient.field("client_id"),
        "withdrawn_at": null, "reason": "revoked_by_recipient",
    });
    assert_eq!(notices, [expected]);
    assert!(!sandbox.log().contains(text(ci)));
}

#[test]
fn a_provider_that_is_down_gets_its_notice_later_and_holds_up_no_other() {
    let mut sandbox = Sandbox::start();
    let tokens = [BANK, "CARD000001"].map(|provider| sandbox.tokens(provider, &[]));
    let bank = Backend::start(|_| Answer::http(503, "", ""));
    sandbox.reconfigure(|config| {
        config["providers"][BANK]["endpoints"] = json!([bank.url()]);
        config["providers"][BANK]["health_interval"] = json!("0s");
    });
    let record = sandbox.record(&revoke(&sandbox, BANK, &tokens[0]));
    revoke(&sandbox, "CARD000001", &tokens[1]);
    wait_until("the card has its notice", || sandbox.json_lines("notices.jsonl").len() == 1);
    wait_until("the bank is tried again", || bank.received().len() >= 2);

    sandbox.stop_relay(Signal::KILL);
    let waiting = run(&mut sandbox.command(&["outbox"]));
    assert!(
        waiting.starts_with("BANK000001   1 waiting") && waiting.contains("HTTP 503"),
        "{waiting}"
    );
    bank.script(|_| Answer::json(&json!({})));
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    wait_until("it is sent", || run(&mut sandbox.command(&["outbox"])).contains("is empty"));
    let [notice] = &bank.received()[..] else { panic!("{:?}", bank.received()) };
    assert_eq!(notice.target(), "/link/v1/withdrawal");
    assert_eq!(notice.json()["consent_id"], record["consent_id"]);
}

#[test]
fn notices_that_hang_do_not_shut_out_data_calls() {
    let mut sandbox = Sandbox::start();
    let tokens = ["0", "1"].map(|subject| sandbox.tokens(BANK, &["--subject", subject]));
    let bank = Backend::start(|request| match request.target() {
        "/link/v1/withdrawal" => Answer::Bytes(Vec::new()),
        _ => Answer::http(404, "", r#"{"rsp_code":"40403","rsp_msg":"-"}"#),
    });
    sandbox.reconfigure(|config| {
        let provider = &mut config["providers"][BANK];
        (provider["endpoints"], provider["timeout"]) = (json!([bank.url()]), json!("1s"));
        provider["breaker"] = json!({ "failures": 1, "open_for": "1h" });
    });
    revoke(&sandbox, BANK, &tokens[0]);
    wait_until("a notice has timed out", || {
        sandbox.metric("outbox_deliveries_total", "failed") > 0
    });
    let list = sandbox.recipient(0).get(&format!("/v1/bank/accounts?org_code={BANK}&limit=5"));
    list.token(&tokens[1].access).send().expect(404, "40403");
}

#[test]
fn a_blocked_provider_gets_its_notice_only_once_the_block_is_lifted() {
    let mut sandbox = Sandbox::start();
    let (tokens, bank) = (sandbox.tokens(BANK, &[]), Backend::start(|_| Answer::http(503, "", "")));
    sandbox.reconfigure(|config| {
        config["providers"][BANK]["endpoints"] = json!([bank.url()]);
        config["providers"][BANK]["health_interval"] = json!("0s");
    });
    revoke(&sandbox, BANK, &tokens);
    run(&mut sandbox.command(&["registry", "block", "--institution", BANK, "--reason", "breach"]));
    let outbox = || run(&mut sandbox.command(&["outbox"]));
    wait_until("the notice is held", || outbox().contains("blocked"));
    bank.script(|_| Answer::json(&json!({})));
    run(&mut sandbox.command(&["registry", "unblock", "--institution", BANK]));
    wait_until("it is sent", || outbox().contains("is empty"));
    assert_eq!(bank.received().len(), 1);
}

#[test]
fn an_operators_withdrawal_is_told_too_but_is_not_counted_as_the_subjects() {
    let sandbox = Sandbox::start();
    sandbox.tokens(BANK, &[]);
    let granted = sandbox.history().into_iter().find(|it| it["kind"] == "consent_granted").unwrap();
    run(&mut sandbox.command(&[
        "consent",
        "revoke",
        text(&granted["consent_id"]),
        "--reason",
        "민원",
    ]));
    wait_until("it is sent", || !sandbox.json_lines("notices.jsonl").is_empty());
    assert_eq!(sandbox.json_lines("notices.jsonl")[0]["consent_id"], granted["consent_id"]);
    let report = sandbox.statistics(BANK, sunday(0), "2").to_string();
    assert!(
        report.contains(r#""consent_new":"1","consent_revoke":"0","consent_own":"0""#),
        "{report}"
    );
}
