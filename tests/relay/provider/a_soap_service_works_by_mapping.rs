//! SOAP 1.1 and 1.2, against the JAX-WS reference implementation.

use std::fs::{self, File};
use std::process::Command;

use serde_json::json;

use crate::harness::{BANK, Deposit, Process, Sandbox, run, wait_until};

const MAPPING: &str = r#"
adapter = "xml"
results = { "200" = "00000", NO_ACCOUNT = "40402", Server = "50002", Receiver = "50002" }
headers = { Authorization = { file = "core.key", prefix = "Key " }, X-Channel = "relay" }
[apis.BA04]
call = "POST /PATH"
request = [
  { value = "NAMESPACE", at = "s:Envelope/@xmlns:s" },
  { value = "urn:example:core", at = "s:Envelope/@xmlns:c" },
  { field = "account_num", at = "s:Envelope/s:Body/c:rows/account" },
  { field = "from_date", at = "s:Envelope/s:Body/c:rows/from" },
  { field = "to_date", at = "s:Envelope/s:Body/c:rows/to" },
]
reply = [{ field = "trans_list", at = "Envelope/Body/rowsResponse/return/item", rows = [
  { field = "trans_dtime", at = "day" }, { field = "trans_type", value = "03" },
  { field = "trans_class", value = "ATM" }, { field = "trans_amt", at = "amount" },
  { field = "balance_amt", value = "0" }, { field = "trans_memo", at = "memo" },
] }]"#;

#[test]
fn an_envelope_needs_no_settings_and_a_fault_is_a_result_code() {
    let mut sandbox = Sandbox::start();
    let (classes, log) = (sandbox.path("classes"), sandbox.path("ledger.log"));
    let class_path = format!("/usr/share/java/jaxws-rt.jar:{}", classes.display());
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/relay/provider/Ledger.java");
    let mut javac = Command::new("javac");
    run(javac
        .args(["-J-XX:TieredStopAtLevel=1", "-encoding", "UTF-8", "-cp", &class_path, source, "-d"])
        .arg(classes));
    let (mut java, output) = (Command::new("java"), File::create(&log).unwrap());
    java.args([
        "-XX:TieredStopAtLevel=1",
        "-XX:+UseSerialGC",
        "-XX:-UsePerfData",
        "-cp",
        &class_path,
    ]);
    java.args(["--add-opens", "java.base/java.lang=ALL-UNNAMED", "Ledger"]);
    let mut server = Process::start(java.stdout(output.try_clone().unwrap()).stderr(output));
    let said = || fs::read_to_string(&log).unwrap();
    let port = || Some(said().split_once("port ")?.1.split_once('.')?.0.to_owned());
    wait_until("the service listens", || {
        assert!(server.exit_status().is_none() && !said().contains("Exception in"), "{}", said());
        port().is_some()
    });

    let deposit = Deposit::new(&sandbox, &[]);
    fs::write(sandbox.path("core.key"), "s3cret\n").unwrap();
    for (path, namespace) in [
        ("soap11", "http://schemas.xmlsoap.org/soap/envelope/"),
        ("soap12", "http://www.w3.org/2003/05/soap-envelope"),
    ] {
        let mapping = MAPPING.replace("PATH", path).replace("NAMESPACE", namespace);
        fs::write(sandbox.path("soap.toml"), mapping).unwrap();
        sandbox.reconfigure(|config| {
            let bank = &mut config["providers"][BANK];
            (bank["adapter"], bank["mapping_file"], bank["apis"]) =
                ("xml".into(), "soap.toml".into(), json!(["BA04"]));
            (bank["data_endpoints"], bank["timeout"]) =
                (json!([format!("http://127.0.0.1:{}", port().unwrap())]), "1m".into());
        });
        let month = &crate::harness::day(-40)[..6];
        let ask = |from: &str| {
            deposit.call_with(&json!({ "from_date": format!("{month}{from}"), "to_date": format!("{month}03") })).send()
        };
        let reply = ask("03").data();
        let row = &reply["trans_list"][1];
        assert_eq!([&row["trans_amt"], &row["trans_memo"]], ["5000", "입금 [Key s3cret][relay]"]);
        assert_eq!([ask("01").outcome(), ask("02").outcome()], ["404 40402", "500 50002"]);
    }

    for (header, complaint) in
        [("x-user-ci = \"x\"", "the relay sets this header"), ("A = \"a\\nb\"", "printable ASCII")]
    {
        fs::write(sandbox.path("soap.toml"), MAPPING.replace("X-Channel = \"relay\"", header))
            .unwrap();
        assert!(sandbox.refused(&["check"]).contains(complaint));
    }
}
