//! 지원-005 counts failures by provider and service, however early a call is refused.

use serde_json::{Value, json};

use crate::harness::portal::sunday;
use crate::harness::{BANK, Sandbox, wait_until};

#[test]
fn a_token_or_a_client_id_tells_one_service_of_a_recipient_from_another() {
    let mut sandbox = Sandbox::start();
    let recipient = sandbox.recipient(0);
    sandbox.edit("registry.toml", |registry| {
        registry["services"].as_array_mut().unwrap().push(json!({
            "org_code": recipient.field("org_code"), "client_id": "second", "name": "second",
            "client_secret_sha256": "00".repeat(32), "redirect_uris": ["https://second.example/"],
        }));
    });
    sandbox.reconfigure(|config| config["tokens"] = json!({ "access_lifetime": "1s" }));
    let (own, others) = (sandbox.tokens(BANK, &[]), sandbox.tokens(BANK, &["--recipient", "1"]));
    let call = || sandbox.list_accounts(&own);
    wait_until("the token has expired", || call().send().status == 401);

    let placed = json!([BANK, recipient.field("client_id")]);
    let cases = [
        (call(), &placed),
        (call().without("x-api-type"), &placed),
        (call().edited("org_code=", "x="), &placed),
        (call().edited("GET", "DELETE"), &placed),
        (call().scheduled().without("x-api-tran-id"), &placed),
        (recipient.redeem(BANK, "x").without("x-api-tran-id"), &placed),
        (call().token("useless"), &json!([BANK, null])),
        (call().token(&others.access), &json!([BANK, null])),
        (call().edited(BANK, "NOBODY0001"), &json!([null, null])),
    ];
    let before = sandbox.history().len();
    assert!(cases.iter().all(|(call, _)| call.send().status >= 400));
    let history = sandbox.history().into_iter().skip(before);
    let records = history.filter(|record| record["kind"] == "call");
    let found: Vec<Value> = records.map(|it| json!([it["provider"], it["client_id"]])).collect();
    assert_eq!(json!(found), json!(cases.map(|(_, expected)| expected)));

    let scheduled = [0, 1].map(|weeks| sandbox.statistics(BANK, sunday(weeks), "1"));
    assert_eq!(json!(scheduled).to_string().matches(r#""fail_api_cnt":"1""#).count(), 1);
}
