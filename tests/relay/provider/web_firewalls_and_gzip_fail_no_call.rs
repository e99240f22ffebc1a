//! The headers that web firewalls demand, and replies that arrive compressed.

use serde_json::json;

use crate::harness::{BANK, Deposit, Node, Sandbox};

#[test]
fn a_request_names_the_relay_and_a_gzip_reply_is_read_up_to_the_limit() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    let [gzip, brotli] = ["gzip", "br"].map(|coding| Node::start(json!({ "coding": coding })));
    let settings = json!({
        "data_endpoints": [gzip.url("http")], "max_reply_bytes": 100_000,
        "breaker": { "failures": 1, "open_for": "1h" },
    });
    sandbox.set_provider(BANK, &settings);
    let padded = |blanks: &str| deposit.call_with(&json!({ "next_page": blanks })).send();
    padded("100000").expect(500, "50007");
    sandbox.wait_for_log("larger than 100000 bytes");
    assert_eq!(padded("90000").data()["trans_list"][0]["trans_memo"], deposit.number(0));
    let headers = &gzip.events("request")[0]["headers"];
    assert_eq!(headers["user-agent"], concat!("mydata-relay/", env!("CARGO_PKG_VERSION")));
    assert_eq!(headers["accept"], "*/*");

    sandbox.set_provider(BANK, &json!({ "data_endpoints": [brotli.url("http")] }));
    deposit.call().send().expect(500, "50007");
    sandbox.wait_for_log("Content-Encoding is `br`");
}
