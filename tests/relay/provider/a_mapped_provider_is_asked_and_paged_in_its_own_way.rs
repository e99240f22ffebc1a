use std::fs;

use serde_json::{Value, json};

use crate::harness::{Answer, Backend, Message, Sandbox, day, text};

const BANK: &str = "BANK000002";
const TELECOM: &str = "TELECOM001";
const TRANSACTIONS: &str = "/v1/bank/accounts/deposit/transactions";

fn with(mut body: Value, name: &str, value: impl Into<Value>) -> Value {
    body[name] = value.into();
    body
}

/// The rows of `list` on every page, and the size of each page.
fn pages(list: &str, ask: impl Fn(&str) -> Value) -> (Vec<Value>, Vec<usize>) {
    let (mut rows, mut sizes, mut next_page) = (Vec::new(), Vec::new(), String::new());
    loop {
        let page = ask(&next_page);
        sizes.push(page[list].as_array().unwrap().len());
        rows.extend(page[list].as_array().unwrap().clone());
        let Some(next) = page["next_page"].as_str() else { return (rows, sizes) };
        assert!(next.bytes().all(|byte| byte.is_ascii_alphanumeric()) && sizes.len() < 50);
        next.clone_into(&mut next_page);
    }
}

#[test]
fn a_next_page_continues_only_the_request_that_it_came_with() {
    let mut sandbox = Sandbox::start();
    let (recipient, token) = (sandbox.recipient(0), sandbox.tokens(BANK, &["--scheduled"]).access);
    let list = recipient.get(&format!("/v1/bank/accounts?org_code={BANK}&limit=500"));
    let accounts = list.token(&token).send().data()["account_list"].clone();
    let body = json!({
        "org_code": BANK, "account_num": accounts[1]["account_num"],
        "from_date": day(-30), "to_date": day(-1), "limit": "3",
    });
    let ask = |body: &Value| recipient.post(TRANSACTIONS, body).token(&token);
    let whole = ask(&with(body.clone(), "limit", "500")).send().data();
    let (rows, sizes) = pages("trans_list", |next_page| {
        ask(&with(body.clone(), "next_page", next_page))
            .header("x-api-type", "scheduled")
            .send()
            .data()
    });
    assert!(sizes.len() > 1 && whole["trans_list"] == json!(rows));

    let sealed = text(&ask(&body).send().data()["next_page"]).to_owned();
    let next = with(body, "next_page", &*sealed);
    sandbox.reconfigure(|_| {});
    assert_eq!(ask(&next).send().data()["trans_list"][0], rows[3]);
    let flipped = format!("{}{}", &sealed[..sealed.len() - 1], u8::from(sealed.ends_with('0')));
    for moved in [
        ask(&with(next.clone(), "next_page", "row3")),
        ask(&with(next.clone(), "next_page", flipped)),
        ask(&with(next.clone(), "account_num", accounts[0]["account_num"].clone())),
        ask(&with(next.clone(), "from_date", day(-31))),
        recipient.post("/v1/bank/accounts/loan/transactions", &next).token(&token),
    ] {
        assert!(text(&moved.send().expect(400, "40001")["rsp_msg"]).contains("next_page"));
    }
    let renewed = sandbox.tokens(BANK, &[]).access;
    ask(&next).token(&renewed).send().expect(400, "40001");
}

#[test]
fn the_consent_page_reads_every_page_and_a_value_that_does_not_fit_is_refused() {
    let mut sandbox = Sandbox::start();
    let path = sandbox.path("mappings/BANK000002.toml");
    let mapping = fs::read_to_string(&path)
        .unwrap()
        .replace("\"limit\", width", "\"limit\", most = 2, width");
    let account = "{ field = \"account_num\", width = 20 }";
    let (before, after) = mapping.split_once("[apis.BA02]").unwrap();
    let narrow = after.replacen(account, &account.replace("20", "11"), 1);
    fs::write(&path, format!("{before}[apis.BA02]{narrow}")).unwrap();
    sandbox.reconfigure(|_| {});

    let (recipient, token) = (sandbox.recipient(0), sandbox.tokens(BANK, &[]).access);
    let (accounts, sizes) = pages("account_list", |next_page| {
        let target = format!("/v1/bank/accounts?org_code={BANK}&limit=500&next_page={next_page}");
        recipient.get(&target).token(&token).send().data()
    });
    assert_eq!(sizes, [2, 2, 2, 1]);
    assert!(accounts.iter().all(|account| account["is_consent"] == "true"));

    let body = json!({ "org_code": BANK, "account_num": accounts[0]["account_num"], "search_timestamp": "0" });
    let refusal = recipient.post("/v1/bank/accounts/deposit/basic", &body).token(&token).send();
    assert!(text(&refusal.expect(400, "40001")["rsp_msg"]).contains("account_num is too long"));
}

