use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::saved::{korean, outcome};
use crate::harness::{BANK, Deposit, Process, Sandbox, free_port, relay_command, run, wait_until};

const TELEGRAM: &str = include_str!("../../../config/mappings/bank-telegram.toml");
const XML: &str = include_str!("../../../config/mappings/capital-xml.toml");
const WALK_THROUGH: &str = include_str!("../../../docs/providers/connect-a-telegram-provider.md");

fn blocks(language: &str) -> Vec<&'static str> {
    let fenced = WALK_THROUGH.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

#[test]
fn check_names_what_is_wrong_with_a_mapping() {
    let sandbox = Sandbox::start();
    let bank = [
        (
            "{ field = \"reg_date\", width = 8 }",
            "{ width = 8 }",
            "nothing fills the required reg_date",
        ),
        ("\"trans_class\"", "\"trans_klass\"", "has no field trans_klass"),
        ("{ field = \"to_date\", width = 8 }", "{ width = 8 }", "does not send to_date"),
        ("\"to_date\", width = 8", "\"to_date\", width = 6", "to_date is too long"),
        ("\"to_date\", width = 8", "\"to_date\", widht = 8", "unknown field `widht`"),
        ("\"reg_date\",", "\"reg_date\", format = \"%Y%m\",", "cannot give a DATE"),
        ("{ echo = \"$sequence\", width = 6 }", "{ width = 6 }", "must echo $sequence"),
        ("{ field = \"trans_cnt\", width = 3 }", "{ width = 3 }", "needs trans_cnt before it"),
        ("values = { job", "values = { task", "$job is neither"),
        ("[codes.account_status]", "[codes.status]", "no `codes.account_status`"),
        ("A = \"01\"", "A = \"001\"", "not a valid aN(2)"),
        ("\"40402\"", "\"40499\"", "not a response code"),
        ("\"*\" = \"50002\"", "\"*\" = \"00000\"", "must mean an error"),
        ("[apis.IR04]", "[apis.IR09]", "has no API IR09"),
        ("[apis.IR04]", "[apis.\"v2/IR04\"]", "there is no `apis.IR04`"),
    ];
    let capital = [
        ("Request/Body/Seqno", "Request/Body/AccountNum", "conflict at Request/Body/AccountNum"),
        ("Request/Customer", "Other/Customer", "second root"),
        ("Request/Customer", "Request/Cus tomer", "XML names"),
        (
            "{ field = \"next_page\", at = \"Request/Body/NextPage\" },",
            "",
            "in both the request and the reply",
        ),
    ];
    for (provider, mistakes) in [("BANK000002", &bank[..]), ("CAPITAL002", &capital)] {
        let path = sandbox.path(&format!("mappings/{provider}.toml"));
        let good = fs::read_to_string(&path).unwrap();
        for (right, wrong, complaint) in mistakes {
            fs::write(&path, good.replace(right, wrong)).unwrap();
            let error = outcome(&mut sandbox.command(&["check"])).expect_err(complaint);
            assert!(error.contains(complaint) && error.contains(provider), "{error}");
        }
        fs::write(&path, good).unwrap();
    }
    run(&mut sandbox.command(&["check"]));
}

#[test]
fn the_walk_through_works_as_it_is_written() {
    let settings = blocks("toml");
    let (config, mapping) = settings.split_last().unwrap();
    let lines = mapping.iter().flat_map(|block| block.lines());
    assert!(lines.into_iter().all(|line| TELEGRAM.contains(line)));

    let sandbox = Sandbox::start();
    fs::write(sandbox.path("bank.toml"), mapping.concat()).unwrap();
    let config: Value = toml::from_str(config).unwrap();
    sandbox.edit("relay.toml", |all| {
        all["providers"]["BANK000002"] = config["providers"]["BANK000002"].clone();
    });
    run(&mut sandbox.command(&["check"]));

    let script = blocks("sh")[0].replace("mydata-relay", env!("CARGO_BIN_EXE_mydata-relay"));
    let printed = run(Command::new("sh").args(["-ec", &script]).current_dir(sandbox.path("")));
    let [printed, shown] =
        [&*printed, blocks("json")[0]].map(|text| serde_json::from_str::<Value>(text).unwrap());
    assert_eq!(printed, shown);
}

