//! In each adapter, an unusual reply must give the same data as the clean reply, or an error that
//! names the cause.

use serde_json::json;

use crate::harness::saved::{
    IN_UNICODE, JSON, STANDARD, TELEGRAM, XML, assert_refused, korean, with_file, xml_reply,
};
use crate::harness::{Answer, BANK, Backend, Deposit, Sandbox};

/// Each change is (old text, new text, cause). The changed reply must be refused with that cause.
/// If the cause is empty, the result must not change.
#[track_caller]
fn judge(arguments: &str, clean: &str, save: fn(&str) -> Vec<u8>, changes: &[(&str, &str, &str)]) {
    let expected = with_file(arguments, save(clean)).unwrap();
    for (old, new, cause) in changes {
        assert!(clean.contains(old), "{old}");
        let found = with_file(arguments, save(&clean.replace(old, new)));
        match *cause {
            "" => assert_eq!(found.as_ref(), Ok(&expected), "{new}"),
            cause => assert_refused(found, cause),
        }
    }
}

fn accounts(number: &str) -> String {
    let row = json!({
        "account_num": number, "prod_name": "예금", "account_type": "1001", "account_status": "01",
    });
    let reply = json!({
        "rsp_code": "00000", "rsp_msg": "성공", "reg_date": "20200229", "account_list": [row],
    });
    format!("{reply:#}")
}

#[test]
fn the_standards_json() {
    let clean = accounts("710");
    let changes = [
        ("\"710\"", "\"\u{a0}710\u{3000}\\u0000\"", ""),
        ("20200229", "2020-02-29", ""),
        ("20200229", "2020. 2. 29.", ""),
        ("20200229", "02/03/2020", "reg_date is not a valid DATE"),
        ("20200229", "200229", "reg_date is not a valid DATE"),
    ];
    judge(STANDARD, &clean, |text| text.into(), &changes);
    let expected = with_file(STANDARD, &clean);
    for (name, save) in IN_UNICODE {
        assert_eq!(with_file(STANDARD, save(&clean)), expected, "{name}");
    }
    assert_refused(with_file(STANDARD, korean(&clean)), "is not UTF-8");
}

#[test]
fn a_providers_own_json() {
    let row =
        json!({ "contract": "7", "phone": { "masked": "010" }, "kind": "HOME", "state": "IN_USE" });
    let clean =
        json!({ "result": { "code": "SUCCESS", "text": "정상" }, "lines": [row] }).to_string();
    let changes =
        [("\"7\"", "7", ""), ("HOME", " HOME\u{3000}", ""), ("HOME", "home", "table of codes")];
    judge(JSON, &clean, |text| text.into(), &changes);
    assert_eq!(with_file(JSON, IN_UNICODE[2].1(&clean)), with_file(JSON, &clean));
    assert_refused(with_file(JSON, korean(&clean)), "is not UTF-8");
}

#[test]
fn xml() {
    let clean = xml_reply("");
    let declared = |label| format!("<?xml version='1.0' encoding='{label}'?>\r\n<Response>");
    let changes = [
        (">710<", ">\r\n  710\u{3000}<", ""),
        ("2020-02-29", "2020-2-29", ""),
        ("2020-02-29", "20-02-29", "reg_date is not a date"),
        ("2020-02-29", "29-02-2020", "reg_date is not a date"),
        ("<Response>", &declared("ks_c_5601-1987"), ""),
        ("<Response>", &declared("UTF-8"), "is not UTF-8"),
        ("<Response>", &declared("ISO-8859-1"), "declares neither"),
    ];
    judge(XML, &clean, korean, &changes);
    let expected = with_file(XML, korean(&clean));
    let mislabelled = clean.replace("<Response>", &declared("utf-16"));
    for (name, save) in [IN_UNICODE[0], IN_UNICODE[2]] {
        assert_eq!(with_file(XML, save(&mislabelled)), expected, "{name}");
    }
}

#[test]
fn a_telegram() {
    let reply = |number: &str, name: &[u8], after: &str| {
        let head = format!("MYDT0210INQ010{:20}0000{:91}N{:34}20200229001{number:28}", "", "", "");
        let message = [head.as_bytes(), name, &b" ".repeat(61 - name.len()), b"1001A"].concat();
        with_file(
            TELEGRAM,
            [format!("{:06}", message.len()).as_bytes(), &message, after.as_bytes()].concat(),
        )
    };
    let expected = reply("710", &korean("적금"), "");
    assert!(expected.as_ref().unwrap().contains("\"적금\""));
    assert_eq!(reply("  710\0\0", &korean("적금\0\u{3000}"), "\r\n"), expected);
    // These UTF-8 bytes are also valid CP949, where they mean different characters.
    assert_refused(reply("710", "신한".as_bytes(), ""), "prod_name is UTF-8 where EUC-KR");
    assert_refused(reply("710", &korean("적금"), "x"), "was the file saved as it arrived");
}

#[test]
fn a_wrong_charset_label_changes_nothing_and_padding_does_not_hide_a_consent() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    let clean = accounts(deposit.number(0));
    let backend = Backend::start(move |_| Answer::http(200, "", &clean));
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|_| {});
    let expected = deposit.list().send().data();
    assert_eq!(expected["account_list"][0]["is_consent"], "true");

    let padded = format!("\u{feff}{}", accounts(&format!("{}\u{3000}", deposit.number(0))));
    let label = "content-type: text/html; charset=EUC-KR\r\n";
    backend.script(move |_| Answer::http(200, label, &padded));
    assert_eq!(deposit.list().send().data(), expected);
}
