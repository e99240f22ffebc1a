//! What the relay corrects it also reports: in `normalise`, and in the metrics.

use std::fs;

use serde_json::{Value, json};

use crate::harness::saved::{EXAMPLES, korean, wide, xml_reply};
use crate::harness::{Answer, BANK, Backend, Browser, Deposit, Sandbox, relay_command, text};

const BA04: &str = "--industry bank --api BA04";

/// The standard reply, or null, and each line of standard error.
pub fn normalise(arguments: &str, reply: impl AsRef<[u8]>) -> (Value, Vec<String>) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, reply).unwrap();
    let mut command = relay_command();
    command.arg("normalise").args(arguments.split(' ')).arg(file.path()).current_dir(EXAMPLES);
    let output = command.output().unwrap();
    assert_eq!(output.status.success(), !output.stdout.is_empty());
    let said = String::from_utf8(output.stderr).unwrap().lines().map(str::to_owned).collect();
    (serde_json::from_slice(&output.stdout).unwrap_or_default(), said)
}

fn row(changes: &Value) -> Value {
    let mut row = json!({
        "trans_dtime": "20260314", "trans_type": "03", "trans_class": "ATM", "trans_amt": "1", "balance_amt": "9",
    });
    row.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    row
}

fn page(rows: &[Value]) -> Value {
    json!({ "rsp_code": "00000", "rsp_msg": "ok", "trans_cnt": rows.len().to_string(), "trans_list": rows })
}

/// Replaces the first `?` in `text` with `damage`.
fn damaged(text: &[u8], damage: &[u8]) -> Vec<u8> {
    let at = text.iter().position(|byte| *byte == b'?').unwrap();
    [&text[..at], damage, &text[at + 1..]].concat()
}

#[test]
fn a_broken_character_is_replaced_in_free_text_and_nowhere_else() {
    let with = |name: &str| page(&[row(&json!({})), row(&json!({ name: "선물?" }))]).to_string();
    let ways: [fn(&str) -> Vec<u8>; 4] = [
        |text| damaged(text.as_bytes(), br"\ud83c"),
        |text| damaged(text.as_bytes(), b"\xea\xb0"),
        |text| damaged(text.as_bytes(), b"\xff\xfe"),
        |text| {
            let (before, after) = text.split_once('?').unwrap();
            [wide(before, u16::to_le_bytes), vec![0x3c, 0xd8], wide(after, u16::to_le_bytes)]
                .concat()
        },
    ];
    for damage in ways {
        let (reply, said) = normalise(BA04, damage(&with("trans_memo")));
        assert_eq!(reply["trans_list"][1]["trans_memo"], "선물\u{fffd}");
        assert!(
            said.len() == 1 && said[0].contains("trans_list[1].trans_memo has a character"),
            "{said:?}"
        );
        let (reply, said) =
            normalise(&format!("{BA04} --no-sensitive"), damage(&with("trans_memo")));
        assert_eq!((&reply["trans_cnt"], said), (&json!("2"), vec![]));
        assert_eq!(normalise(BA04, damage(&with("trans_no"))).0, Value::Null);
    }

    let xml = |old: &str, new: &str, damage: &[u8]| {
        let reply = damaged(&korean(&xml_reply("").replace(old, new)), damage);
        normalise("--industry capital --api CP01 --mapping capital-xml.toml", reply)
    };
    assert_eq!(xml("대출", "?", b"&#xD83C;&#57217;").0["account_list"][0]["prod_name"], "할부 🎁");
    for damage in [&b"\xb0"[..], b"\xff", b"&#xD83C;"] {
        let (reply, said) = xml("대출", "대?", damage);
        assert_eq!(reply["account_list"][0]["prod_name"], "할부 대\u{fffd}");
        assert!(said.iter().any(|line| line.contains("prod_name has a character")), "{said:?}");
        assert_eq!(xml("710", "71?", damage).0, Value::Null);
    }
}

#[test]
fn normalise_lists_everything_in_one_run_and_nothing_for_a_clean_reply() {
    let clean = page(&[row(&json!({ "trans_memo": "-" }))]);
    assert_eq!(normalise(BA04, clean.to_string()), (clean, vec![]));

    let odd = json!({
        "currencyCode": "USD", "paid_in_cnt": "N/A", "trans_no": "null", "trans_type": "77",
        "trans_class": "가나다라마바", "trans_dtime": "2026-03-14",
    });
    let mut reply = page(&[row(&odd), row(&odd)]);
    reply["trans_cnt"] = "20".into();
    let (sent, said) = normalise(BA04, reply.to_string());
    assert_eq!(
        sent,
        page(&vec![row(&json!({ "trans_type": "77", "trans_class": "가나다라마" })); 2])
    );
    let expected = [
        "trans_dtime was rewritten",
        "trans_type is not in the standard's code table",
        "trans_class was cut",
        "currencyCode was dropped: the standard has no such field (2 times)",
        "paid_in_cnt was dropped",
        "trans_no was dropped",
        "trans_cnt was corrected",
    ];
    assert!(
        said.len() == expected.len()
            && said.iter().zip(expected).all(|(line, it)| line.contains(it)),
        "{said:#?}"
    );

    let bad = [
        json!({ "trans_amt": "N/A" }),
        json!({ "balance_amt": "1234567890123456", "trans_class": null }),
    ];
    let (sent, said) = normalise(BA04, page(&[row(&bad[0]), 7.into(), row(&bad[1])]).to_string());
    let faults: Vec<_> =
        said.iter().filter_map(|line| line.strip_prefix("fault: trans_list")).collect();
    let expected = [
        "[0].trans_amt is not a valid F(18,3)",
        "[1] is not an object",
        "[2].balance_amt is too long for F(18,3)",
        "[2].trans_class is required but missing or empty",
    ];
    assert_eq!((sent, faults), (Value::Null, expected.into()));
}

