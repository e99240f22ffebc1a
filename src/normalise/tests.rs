use serde_json::{Value, json};

use super::*;
use crate::catalogue::Catalogue;
use crate::regime::finance;

static CATALOGUE: std::sync::LazyLock<Catalogue> =
    std::sync::LazyLock::new(finance::built_in_catalogue);

const TRANSACTIONS: &str = "/v1/bank/accounts/deposit/transactions";
const OK: &str = r#""rsp_code":"00000","rsp_msg":"성공""#;
const ROW: &str = r#""trans_dtime":"20240229101500","trans_type":"03","trans_class":"ATM","trans_amt":"10.10","balance_amt":"5""#;

fn run(path: &str, reply: &str, opt_ins: &[&str]) -> Result<Normalised, Flaw> {
    let opt_ins: Vec<String> = opt_ins.iter().map(ToString::to_string).collect();
    let is_consented = &mut |asset: &ListedAsset| asset.key() == "1" && asset.seqno().is_none();
    let api = CATALOGUE.route(path).unwrap().api;
    normalise(
        api,
        &CATALOGUE.codes,
        reply.as_bytes(),
        View { opt_ins: &opt_ins, is_consented, page: None },
        &mut Findings::default(),
    )
}

fn body(path: &str, reply: &str, opt_ins: &[&str]) -> String {
    match run(path, reply, opt_ins).unwrap() {
        Normalised::Data { body, .. } | Normalised::Unchanged { body } => {
            String::from_utf8(body).unwrap()
        }
        Normalised::Refused(code) => panic!("refused with {code}"),
    }
}