/// Three phone lines with five payments each, in EUC-KR.
fn telecom(request: &Message) -> Answer {
    let line = |n| json!({ "contract": format!("L/{n}"), "phone": { "masked": "010-****" }, "kind": "HOME", "state": "IN_USE" });
    let payment = |n| json!({ "day": "2026.02.28", "time": "09:05:00", "won": format!("{n},000"), "item": "똠얌 쿠폰" });
    let mut reply =
        json!({ "result": { "code": "SUCCESS" }, "lines": [line(1), line(2), line(3)] });
    if request.line.starts_with("POST") {
        let [page, size] = ["page", "size"].map(|name| request.json()[name].as_u64().unwrap());
        let payments: Vec<_> =
            ((page - 1) * size + 1..=(page * size).min(5)).map(payment).collect();
        reply["data"] = json!({ "total": 5, "payments": payments });
    }
    Answer::http(200, "", encoding_rs::EUC_KR.encode(&reply.to_string()).0)
}

#[test]
fn json_with_other_names_is_mapped_both_ways() {
    let (mut sandbox, backend) = (Sandbox::start(), Backend::start(telecom));
    let mapping = include_str!("../../../config/mappings/telecom-json.toml");
    let path = sandbox.path("telecom.toml");
    fs::write(&path, format!("encoding = \"euc-kr\"\n{mapping}")).unwrap();
    sandbox.reconfigure(|config| {
        let provider = &mut config["providers"][TELECOM];
        (provider["mapping_file"], provider["apis"]) = (json!(path), json!(["TC01", "TC04"]));
        provider["data_endpoints"] = json!([backend.url()]);
    });
    let (recipient, token) = (sandbox.recipient(0), sandbox.tokens(TELECOM, &[]).access);
    let (lines, sizes) = pages("telecom_list", |next_page| {
        let target =
            format!("/v1/telecom/telecoms?org_code={TELECOM}&limit=2&next_page={next_page}");
        recipient.get(&target).token(&token).send().data()
    });
    assert_eq!(sizes, [2, 1]);
    assert_eq!(
        lines[2],
        json!({ "mgmt_id": "L/3", "telecom_num": "010-****", "type": "02", "status": "01", "is_consent": "true" })
    );
    let ci = &sandbox.manifest["subjects"][0]["ci"];
    let query = backend.received()[0].target().replace("/lines?", "");
    assert_eq!(
        form_urlencoded::parse(query.as_bytes()).next().unwrap(),
        ("customer".into(), text(ci).into())
    );

    backend.script(telecom);
    let body = json!({ "org_code": TELECOM, "mgmt_id": "L/1", "from_date": day(-9), "to_date": day(0), "limit": "2" });
    let ask = |body: &Value| {
        recipient.post("/v1/telecom/telecoms/paid-transactions", body).token(&token).send()
    };
    // A page number must keep its meaning although the recipient changes its limit.
    let (payments, sizes) = pages("trans_list", |next_page| {
        let limit = if next_page.is_empty() { "2" } else { "4" };
        ask(&with(with(body.clone(), "limit", limit), "next_page", next_page)).data()
    });
    assert_eq!(sizes, [2, 2, 1]);
    assert_eq!(
        payments[4],
        json!({ "trans_date": "20260228090500", "trans_amt": "5000", "trans_title": "똠얌 쿠폰" })
    );
    let dotted = |day: String| format!("{}.{}.{}", &day[..4], &day[4..6], &day[6..]);
    let second = &backend.received()[1];
    assert_eq!(second.target(), "/lines/L%2F1/payments");
    assert_eq!(
        second.json(),
        json!({ "customer": ci, "period": { "from": dotted(day(-9)), "to": dotted(day(0)) }, "size": 2, "page": 2 })
    );

    for (status, reply, code) in [
        (200, r#"{"result":{"code":"NO_DATA"}}"#, "00000"),
        (404, r#"{"result":{"code":"NO_LINE"}}"#, "40402"),
        (200, r#"{"result":{"code":"ODD"}}"#, "50002"),
        (502, "<html>", "50005"),
        (200, r#"{"result":{"code":"SUCCESS"},"data":{"total":5,"payments":[]}}"#, "50007"),
        (200, r#"{"result":{"code":"SUCCESS"},"data":{"total":0,"renamed":[{}]}}"#, "50007"),
    ] {
        backend.script(move |_| Answer::http(status, "", reply));
        assert_eq!(ask(&body).code(), code, "{reply}");
    }
}
