//! Two columns, a sign in another field, filters, and unusual documents, each by mapping.

use serde_json::{Value, json};

use super::a_flaw_costs_no_page_and_is_never_silent::normalise;

const LEDGER: &str = r#"
adapter = "json"
results = { "200" = "00000" }
[apis.BA04]
call = "POST /t"
request = [{ field = "account_num", at = "a" }, { field = "from_date", at = "f" }, { field = "to_date", at = "t" }]
reply = [{ field = "trans_list", at = "[]", rows = [
  { at = "state", drop = ["VOID"] },
  { field = "trans_dtime", at = "day" },
  { field = "trans_class", value = "ATM" },
  { field = "trans_amt", at = "in", either = true, sets = { trans_type = "03" } },
  { field = "trans_amt", at = "out", either = true, sets = { trans_type = "02" } },
  { field = "balance_amt", at = "left" },
  { sign_of = "balance_amt", at = "side", negative = ["D"], positive = ["C"] },
  { field = "trans_memo", at = "memo" },
] }]"#;

fn through(mapping: &str, options: &str, reply: &str) -> (Value, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, mapping).unwrap();
    let arguments =
        format!("--industry bank --api BA04 --mapping {}{options}", file.path().display());
    let (sent, said) = normalise(&arguments, reply);
    (sent, said.join("\n"))
}

#[test]
fn the_column_that_is_not_zero_counts_and_a_filtered_row_is_not_judged() {
    let rows = json!([
        { "day": "20260301", "in": 5000, "out": 0, "left": "9000", "side": "C" },
        { "state": "VOID", "day": "never", "in": 1, "out": 1 },
        { "day": "20260302", "in": "0E-8", "out": "9500.5", "left": "500.5", "side": "D" },
    ]);
    let (sent, said) = through(LEDGER, "", &rows.to_string());
    let values = |row: &Value| json!([row["trans_type"], row["trans_amt"], row["balance_amt"]]);
    let values: Value = sent["trans_list"].as_array().expect(&said).iter().map(values).collect();
    assert_eq!(values, json!([["03", "5000", "9000"], ["02", "9500.5", "-500.5"]]));
    assert!(said.contains("trans_list[1] was dropped by the mapping's filter"), "{said}");
    assert!(said.contains("trans_memo has an `at` in the mapping that matched nothing"), "{said}");
    assert_eq!(through(LEDGER, "", "[]").0["trans_cnt"], "0");

    let misspelt = json!([{ "day": "20260301", "IN": 5000, "out": 0, "left": "0" }]).to_string();
    assert!(through(LEDGER, "", &misspelt).1.contains("is 0 in one column, and lacks the other"));

    for (name, value, fault) in [
        ("out", json!(1), "trans_amt has an amount in two columns"),
        ("side", json!("X"), "neither `negative` nor `positive`"),
        ("left", json!("-9000"), "has a sign of its own"),
        ("memo", json!({ "a": 1 }), "trans_memo is not a single value"),
    ] {
        let mut rows = rows.clone();
        rows[0][name] = value;
        let (sent, said) = through(LEDGER, "", &rows.to_string());
        assert!(sent.is_null() && said.contains(fault), "{said}");
        let withheld = through(LEDGER, " --no-sensitive", &rows.to_string()).0;
        assert_eq!(withheld.is_null(), name != "memo");
    }
}

#[test]
fn a_mapping_that_could_change_an_amount_is_refused() {
    let mapping = format!("codes.money = {{ \"1\" = \"2\" }}{LEDGER}");
    for (right, wrong, complaint) in [
        (r#"at = "left""#, r#"at = "left", then = "right""#, "would join two numbers"),
        (r#"at = "left""#, r#"at = "left", codes = "money""#, "a table would change its value"),
        (
            r#"at = "left""#,
            r#"at = "left", absent = ["0"], default = "5""#,
            "one amount into another",
        ),
        (r#""out", either = true, sets = { trans_type = "02" }"#, r#""out""#, "filled twice"),
        (r#", sets = { trans_type = "02" }"#, "", "nothing fills the required trans_type"),
        (r#"trans_type = "02""#, r#"balance_amt = "2""#, "`sets` cannot give balance_amt"),
        (
            r#"at = "left""#,
            r#"at = "left", absent = ["5000"], default = "0""#,
            "one amount into another",
        ),
        (r#""trans_memo", at = "memo""#, r#""trans_type", at = "kind""#, "and by `sets`"),
        (r#"sign_of = "balance_amt""#, r#"sign_of = "trans_memo""#, "is not an amount"),
        (r#"at = "day""#, r#"at = "day", either = true"#, "only an amount"),
    ] {
        let (sent, said) = through(&mapping.replace(right, wrong), "", "[]");
        assert!(sent.is_null() && said.contains(complaint), "{complaint}: {said}");
    }
}

#[test]
fn elements_are_chosen_by_attribute() {
    let mapping = r#"
        adapter = "xml"
        results = { "0" = "00000" }
        [apis.BA04]
        call = "POST /t"
        request = [
          { field = "account_num", at = "Root/Col[@id='ACCT']" },
          { field = "from_date", at = "Root/Col[@id='FROM']" }, { field = "to_date", at = "Root/Col[@id='TO']" },
        ]
        reply = [
          { field = "rsp_code", at = "Root/Parameter[@id='ErrorCode']" },
          { field = "trans_list", at = "Root/Dataset[@id='ds:out']/Row", rows = [
            { field = "trans_dtime", at = "Col[@id='DAY']" }, { field = "trans_amt", at = "Col[@id='AMT']" },
            { field = "balance_amt", value = "0" }, { field = "trans_type", value = "03" },
            { field = "trans_class", value = "ATM" },
          ] },
        ]"#;
    let reply = "<Root><Parameter id='Msg'>ok</Parameter><Parameter id='ErrorCode'>0</Parameter>
        <Dataset id='in'><Row/></Dataset>
        <Dataset id='ds:out'><Row><Col id='AMT'>70</Col><Col id='DAY'>20260301</Col></Row></Dataset></Root>";
    let (sent, said) = through(mapping, "", reply);
    assert_eq!(
        (&sent["trans_cnt"], &sent["trans_list"][0]["trans_amt"], &*said),
        (&json!("1"), &json!("70"), "")
    );
    assert!(
        through(mapping, "", &reply.replace("'DAY'", "'AMT'"))
            .1
            .contains("trans_amt is given twice")
    );
}