#[test]
fn normalise_reads_a_saved_xml_reply_and_refuses_what_it_cannot_trust() {
    let dir = tempfile::tempdir().unwrap();
    let mapping = dir.path().join("mapping.toml");
    fs::write(&mapping, XML).unwrap();
    let normalise = |reply: &[u8]| {
        let path = dir.path().join("reply.xml");
        fs::write(&path, reply).unwrap();
        let arguments = ["normalise", "--api", "CP01", "--industry", "capital", "--mapping"];
        outcome(relay_command().args(arguments).arg(&mapping).arg(path))
    };
    let reply = "<n:Response xmlns:n='urn:example'><Result>OK</Result><Body><RegDate>2020-02-29</RegDate>
        <AccountList><Row><AccountNum>710</AccountNum><ProdName>R&amp;D <![CDATA[<똠>]]>&#xAC00;</ProdName>
        <AccountType>3500</AccountType><AccountStatus>01</AccountStatus></Row></AccountList>
        <AccountCnt>1</AccountCnt></Body></n:Response>";
    let declared = format!("<?xml version='1.0' encoding='UTF-8'?>{reply}");
    for bytes in [korean(reply), declared.into_bytes(), format!("\u{feff}{reply}").into_bytes()] {
        let data: Value = serde_json::from_str(&normalise(&bytes).unwrap()).unwrap();
        assert_eq!(
            [&data["reg_date"], &data["account_list"][0]["prod_name"]],
            [&json!("20200229"), &json!("R&D <똠>가")]
        );
    }
    let long = normalise(&korean(&reply.replace("R&amp;D", &"가".repeat(101)))).unwrap();
    assert!(long.contains(&format!("\"{}\"", "가".repeat(100))));

    let lenient = reply.replace("<AccountCnt>1", "<AccountCnt>1.0").replace(">710<", ">710\0\0<");
    assert_eq!(normalise(&korean(&lenient)), normalise(&korean(reply)));

    assert!(normalise(reply.as_bytes()).unwrap_err().contains("UTF-8 where EUC-KR"));
    for (right, wrong, complaint) in [
        ("<n:Response ", "<!DOCTYPE r [<!ENTITY e SYSTEM 'reply.xml'>]><n:Response ", "has a DTD"),
        ("&amp;", "&e;", "uses an entity"),
        ("</n:Response>", "", "not well-formed"),
        ("<AccountCnt>1", "<AccountCnt>2", "as many rows as account_cnt"),
        (
            "<AccountNum>",
            "<AccountNum>1</AccountNum><AccountNum>",
            "account_list[0].account_num is given twice",
        ),
        (">710<", ">710710710710710710710<", "account_list[0].account_num is too long"),
        ("2020-02-29", "2021-02-29", "reg_date is not a date"),
    ] {
        let error = normalise(&korean(&reply.replace(right, wrong))).expect_err(complaint);
        assert!(error.contains(complaint) && !error.contains("710710"), "{error}");
    }

    // Even without a count field, rows under a different name must not be read as an empty list.
    fs::write(
        &mapping,
        XML.replace(r#"{ field = "account_cnt", at = "Response/Body/AccountCnt" },"#, ""),
    )
    .unwrap();
    let renamed = normalise(&korean(&reply.replace("Row>", "Item>")));
    assert!(renamed.unwrap_err().contains("account_list is required"));
}

#[test]
fn the_manuals_sidecar_serves_a_call() {
    let page = include_str!("../../../docs/providers/mappings.md");
    let program = page.split("```js\n").nth(1).unwrap().split("```").next().unwrap();
    let (mut sandbox, (port, _claim)) = (Sandbox::start(), free_port());
    let _sidecar =
        Process::start(Command::new("node").args(["-e", program]).env("PORT", port.to_string()));
    let deposit = Deposit::new(&sandbox, &[]);
    sandbox.reconfigure(|config| {
        config["providers"][BANK]["data_endpoints"] = json!([format!("http://127.0.0.1:{port}")]);
    });
    wait_until("the sidecar listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    let call =
        deposit.call_with(&json!({ "search_timestamp": "0" })).edited("transactions", "detail");
    assert_eq!(call.send().data()["detail_list"][0]["balance_amt"], "1000");
}
