//! The refusals of an information API (첨부1), and what reaches the provider when a call is
//! allowed.

use serde_json::{Value, json};

use crate::harness::{
    BANK, Backend, Clock, Deposit, Request, Sandbox, TRANSACTIONS, day, rows, text,
};

const CARD: &str = "CARD000001";

#[test]
fn the_first_fault_of_a_call_decides_its_code() {
    type Fault<'a> = &'a dyn Fn(Request) -> Request;
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &["--assets", "1"]), Backend::start(rows));
    let others = sandbox.tokens(BANK, &["--recipient", "1"]).access;
    let at_card = sandbox.tokens(CARD, &[]).access;
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|_| {});
    let bearer = |call: Request, token| call.header("authorization", &format!("Bearer {token}"));

    // The faults accumulate. Each new fault fails an earlier check than the previous fault.
    let faults: [(Fault, &str); 12] = [
        (&|call| call.edited(&day(-7), &day(-400)), "400 40004"),
        (&|call| call.scheduled(), "403 40301"),
        (&|call| call.edited(r#""5""#, r#""501""#), "400 40001"),
        (&|call| call.edited(deposit.number(0), deposit.number(1)), "401 40105"),
        (&|call| call.edited("deposit", "loan"), "401 40104"),
        (&|call| bearer(call, &at_card), "401 40101"),
        (&|call| bearer(call, &others), "401 40103"),
        (&|call| call.edited(BANK, "NOBODY0001"), "403 40303"),
        (&|call| call.without("x-api-type"), "400 40002"),
        (&|call| call.edited("POST", "PUT"), "405 40501"),
        (&|call| call.edited("/v1/", "/v9/"), "400 40003"),
        (&|call| call.edited("/accounts", "/nothing"), "404 40401"),
    ];
    let mut call = deposit.call();
    for (fault, outcome) in faults {
        call = fault(call);
        let reply = call.send();
        assert_eq!(reply.outcome(), outcome);
        assert_eq!(reply.header("x-api-tran-id"), Some(&*call.tran_id()));
        assert_eq!(reply.header("content-type"), Some("application/json; charset=UTF-8"));
        assert!((1..=450).contains(&text(&reply.json()["rsp_msg"]).len()));
    }
    assert!(backend.received().is_empty());
}

#[test]
fn a_request_that_could_be_read_two_ways_is_refused_and_the_provider_gets_what_was_checked() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &["--assets", "3"]), Backend::start(rows));
    let (recipient, card) = (&deposit.recipient, sandbox.tokens(CARD, &[]).access);
    let card_call = |path: &str| {
        recipient
            .get(&format!("/v1/card/{path}?org_code={CARD}&limit=5&search_timestamp=0"))
            .token(&card)
    };
    let card_id = card_call("cards").send().data()["card_list"][0]["card_id"].take();
    let card_id = text(&card_id);
    sandbox.divert(BANK, &backend);
    sandbox.divert(CARD, &backend);
    sandbox.reconfigure(|_| {});

    let (call, with) = (|| deposit.call(), |changes: Value| deposit.call_with(&changes));
    let second = format!(r#"{{"\u0061ccount_num":"{}","#, deposit.number(3));
    let id = recipient.new_tran_id();
    let mut refused = vec![
        (call().without("x-api-tran-id"), "400 40002"),
        (call().also("x-api-tran-id", &id), "400 40002"),
        (call().header("x-api-tran-id", &id[..24]), "400 40002"),
        (call().header("x-api-tran-id", &id.replace("MT", "XT")), "400 40002"),
        (call().header("x-api-tran-id", &id.replace("MT", "Mt")), "400 40002"),
        (call().header("x-api-type", "manual"), "400 40002"),
        (call().also("x-api-type", "scheduled"), "400 40002"),
        (call().also("authorization", "Bearer x"), "400 40002"),
        (call().header("content-type", "text/plain"), "400 40002"),
        (call().without("authorization"), "401 40101"),
        (call().header("authorization", &deposit.tokens.access), "401 40101"),
        (call().edited("{", &second), "400 40001"),
        (call().edited("}", "}{}"), "400 40001"),
        (call().edited(" HTTP", "?account_num=1 HTTP"), "400 40001"),
        (with(json!({ "account_num": [deposit.number(0)] })), "400 40001"),
        (with(json!({ "account_num": null })), "400 40001"),
        (with(json!({ "limit": null })), "400 40001"),
        (with(json!({ "limit": "0" })), "400 40001"),
        (with(json!({ "to_date": "20210230" })), "400 40001"),
        (with(json!({ "to_date": day(-8) })), "400 40001"),
        (with(json!({ "next_page": "a\r\nb" })), "400 40001"),
        (with(json!({ "next_page": "a".repeat(1001) })), "400 40001"),
        (with(json!({ "seqno": "1" })), "401 40105"),
        (with(json!({ "account_num": deposit.number(2) })), "401 40105"),
        (with(json!({ "account_num": deposit.number(2), "seqno": "2" })), "401 40105"),
        (deposit.list().edited("?", "?limit=1&"), "400 40001"),
        (deposit.list().body("application/json", "{}"), "400 40001"),
        (card_call(&format!("cards/{card_id}")).edited("?", "?card_id=1&"), "400 40001"),
        (card_call("cards/ANOTHER"), "401 40105"),
        (sandbox.provider(BANK).post(TRANSACTIONS, &json!({})).token(&card), "401 40104"),
    ];
    for odd in
        ["//deposit", "/./deposit", "/loan/../deposit", "/%64eposit", "/deposit;x", "%2Fdeposit"]
    {
        refused.push((call().edited("/deposit", odd), "404 40401"));
    }
    for odd in ["/", "/../1", "%2F..%2F1", ";1", "%00", "."] {
        refused.push((card_call(&format!("cards/{card_id}{odd}")), "404 40401"));
    }
    for (call, outcome) in refused {
        assert_eq!(call.send().outcome(), outcome, "{}", String::from_utf8_lossy(&call.bytes()));
    }
    assert!(backend.received().is_empty());

    let changes =
        json!({ "account_num": deposit.number(2), "seqno": "1", "limit": 5, "user_id": "x" });
    let call = with(changes).header("x-user-ci", sandbox.ci(1)).header("cookie", "a=b");
    call.send().data();
    card_call(&format!("cards/{card_id}")).edited("?", "?user_id=x&").send();
    let [post, get] = &backend.received()[..] else { panic!("two calls were made") };
    let body = json!({
        "org_code": BANK, "account_num": deposit.number(2), "seqno": "1",
        "from_date": day(-7), "to_date": day(0), "limit": "5",
    });
    assert_eq!((post.target(), post.json()), (TRANSACTIONS, body));
    let mut headers: Vec<_> = post.headers.iter().map(|(name, _)| name).collect();
    headers.sort();
    let expected = [
        "accept",
        "content-length",
        "content-type",
        "host",
        "user-agent",
        "x-api-tran-id",
        "x-api-type",
        "x-consent-id",
        "x-recipient",
        "x-user-ci",
    ];
    assert_eq!(headers, expected);
    assert_eq!(post.header("x-user-ci"), Some(sandbox.ci(0)));
    assert_eq!(post.header("x-api-tran-id"), Some(&*call.tran_id()));
    assert_eq!(
        get.target(),
        format!("/v1/card/cards/{card_id}?org_code={CARD}&search_timestamp=0")
    );
}

