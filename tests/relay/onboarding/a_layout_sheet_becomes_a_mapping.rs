//! `mapping draft` reads sheets as people keep them, checks them, and marks what it does not know.

use std::fs;

use serde_json::{Value, json};

use super::customers::test_command;
use super::sheets::{ACCOUNTS, HEADER, TRANSACTIONS, cells, draft, packed, workbook};
use crate::harness::saved::{IN_UNICODE, assert_refused, korean, with_file};
use crate::harness::{Sandbox, run};

const BANK: &str = "--industry bank";
const BA04: &str = "--industry bank --api BA04";

fn whole() -> String {
    [HEADER, ACCOUNTS, TRANSACTIONS].concat()
}

fn parsed(draft: &str) -> Value {
    toml::from_str(draft).unwrap()
}

fn marks(draft: &str) -> Vec<&str> {
    draft.lines().filter(|line| line.contains("# TODO")).collect()
}

/// The draft of a BA04 reply with these repeated `rows`, and the rows' items.
fn rows_of(rows: &str) -> (String, Value) {
    let text =
        draft(BA04, format!("응답\n항목명,영문명,타입,길이,비고\n건수,,N,3\n반복부\n{rows}"))
            .unwrap();
    let items = parsed(&text)["apis"]["BA04"]["reply"][1]["rows"].take();
    (text, items)
}

