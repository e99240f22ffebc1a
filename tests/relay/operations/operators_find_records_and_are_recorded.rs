use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{BANK, Sandbox, day, text};

fn tran_ids(records: &[Value]) -> Vec<&str> {
    records.iter().map(|record| text(&record["tran_id"])).collect()
}

#[test]
fn every_look_up_finds_its_calls_in_volumes_and_in_the_tail() {
    let mut sandbox = Sandbox::start();
    let [first, second] = ["0", "1"].map(|subject| sandbox.tokens(BANK, &["--subject", subject]));
    let packed = [&first, &second].map(|tokens| sandbox.transfer(tokens));
    sandbox.reconfigure(|_| {});
    let newest = [&first, &second].map(|tokens| sandbox.transfer(tokens));
    let (record, ci_file) = (sandbox.record(&newest[0]), sandbox.path("ci.txt"));
    fs::write(&ci_file, format!("{}\r\n", text(&sandbox.manifest["subjects"][0]["ci"]))).unwrap();

    for is_running in [true, false] {
        if !is_running {
            sandbox.stop_relay(Signal::KILL);
        }
        let calls = |options: &[&str]| {
            let mut found = sandbox.find(options);
            found.retain(|record| record["api_code"] == "BA01");
            tran_ids(&found).join(" ")
        };
        let firsts = format!("{} {}", packed[0], newest[0]);
        let all = [packed.join(" "), newest.join(" ")].join(" ");
        assert_eq!(calls(&["--tran-id", &packed[1]]), packed[1]);
        assert_eq!(calls(&["--tran-id", &newest[1]]), newest[1]);
        assert_eq!(calls(&["--consent", text(&record["consent_id"])]), firsts);
        assert_eq!(calls(&["--subject", text(&record["subject"])]), firsts);
        assert_eq!(calls(&["--ci-file", ci_file.to_str().unwrap()]), firsts);
        assert_eq!(calls(&["--institution", BANK, "--from", &day(-1), "--to", &day(0)]), all);
        assert_eq!(calls(&["--from", text(&record["time"])]), newest.join(" "));
        assert_eq!(calls(&["--institution", "CARD000001"]), "");
        assert_eq!(calls(&["--to", &day(-2)]), "");
    }

    let look_ups = sandbox.find(&["--kind", "operator"]);
    let sought = format!("history find tran_id={} ", packed[1]);
    assert_eq!(look_ups.iter().filter(|it| text(&it["reason"]).starts_with(&sought)).count(), 2);
    let uid = format!("uid {}", rustix::process::geteuid().as_raw());
    assert!(look_ups.iter().all(|record| text(&record["operator"]).starts_with(&uid)));
    assert_eq!(look_ups[0]["reason"], "history export");
    sandbox.record(&packed[1]);
}

#[test]
fn pages_join_up_and_each_format_shows_the_same_call() {
    let sandbox = Sandbox::start();
    let tokens = sandbox.tokens(BANK, &[]);
    let calls = [(); 5].map(|()| sandbox.transfer(&tokens));
    let (mut paged, mut start) = (Vec::new(), Some("0".to_owned()));
    while let Some(at) = start {
        let mut find =
            sandbox.command(&["history", "find", "--format", "jsonl", "--institution", BANK]);
        let page = find.args(["--limit", "3", "--start", &at]).output().unwrap();
        let [out, err] = [page.stdout, page.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(page.status.success() && out.lines().count() <= 3, "{out}{err}");
        paged.extend(out.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
        start = err.trim().rsplit_once("--start ").map(|(_, next)| next.to_owned());
    }
    assert_eq!(paged, sandbox.find(&["--institution", BANK]));
    assert!(tran_ids(&paged).ends_with(&calls.each_ref().map(String::as_str)));

    let table = sandbox.operate(&["history", "find", "--tran-id", &calls[0]]);
    let [heading, row] = table.lines().collect::<Vec<_>>()[..] else { panic!("{table}") };
    assert_eq!(heading.find("RESULT"), row.find(" 00000 ").map(|at| at + 1));

    let consent = sandbox.record(&calls[0])["consent_id"].clone();
    sandbox.operate(&["consent", "revoke", text(&consent), "--reason", "고객 요청, \"=1+1\""]);
    let sheet =
        sandbox.operate(&["history", "export", "--format", "csv", "--consent", text(&consent)]);
    assert!(sheet.starts_with("\u{feff}seq,time,") && sheet.ends_with("\r\n"), "{sheet}");
    let rows: Vec<std::collections::HashMap<String, String>> =
        csv::Reader::from_reader(sheet.as_bytes()).deserialize().map(Result::unwrap).collect();
    assert_eq!(rows.iter().find(|row| row["tran_id"] == calls[0]).unwrap()["rsp_code"], "'00000");
    assert_eq!(rows.last().unwrap()["reason"], "revoked_by_operator: 고객 요청, \"=1+1\"");
}

#[test]
fn the_socket_is_private_and_works_in_a_folder_too_deep_for_its_address() {
    use std::os::unix::fs::PermissionsExt;

    let mut sandbox = Sandbox::start();
    let deep = sandbox.path(&"deep/".repeat(30));
    sandbox.reconfigure(|config| config["data_dir"] = deep.to_str().unwrap().into());
    let mode = deep.join("operator.sock").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    assert_eq!(sandbox.find(&["--kind", "operator"]).len(), 1);
}