/// Two rows, so that the first row is far enough from the end of the input for the fast path.
fn with_row(row: &str) -> String {
    format!(r#"{{{OK},"trans_cnt":"2","trans_list":[{{{row}}},{{{ROW}}}]}}"#)
}

#[test]
fn a_standard_reply_is_left_as_it_is() {
    let reply = with_row(&format!(r#"{ROW},"trans_memo":"\"점심\" 값""#));
    assert_eq!(body(TRANSACTIONS, &reply, &["is_consent_trans_memo"]), reply);
}

#[test]
fn a_sensitive_field_is_left_out_wherever_it_stands() {
    let mut members: Vec<&str> = ROW.split(',').collect();
    members.reverse();
    for place in 0..=members.len() {
        let mut with_memo = members.clone();
        with_memo.insert(place, r#""trans_memo":"비밀""#);
        assert_eq!(
            body(TRANSACTIONS, &with_row(&with_memo.join(",")), &[]),
            with_row(&members.join(","))
        );
    }
}

#[test]
fn rows_are_mended_and_minimised() {
    for given in [
        ROW.replace(r#""10.10""#, "10.10"),
        ROW.replace(r#""ATM""#, r#"" ATM  ""#),
        ROW.replace(r#""ATM""#, r#""\u0041TM""#),
        ROW.replace(':', " : ").replace(',', " ,\n "),
        format!(r#""trans_no":null,"currency_code":"",{ROW},"paid_in_cnt":"  ""#),
        format!(r#""ssn":"x",{ROW},"extra":{{"a":[1,{{"b":"}}"}}]}}"#),
        format!(r#"{ROW},"trans_memo":"비밀""#),
        format!(r#""trans\u005fmemo":"비밀",{ROW}"#),
    ] {
        assert_eq!(body(TRANSACTIONS, &with_row(&given), &[]), with_row(ROW), "{given}");
    }
}

#[test]
fn long_numbers_keep_every_digit() {
    for number in
        ["9007199254740993", "123456789012345678901234567890", "1.234567890123456789012345"]
    {
        let found = body(TRANSACTIONS, &with_row(&format!(r#"{ROW},"trans_no":{number}"#)), &[]);
        assert_eq!(found, with_row(&format!(r#"{ROW},"trans_no":"{number}""#)));
    }
}

#[test]
fn the_count_is_the_lists_true_length() {
    let good = with_row(ROW);
    for count in [r#""trans_cnt":7,"#, r#""trans_cnt":"0","#, ""] {
        assert_eq!(body(TRANSACTIONS, &good.replace(r#""trans_cnt":"2","#, count), &[]), good);
    }
    let empty = format!(r#"{{{OK},"trans_cnt":"0","trans_list":[]}}"#);
    for rest in [r#""trans_list":[ ]"#, r#""trans_cnt":0"#, r#""trans_list":null,"trans_cnt":"0""#]
    {
        assert_eq!(body(TRANSACTIONS, &format!("{{{OK},{rest}}}"), &[]), empty, "{rest}");
    }
}

#[test]
fn nested_lists_are_counted_and_empty_optional_ones_left_out() {
    let row = |list: Value| json!({"trans_dtime": "20240101", "loan_paid_amt": 1, "int_paid_amt": 2, "int_cnt": 9, "int_list": list});
    let mut rows = [row(json!([{"int_rate": 3.5}, {}])), row(json!([]))];
    rows[1]["int_cnt"] = 0.into();
    let reply = json!({"trans_list": rows, "rsp_msg": "성공", "rsp_code": "00000"}).to_string();
    let found: Value =
        serde_json::from_str(&body("/v1/insu/loans/transactions", &reply, &[])).unwrap();
    assert_eq!(found["trans_cnt"], "2");
    assert_eq!(found["trans_list"][0]["int_cnt"], "2");
    assert_eq!(found["trans_list"][0]["int_list"], json!([{"int_rate": "3.5"}, {}]));
    assert_eq!(found["trans_list"][1].as_object().unwrap().len(), 3);
}

#[test]
fn is_consent_comes_from_the_relay_alone() {
    let account = |number, claimed| json!({"account_num": number, "is_consent": claimed, "prod_name": "통장", "account_type": 1001, "account_status": "01"});
    let reply = json!({"rsp_code": "00000", "rsp_msg": "성공", "reg_date": "20200101", "next_page": "p2", "account_list": [account("1", false), account("2", true)]});
    let Ok(Normalised::Data { body, next_page }) =
        run("/v1/bank/accounts", &reply.to_string(), &[])
    else {
        panic!("no data");
    };
    let found: Value = serde_json::from_slice(&body).unwrap();
    assert_eq!(found["account_list"][0]["is_consent"], "true");
    assert_eq!(found["account_list"][1]["is_consent"], "false");
    assert_eq!(next_page.as_deref(), Some("p2"));
}

#[test]
fn replies_without_data_carry_none() {
    let unchanged =
        r#"{"rsp_code":"00001","rsp_msg":"x","search_timestamp":20240101000000,"reg_date":"?"}"#;
    assert_eq!(
        body("/v1/bank/accounts", unchanged, &[]),
        r#"{"rsp_code":"00001","rsp_msg":"성공 (UP_TO_DATE)","search_timestamp":"20240101000000"}"#
    );
    let refused = run(TRANSACTIONS, r#"{"trans_list":7,"rsp_code":40402}"#, &[]);
    assert_eq!(refused, Ok(Normalised::Refused("40402".try_into().unwrap())));
}

#[test]
fn a_flaw_names_the_field_and_never_the_value() {
    for (reply, expected) in [
        (
            with_row(&ROW.replace("10.10", "10.1234")),
            "trans_list[0].trans_amt is too long for F(18,3)",
        ),
        (
            with_row(&ROW.replace("0229", "0230")),
            "trans_list[0].trans_dtime is not a valid DTIME|DATE",
        ),
        (
            with_row(&ROW.replace("ATM", "")),
            "trans_list[0].trans_class is required but missing or empty",
        ),
        (
            with_row(&ROW.replace(r#""ATM""#, "[]")),
            "trans_list[0].trans_class is not a single value",
        ),
        (
            with_row(&format!(r#"{ROW},"balance_amt":"6""#)),
            "trans_list[0].balance_amt is given twice",
        ),
        (format!("{{{OK}}}"), "trans_list is required but missing or empty"),
        (
            format!(r#"{{{OK},"trans_cnt":"1"}}"#),
            "trans_list has no rows, but its count is above zero",
        ),
        (
            format!(r#"{{{OK},"trans_list":[],"trans_cnt":2.0}}"#),
            "trans_list has no rows, but its count is above zero",
        ),
        (format!(r#"{{{OK},"trans_list":{{}}}}"#), "trans_list is not a list"),
        (format!(r#"{{{OK},"trans_list":[1]}}"#), "trans_list[0] is not an object"),
        (format!(r#"{{{OK},"rsp_code":"40402"}}"#), "rsp_code is given twice"),
        (r#"{"rsp_code":"E1234"}"#.into(), "rsp_code is not a code of the standard"),
        ("<html>".into(), "the reply is not a JSON object"),
    ] {
        assert_eq!(run(TRANSACTIONS, &reply, &[]).unwrap_err().to_string(), expected);
    }
}

#[test]
fn deep_nesting_in_an_unknown_field_costs_no_stack() {
    let deep = format!(r#""deep":{}{},{ROW}"#, "[".repeat(200_000), "]".repeat(200_000));
    assert_eq!(body(TRANSACTIONS, &with_row(&deep), &[]), with_row(ROW));
}