#[test]
fn a_complete_sheet_serves_after_only_the_marked_edits() {
    let drafted = draft(BANK, korean(&whole())).unwrap();
    let edits = [
        ("add the provider's codes", "\"0002\" = \"empty\"\nE201 = \"40402\"\nE202 = \"40403\""),
        ("계좌구분 needs `codes`", r#"{ field = "account_type", width = 4 },"#),
        ("계좌상태 needs `codes`", r#"{ field = "account_status", width = 1, codes = "status" },"#),
        ("거래유형 TR_TP needs `codes`", r#"{ field = "trans_type", width = 2 },"#),
        ("채널명 CHNL_NM matches no field", r#"{ field = "trans_class", width = 10 },"#),
        ("nothing fills the required trans_class", ""),
    ];
    assert_eq!(marks(&drafted).len(), edits.len(), "{drafted}");
    let mut mapping = drafted.clone() + "[codes.status]\nA = \"01\"\nD = \"02\"\n";
    for (line, (point, edit)) in marks(&drafted).into_iter().zip(edits) {
        assert!(line.contains(point), "{drafted}");
        mapping = mapping.replace(line, edit);
    }

    let sandbox = Sandbox::start();
    let path = sandbox.path("mappings/BANK000002.toml");
    sandbox
        .edit("relay.toml", |it| it["providers"]["BANK000002"]["apis"] = json!(["BA01", "BA04"]));
    fs::write(&path, &drafted).unwrap();
    assert!(sandbox.refused(&["check"]).contains("nothing fills the required trans_class"));
    fs::write(&path, mapping).unwrap();
    sandbox.operate(&["check"]);
    let report = run(&mut test_command(&sandbox, "BANK000002"));
    assert!(report.contains("주의 1, 실패 0") && report.contains("link_test"), "{report}");

    let reply = format!(
        "000282MYDT0210INQ040000001202603151200000000{0:88}500N{0:20}001202603141830001042{0:12}02\
         체크카드  KRW+000000000012500000-000000001234567890{0:6}예시마트{0:32}",
        ""
    );
    let normalise = format!("normalise {BA04} --mapping {}", path.display());
    let read: Value =
        serde_json::from_str(&with_file(&normalise, korean(&reply)).unwrap()).unwrap();
    let expected = json!([{
        "trans_dtime": "20260314183000", "trans_no": "1042", "trans_type": "02", "trans_class": "체크카드",
        "currency_code": "KRW", "trans_amt": "12500", "balance_amt": "-1234567.89", "trans_memo": "예시마트",
    }]);
    assert_eq!(read["trans_list"], expected);
}

#[test]
fn every_way_of_saving_a_sheet_gives_the_same_mapping() {
    let expected = parsed(&draft(BANK, whole()).unwrap());
    let joined = |by: &str| {
        cells(&whole()).iter().map(|row| row.join(by) + "\n").collect::<Vec<_>>().concat()
    };
    let tabs =
        [("표지", "개정 이력"), ("공통부", HEADER), ("목록", ACCOUNTS), ("거래", TRANSACTIONS)];
    let mut saved = vec![
        ("CP949 with tabs", korean(&joined("\t"))),
        ("semicolons", joined(";").into()),
        ("full-width digits", whole().replace(",88,", ",８８,").into()),
        ("one tab", workbook(&[("Sheet1", &whole())])),
        ("a tab for each part", workbook(&tabs)),
    ];
    saved.extend(IN_UNICODE.map(|(name, save)| (name, save(&whole()))));
    for (name, bytes) in saved {
        assert_eq!(parsed(&draft(BANK, bytes).expect(name)), expected, "{name}");
    }
    let chosen =
        parsed(&draft("--industry bank --tab 공통부 --tab 거래", workbook(&tabs)).unwrap());
    assert_eq!(chosen["apis"], json!({ "BA04": expected["apis"]["BA04"] }));
}

#[test]
fn a_sheet_that_contradicts_itself_is_refused_by_row() {
    for (right, wrong, cause) in [
        (
            "X(88),88,44",
            "X(88),88,45",
            "row 14: 연계정보(CI) CI: the position is 45, but the lengths give 44",
        ),
        (
            "X(88),88,44",
            "X(80),88,44",
            "row 14: the type X(80) takes 80 bytes, but the length is 88",
        ),
        ("X(88),88,44", "AN,,44", "row 14: 연계정보(CI) CI has no length"),
        ("X(88),88,44", "AN,가변,44", "row 14: the length \"가변\" is not a number"),
        ("X(88),88,44", "AN,0,44", "row 14: the length 0 is not from 1"),
        (",156,", ",155,", "row 18: the total is 155, but the lengths above add up to 156"),
        ("AH,60,113", "AH,50,113", "row 31: 상품명: the position is 113, but the lengths give 103"),
        ("20,150,", "20,151,", "row 38: 계좌번호 ACCT_NO: the position is 151"),
        (",129,", ",128,", "row 54: the total is 128"),
        ("Y/N", "\"Y/N", "row 16 opens a quotation mark"),
        ("은행-001 계좌 목록 조회", "조회", "row 22: no title says which API"),
        ("2. 수신계좌 거래내역 조회", "조회", "row 38 starts a second BA01 request"),
    ] {
        assert_refused(draft(BANK, whole().replacen(right, wrong, 1)), cause);
    }
    assert_refused(draft(BANK, HEADER), "only a header");
    assert_refused(draft(BA04, "이름,나이\n가,3"), "no layout table");
    assert_refused(draft(BA04, "항목명,길이,항목명,길이\n가,1,나,2"), "side by side");
}

#[test]
fn pictures_and_lengths_give_the_width_the_decimals_and_the_sign() {
    for (kind, mut expected, is_marked) in [
        ("S9(13)V99,", json!({ "width": 15, "decimals": 2, "sign": "overpunch" }), false),
        ("PIC S9(5) SIGN TRAILING SEPARATE.,6", json!({ "width": 6, "sign": "trailing" }), false),
        ("N,\"15,2\"", json!({ "width": 15, "decimals": 2 }), false),
        ("9,18.3", json!({ "width": 18, "decimals": 3 }), false),
        ("\"NUMBER(12, 1)\",", json!({ "width": 12, "decimals": 1 }), false),
        (",9(7)V9", json!({ "width": 8, "decimals": 1 }), false),
        (",9(7)", json!({ "width": 7 }), false),
        ("N,9(7)", json!({ "width": 7 }), true),
        ("S9(13)V99,16", json!({ "width": 16, "decimals": 2 }), true),
        ("S9(13)V99 COMP-3,", json!({ "width": 8, "decimals": 2 }), true),
        ("N,15,소수점 2자리", json!({ "width": 15 }), true),
    ] {
        let (text, items) = rows_of(&format!("거래금액,,{kind}"));
        expected["field"] = "trans_amt".into();
        assert_eq!(items[0], expected, "{kind}");
        assert_eq!(marks(&text).iter().any(|it| it.contains("row 5")), is_marked, "{text}");
    }
    assert_eq!(rows_of("거래일자,,X,10,YYYY-MM-DD").1[0]["format"], "%Y-%m-%d");
}

#[test]
fn nothing_that_decides_a_width_or_an_amount_is_lost_without_a_mark() {
    let sheet =
        |headings: &str, rows: &str| draft(BA04, format!("응답\n항목명,{headings}\n{rows}"));
    for (headings, cells) in
        [("속성,PIC,길이", "N,9(13)V99,15"), ("타입,길이,소수점자리수", "N,15,2")]
    {
        let text = sheet(headings, &format!("반복부\n거래금액,{cells}")).unwrap();
        assert!(text.contains("width = 15, decimals = 2"), "{text}");
    }
    assert_refused(sheet("타입", "예비,X(10) OCCURS 3"), "has OCCURS");
    assert_refused(sheet("타입", "예비,S9(9) COMP"), "needs a length");

    let with_filler = |times| {
        sheet("타입,길이,반복횟수", &format!("거래금액,N,15,20\n예비,X,10,{times}")).unwrap()
    };
    let text = with_filler("1");
    assert!(text.find("] }").unwrap() < text.find("width = 10").unwrap(), "{text}");
    assert!(with_filler("").contains("has no repeat count"));
}

#[test]
fn a_field_is_never_matched_by_a_guess() {
    let (text, items) = rows_of(
        "입금금액,,N,15\n잔액(원화),,N,15\n잔액(외화),,N,15\n적요,trans_no,X,9\n메모,TRANS_CLASS,X,9\n예비,,X,4",
    );
    let fields: Vec<_> = items.as_array().unwrap().iter().map(|it| it["field"].as_str()).collect();
    assert_eq!(fields, [None, None, None, None, Some("trans_class"), None]);
    for point in [
        "TODO row 5: 입금금액 matches no field",
        "TODO row 7: 잔액(외화) may be balance_amt",
        "may be trans_no or trans_memo",
        "TODO nothing fills the required trans_amt",
        "TODO nothing sends the required account_num",
        "TODO the request must send $ci",
        "# row 10: 예비",
    ] {
        assert!(text.contains(point), "{point}: {text}");
    }
}

#[test]
fn a_value_in_a_shared_header_is_sent_but_is_marked_in_the_reply() {
    let text =
        draft(BA04, "공통부\n항목명,길이,설정값\n전문종별,4,0200\n요청\n계좌번호,20").unwrap();
    assert_eq!(parsed(&text)["header"]["request"], json!([{ "value": "0200", "width": 4 }]));
    assert_eq!(text.matches("TODO row 3: 전문종별 must have this value").count(), 1, "{text}");
}

#[test]
fn lists_may_be_nested_or_have_fixed_slots_in_either_regime() {
    let sheet = "BA23 응답\n항목명,길이,위치\n건수,3,1\n반복부\n거래금액,15,4\n이자적용수,2,19\n반복부\n\
                 적용이율,5,21\n반복부 끝\n환출이자,15,26";
    let rows = parsed(&draft(BANK, sheet).unwrap())["apis"]["BA23"]["reply"][1]["rows"].take();
    assert_eq!(
        rows[2],
        json!({ "field": "int_list", "rows": [{ "field": "int_rate", "width": 5 }] })
    );
    assert_eq!(rows[3]["field"], "ret_int_amt");

    let sheet =
        "통신-003\n입출력,항목명,길이\nI,시작년월,6\nO,반복부 (12회),\n,서비스이용년월,6\n,합계,72";
    let api = parsed(&draft("--industry comms", sheet).unwrap())["apis"]["CM03"].take();
    assert_eq!(api["request"], json!([{ "field": "bgng_ym", "width": 6, "format": "%Y%m" }]));
    assert_eq!(
        (&api["reply"][0]["slots"], &api["reply"][0]["rows"][0]["field"]),
        (&json!(12), &json!("use_ym"))
    );
}

#[test]
fn text_from_a_sheet_stays_text() {
    let odd = "\"\"\" }]\n[apis.BA02]\r\u{1b}[2J\u{202e}\\\"";
    let (text, items) = rows_of(&format!("{odd},{odd},X,4,{odd}"));
    assert_eq!(items, json!([{ "width": 4 }]));
    assert_eq!(parsed(&text)["apis"].as_object().unwrap().len(), 1);
    assert!(!text.contains(['\u{1b}', '\u{202e}', '\r']));
}

#[test]
fn every_size_is_bounded() {
    let row = |cell: &str| format!("<row><c r=\"{cell}\" t=\"s\"><v>0</v></c></row>");
    let book =
        |rows: String, string: &str| packed(&[("a", rows)], &format!("<si><t>{string}</t></si>"));
    let deep = format!("응답\n항목명,길이\n{}", "건수,3\n반복부\n".repeat(5));
    for (bytes, cause) in [
        (book(" ".repeat(16 << 20), "a"), "unpacks to more than 16777216 bytes"),
        (book(row("A1").repeat(600), &"a".repeat(16 << 10)), "more than 8388608 bytes of text"),
        (book(row("XFD1"), "a"), "more than 100 columns"),
        (book(row("A1"), &"a".repeat((16 << 10) + 1)), "a cell of more than 16384 bytes"),
        (book(row("A1").repeat(20_001), "a"), "more than 20000 rows"),
        (book(row("A1"), "&own;"), "damaged"),
        (packed(&vec![("a", String::new()); 201], ""), "more than 200 tabs"),
        (workbook(&[("a", HEADER)])[..200].to_vec(), "damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1".to_vec(), "save it as xlsx or CSV"),
        (format!("항목명,길이\n{}", "가,1\n".repeat(1001)).into(), "more than 1000 fields"),
        (format!("항목명,길이\n{}", "반복부\n가,1\n".repeat(21)).into(), "more than 20 lists"),
        (deep.into(), "nested more than 4 deep"),
    ] {
        assert_refused(draft(BA04, bytes), cause);
    }
}
