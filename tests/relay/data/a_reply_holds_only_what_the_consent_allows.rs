//! How the relay changes a provider's reply before the recipient gets it.

use serde_json::{Value, json};

use crate::harness::{Answer, BANK, Backend, Browser, Deposit, Request, Sandbox, day, text};

const EFIN: &str = "EFIN000001";

#[test]
fn replies_are_standardised_and_faults_get_the_relays_own_codes() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(|_| Answer::HangUp));
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|config| config["providers"][BANK]["max_reply_bytes"] = 2000.into());
    let through = |status, headers: &'static str, body: &str| {
        let body = body.to_owned();
        backend.script(move |_| Answer::http(status, headers, &body));
        deposit.call().send()
    };

    let sloppy = r#"{"trans_cnt": 9, "user": "someone", "next_page": null, "rsp_code": "00000",
        "rsp_msg": "성공", "trans_list": [{"trans_dtime": 20211201, "trans_no": "", "trans_type": "03", "pin": "1234",
        "trans_class": "입금", "trans_amt": 999999999999999.999, "balance_amt": -10.10}]}"#;
    let reply = through(200, "set-cookie: a=b\r\n", sloppy);
    let row = json!({
        "trans_dtime": "20211201", "trans_type": "03", "trans_class": "입금",
        "trans_amt": "999999999999999.999", "balance_amt": "-10.10",
    });
    let expected =
        json!({ "rsp_code": "00000", "rsp_msg": "성공", "trans_cnt": "1", "trans_list": [row] });
    assert_eq!((reply.data(), reply.header("set-cookie")), (expected, None));

    let error = |code| format!(r#"{{"rsp_code": "{code}", "rsp_msg": "at host db7"}}"#);
    let another = "x-api-tran-id: RECIP00001M00000000000000\r\n";
    for (status, headers, body, outcome) in [
        (404, "", error("40402"), "404 40402"),
        (200, "", error("40305"), "403 40305"),
        (429, "", error("42901"), "429 42901"),
        (500, "", error("50008"), "500 50008"),
        (200, "", error("12345"), "500 50007"),
        (200, "", sloppy.replace("-10.10", r#""db7""#), "500 50007"),
        (200, "", sloppy.replace("trans_class", "x"), "500 50007"),
        (200, "", sloppy.replace("}]}", "}"), "500 50007"),
        (200, "", format!("{sloppy}{}", " ".repeat(2000)), "500 50007"),
        (200, another, sloppy.to_owned(), "500 50007"),
        (302, "location: /elsewhere\r\n", String::new(), "500 50007"),
        (502, "", "<html>db7</html>".to_owned(), "500 50005"),
        (500, "", sloppy.to_owned(), "500 50005"),
    ] {
        let reply = through(status, headers, &body);
        assert_eq!(reply.outcome(), outcome, "{status} {body}");
        assert!(reply.json().as_object().unwrap().len() == 2 && !reply.body.contains("db7"));
    }
    sandbox.wait_for_log("HTTP 500");
    assert!(sandbox.log().contains("trans_list[0].balance_amt") && !sandbox.log().contains("db7"));
}

#[test]
fn is_consent_is_the_relays_word_and_unchanged_never_hides_a_new_consent() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &["--assets", "1"]);
    let mut accounts = deposit.accounts.clone();
    (accounts[0]["is_consent"], accounts[1]["is_consent"]) = (false.into(), "true".into());
    let backend = Backend::start(move |request| {
        let is_first = request.target().contains("search_timestamp=0");
        Answer::json(&json!({
            "rsp_code": if is_first { "00000" } else { "00001" }, "search_timestamp": "20211201120000",
            "rsp_msg": "성공", "reg_date": "20200101", "account_list": accounts,
        }))
    });
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|_| {});
    let since =
        |time: &str| deposit.list().edited("?", &format!("?search_timestamp={time}&")).send();

    assert_eq!(since("0").data()["account_list"], deposit.accounts);
    assert_eq!(since(&format!("{}000000", day(-1))).data()["account_list"], deposit.accounts);
    let unchanged = json!({
        "rsp_code": "00001", "rsp_msg": "성공 (UP_TO_DATE)", "search_timestamp": "20211201120000",
    });
    assert_eq!(since(&format!("{}235959", day(0))).expect(200, "00001"), unchanged);
}

#[test]
fn each_opt_in_opens_its_own_fields_and_no_others() {
    let opt_ins = [
        ("is_consent_trans_memo", &["trans_memo"][..]),
        ("is_consent_merchant_name_regno", &["merchant_name", "merchant_regno"]),
        ("is_consent_trans_category", &["trans_category"]),
    ];
    let payment = json!({
        "trans_type": "5101", "trans_num": "1", "trans_dtime": "20211201", "trans_amt": "1",
        "trans_title": "책", "pay_method": "01", "trans_memo": "선물", "trans_category": "01",
        "merchant_name": "서점", "merchant_regno": "000-00-00000",
    });
    let mut sandbox = Sandbox::start();
    let sent = payment.clone();
    let backend = Backend::start(move |_| {
        let account =
            json!({ "sub_key": "K", "account_id": "id", "reg_date": "20200101", "is_pay": true });
        Answer::data(json!({ "account_list": [account], "trans_list": [sent] }))
    });
    sandbox.divert(EFIN, &backend);
    sandbox.reconfigure(|_| {});
    let (recipient, mut browser) = (sandbox.recipient(0), Browser::new(&sandbox));
    let body = json!({ "org_code": EFIN, "sub_key": "K", "from_date": day(-7), "to_date": day(0), "limit": "5" });

    for (given, _) in opt_ins {
        let code =
            browser.code(&recipient.authorize(EFIN, sandbox.ci(0), &[]), &[("opt_in", given)]);
        let tokens = recipient.redeem(EFIN, &code).send().json();
        let ask = |call: Request| call.token(text(&tokens["access_token"])).send().data();
        let terms = ask(recipient.get(&format!("/v1/efin/consents?org_code={EFIN}")));
        let mut expected = payment.as_object().unwrap().clone();
        for (name, fields) in opt_ins {
            assert_eq!(terms[name], (name == given).to_string());
            expected.retain(|field, _| name == given || !fields.contains(&&**field));
        }
        let reply = ask(recipient.post("/v1/efin/paid/transactions", &body));
        assert_eq!(reply["trans_list"][0], Value::Object(expected), "{given}");
    }
}
