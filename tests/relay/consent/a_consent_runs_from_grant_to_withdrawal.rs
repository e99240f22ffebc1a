use serde_json::json;

use crate::harness::{BANK, Sandbox, day, run, sandbox_command, text};

#[test]
fn the_demo_tells_its_story() {
    let story = run(sandbox_command().arg("demo"));
    for outcome in ["00000", "40105", "40103", "40101"] {
        assert!(story.contains(outcome), "{story}");
    }
}

#[test]
fn only_the_chosen_account_opens_and_only_until_withdrawal() {
    let mut sandbox = Sandbox::start();
    let (recipient, tokens) = (sandbox.recipient(0), sandbox.tokens(BANK, &["--assets", "1"]));
    let list = recipient
        .get(&format!("/v1/bank/accounts?org_code={BANK}&limit=500"))
        .token(&tokens.access);
    let accounts = list.send().data()["account_list"].clone();
    assert_eq!([0, 1].map(|n| text(&accounts[n]["is_consent"])), ["true", "false"]);

    let transactions = |n: usize| {
        let body = json!({
            "org_code": BANK, "account_num": accounts[n]["account_num"],
            "from_date": day(-30), "to_date": day(0), "limit": "5",
        });
        recipient.post("/v1/bank/accounts/deposit/transactions", &body).token(&tokens.access)
    };
    sandbox.reconfigure(|_| {});
    let allowed = transactions(0);
    assert_eq!(allowed.send().data()["trans_cnt"], "5");
    transactions(1).send().expect(401, "40105");
    recipient.oauth("/oauth/2.0/revoke", BANK, &[("token", &tokens.access)]).send().data();
    transactions(0).send().expect(401, "40101");

    let record = sandbox.record(&allowed.tran_id());
    assert_eq!(
        ["api_code", "rsp_code", "api_type"].map(|key| text(&record[key])),
        ["BA04", "00000", "user-refresh"]
    );
    let events: Vec<_> =
        sandbox.history().into_iter().filter(|record| record["kind"] != "call").collect();
    assert_eq!(
        events.iter().map(|event| text(&event["kind"])).collect::<Vec<_>>(),
        ["consent_granted", "consent_withdrawn"]
    );
    assert!(events.iter().all(|event| event["consent_id"] == record["consent_id"]));
}