#[test]
fn in_service_findings_are_counted_and_only_a_harmless_value_is_ever_dropped() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(|_| Answer::HangUp));
    sandbox.divert(BANK, &backend);
    let ask = |changes: Value| {
        backend.script(move |_| Answer::json(&page(&[row(&changes)])));
        deposit.call().send()
    };
    let counted = |sandbox: &Sandbox, field: &str, kind: &str| {
        let labels = format!(r#"api="BA04",field="{field}",kind="{kind}",provider="{BANK}""#);
        sandbox.metric("reply_findings_total", &labels)
    };
    sandbox.reconfigure(|_| {});
    ask(json!({ "paid_in_cnt": "3회" })).expect(500, "50007");
    assert_eq!(counted(&sandbox, "trans_list.paid_in_cnt", "fault"), 1);

    sandbox.reconfigure(|config| config["providers"][BANK]["drop_invalid_values"] = true.into());
    assert_eq!(ask(json!({ "paid_in_cnt": "3회" })).data()["trans_list"], json!([row(&json!({}))]));
    assert_eq!(counted(&sandbox, "trans_list.paid_in_cnt", "invalid_value"), 1);
    for meaningful in [json!({ "currency_code": "DOLLAR" }), json!({ "trans_amt": "1,0" })] {
        ask(meaningful).expect(500, "50007");
    }

    ask(json!({ "currencyCode": "USD", "a1102345": 1, "김예시": 1 })).data();
    let count = |field| counted(&sandbox, field, "unknown_field");
    assert_eq!([count("trans_list.currencyCode"), count("(other)")], [1, 2]);
    ask((0..30).map(|number| (format!("extra{number}"), Value::from(1))).collect()).data();
    let metrics = sandbox.admin("/metrics").unwrap();
    assert_eq!((metrics.body.matches("unknown_field").count(), count("(other)")), (20, 14));
    sandbox.wait_for_log("trans_list.currencyCode was dropped");
    assert!(!sandbox.log().contains("1102345") && !sandbox.log().contains("김예시"));
}

#[test]
fn a_provider_that_ignores_limit_is_paged_by_the_relay_and_no_row_is_lost() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &["--scheduled"]);
    let backend = Backend::start(|request| {
        let (numbers, next_page) = match request.json()["next_page"].as_str() {
            None => (0..1100, "px2"),
            Some("px2") => (1100..1601, ""),
            Some(other) => panic!("the provider never gave {other}"),
        };
        let mut reply = json!({ "next_page": next_page });
        let rows: Vec<_> = numbers.map(|it| row(&json!({ "trans_no": it.to_string() }))).collect();
        reply.as_object_mut().unwrap().extend(page(&rows).as_object().unwrap().clone());
        Answer::json(&reply)
    });
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|_| {});
    let (mut numbers, mut sizes, mut next_page) = (Vec::new(), Vec::new(), Value::Null);
    while sizes.is_empty() || !next_page.is_null() {
        let call = deposit.call_with(&json!({ "limit": "500", "next_page": next_page }));
        let mut reply = call.scheduled().send().data();
        sizes.push(text(&reply["trans_cnt"]).to_owned());
        let rows = reply["trans_list"].as_array().unwrap().iter();
        numbers.extend(rows.map(|row| text(&row["trans_no"]).parse::<u32>().unwrap()));
        next_page = reply["next_page"].take();
    }
    assert!(
        sizes == ["500", "500", "100", "500", "1"] && numbers.into_iter().eq(0..1601),
        "{sizes:?}"
    );
}

#[test]
fn an_asset_under_no_scope_is_reported_to_the_operator_and_the_subject() {
    let mut sandbox = Sandbox::start();
    let backend = Backend::start(|_| {
        let account = json!({ "account_num": "1", "prod_name": "통장", "account_type": "9001", "account_status": "01" });
        Answer::data(json!({ "reg_date": "20200101", "account_list": [account] }))
    });
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|config| config["providers"][BANK]["apis"] = json!(["BA01", "BA04"]));
    let page = Browser::new(&sandbox)
        .consent_page(&sandbox.recipient(0).authorize(BANK, sandbox.ci(0), &[]), 0);
    assert!(page.body.contains("일부 상품을 불러오지 못했습니다"));
    sandbox.wait_for_log("account_list is an asset under no scope");
    assert_eq!(sandbox.metric("reply_findings_total", "asset_without_scope"), 1);
}
