use std::fs;

use serde_json::json;

use crate::harness::{Answer, BANK, Backend, Sandbox, relay_command, run};

#[test]
fn the_example_in_the_docs_is_served_listed_and_described() {
    let docs = include_str!("../../../docs/reference/catalogue.md");
    let example = docs.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let mut sandbox = Sandbox::start();
    let policies = sandbox.path("policies");
    fs::create_dir_all(policies.join("finance/apis")).unwrap();
    fs::write(policies.join("finance/apis/limits.toml"), example).unwrap();

    let (recipient, token) = (sandbox.recipient(0), sandbox.tokens(BANK, &[]).access);
    let list = recipient.get(&format!("/v1/bank/accounts?org_code={BANK}&limit=1")).token(&token);
    let account = list.send().data()["account_list"][0]["account_num"].clone();
    let ask = |account| {
        let body = json!({ "org_code": BANK, "account_num": account });
        recipient.post("/v3/bank/accounts/deposit/limits", &body).token(&token).send()
    };
    assert_ne!(ask(account.clone()).status, 200);

    let reply =
        json!({ "rsp_code": "00000", "rsp_msg": "성공", "daily_amt": 5_000_000, "branch": "x" });
    let backend = Backend::start(move |_| Answer::json(&reply));
    sandbox.reconfigure(|config| {
        config["policies_dir"] = json!(policies);
        config["providers"][BANK]["versions"] = json!(["v1", "v2", "v3"]);
        config["providers"][BANK]["data_endpoints"] = json!([backend.url()]);
    });
    assert_eq!(
        ask(account).data(),
        json!({ "rsp_code": "00000", "rsp_msg": "성공", "daily_amt": "5000000" })
    );
    ask("999".into()).expect(401, "40105");

    let target = format!("/bank/apis?org_code={BANK}&client_id={}", recipient.field("client_id"));
    let apis = recipient.get(&target).send().data();
    assert!(apis["version"] == "v3" && apis["api_list"].to_string().contains("BA90"));
    let document = run(relay_command().arg("openapi").arg("--policies").arg(policies));
    assert!(document.contains("/v3/bank/accounts/deposit/limits"));
}