#[test]
fn apis_lists_what_the_provider_serves_and_nothing_else_is_served() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    let apis = || deposit.recipient.bank_apis();
    let both = apis().send().data();
    assert_eq!([&both["version"], &both["min_version"]], ["v2", "v1"]);
    deposit.call().edited("/v1/", "/v2/").send().data();

    sandbox.reconfigure(|config| {
        config["providers"][BANK]["versions"] = json!(["v1"]);
        config["providers"][BANK]["apis"] = json!(["BA01", "BA04"]);
    });
    let mut listed = apis().send().data();
    listed["api_list"].as_array_mut().unwrap().sort_by_key(Value::to_string);
    let expected = json!({
        "rsp_code": "00000", "rsp_msg": "성공", "version": "v1", "api_cnt": "4",
        "api_list": [
            { "api_code": "BA01", "api_uri": "/accounts" },
            { "api_code": "BA04", "api_uri": "/accounts/deposit/transactions" },
            { "api_code": "CM01", "api_uri": "/apis" },
            { "api_code": "CM02", "api_uri": "/consents" },
        ],
    });
    assert_eq!(listed, expected);
    let other = sandbox.recipient(1);
    for (call, outcome) in [
        (deposit.call(), "200 00000"),
        (deposit.call().edited("/v1/", "/v2/"), "400 40003"),
        (deposit.call().edited("deposit", "loan"), "404 40401"),
        (deposit.list().edited("bank/accounts", "card/cards"), "404 40401"),
        (deposit.list().edited("GET", "POST"), "405 40501"),
        (apis().edited("GET", "POST"), "405 40501"),
        (apis().edited("/bank", "/card"), "404 40401"),
        (apis().edited(BANK, "NOBODY0001"), "403 40303"),
        (apis().edited("client_id", "x"), "400 40001"),
        (
            apis().edited(deposit.recipient.field("client_id"), other.field("client_id")),
            "401 40103",
        ),
    ] {
        assert_eq!(call.send().outcome(), outcome, "{}", String::from_utf8_lossy(&call.bytes()));
    }
}

#[test]
fn rate_limits_count_by_service_api_provider_and_hour() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    let (recipient, other) = (&deposit.recipient, sandbox.recipient(1));
    sandbox.edit("relay.toml", |config| {
        config["limits"]["rates"] = json!([
            { "per": ["service", "provider"], "api": "CM01", "hours": "0900:1800", "per_second": 1 },
            { "api": "BA01", "provider": BANK, "per_second": 1 },
        ]);
    });
    let clock = Clock::start(&mut sandbox, "2021-12-01T12:00");
    // The rate limit's bucket refills at one call per second, which bounds how many calls of a
    // burst pass.
    let throttles = |call: Request| {
        let started = std::time::Instant::now();
        let mut connection = recipient.connect().unwrap();
        let replies: Vec<_> = (0..20).map(|_| connection.send(&call).unwrap()).collect();
        let (passed, refused): (Vec<_>, Vec<_>) = replies.iter().partition(|r| r.status == 200);
        assert!(refused.iter().all(|r| r.outcome() == "429 42901" && r.retry_after() == 1));
        let most = 1 + started.elapsed().as_secs();
        assert!(refused.is_empty() || (1..=most).contains(&(passed.len() as u64)));
        !refused.is_empty()
    };
    assert!(throttles(recipient.bank_apis()));
    other.bank_apis().send().data();
    recipient.bank_apis().edited("/bank", "/card").edited(BANK, "CARD000001").send().data();
    assert!(throttles(deposit.list()));
    assert!(!throttles(deposit.list().edited("accounts", "consents")));
    clock.set("2021-12-01T18:00");
    assert!(!throttles(recipient.bank_apis()));
}
