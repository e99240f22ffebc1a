//! The console and `status`: who has access, what they show, and that each search is recorded.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{BANK, Backend, Certified, Chromium, Client, Deposit, Reply, Sandbox, Shape};
use crate::harness::{Request, free_address, rows, text, wait_until};

fn console(sandbox: &Sandbox, party: &Value) -> Client {
    let mut party = party.clone();
    party["org_code"] = "OPERATOR01".into();
    let url = sandbox.node("console_url").trim_end_matches("/console");
    Client::new(url, text(&sandbox.manifest["tls_ca"]["cert"]), &party, 'M')
}

fn searches(sandbox: &Sandbox) -> Vec<Value> {
    let mut commands = sandbox.find(&["--kind", "operator"]);
    commands.retain(|record| text(&record["reason"]).starts_with("console"));
    commands
}

fn without_a_token(deposit: &Deposit) -> Request {
    deposit.call().token("none")
}

#[test]
fn an_operator_reads_the_overview_and_traces_calls_in_chromium() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &["--assets", "1"]), Backend::start(rows));
    let ending = Shape { name: "<b>Old CA</b>", hours: (-24, 100), ..Shape::ca("") };
    let old_ca = Certified::new(&ending, None).as_party(&sandbox)["cert"].take();
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|config| {
        config["partner"]["client_ca_files"].as_array_mut().unwrap().push(old_ca);
        config["providers"][BANK]["timeout"] = "2s".into();
        config["providers"]["CARD000001"]["maintenance"] =
            json!([{ "from": "2000-01-01T00:00:00Z", "until": "2999-01-01T00:00:00Z" }]);
    });
    for _ in 0..5 {
        deposit.call().send().data();
    }
    let uncovered = deposit.call_with(&json!({ "account_num": deposit.number(1) }));
    uncovered.send().expect(401, "40105");
    for _ in 0..3 {
        without_a_token(&deposit).send().expect(401, "40101");
    }
    backend.hold();
    let late = deposit.call();
    assert_eq!(late.send().code(), "50003");
    backend.release();

    let url = sandbox.node("console_url");
    let browser = Chromium::at_a_desk(&sandbox.manifest["operator"], url);
    let read = |css: &str| text(&browser.get(&format!("{}/text", browser.find(css)[0]))).to_owned();
    browser.post("/url", &json!({ "url": url }));
    assert_eq!(read(".operator"), "sandbox-operator");
    assert_eq!(
        ["#ready", "#calls", "#refused", "#failed"].map(read),
        ["ready", "10", "4 40.0%", "1 10.0%"]
    );
    assert_eq!(read("#CARD000001 .state"), "maintenance");
    assert_eq!(read(&format!("#{BANK} .bad")), "1");
    assert_eq!(read("#refusals tr:nth-child(2)"), "token_invalid token\n3");
    // How full the disk is depends on the machine.
    let concerns = read("#concerns");
    assert_eq!(
        concerns.lines().filter(|line| !line.contains(" disk has ")).collect::<Vec<_>>(),
        ["A certificate of partner.client_ca_files expires in 4 days."]
    );
    assert!(read("#expiries tr:nth-child(2)").contains("<b>Old CA</b>"));
    assert!(read("#portal").contains("synced"));
    for series in ["answered", "refused", "failed"] {
        let drawn = browser.get(&format!("{}/rect", browser.find(&format!("path.{series}"))[0]));
        assert!(drawn["height"].as_f64().unwrap() > 0.0, "{series}: {drawn}");
    }
    let page = browser.devtools("Page.getResourceTree", &json!({}));
    let loaded = page["frameTree"]["resources"].as_array().unwrap();
    assert_eq!(
        loaded.iter().map(|it| text(&it["url"])).collect::<Vec<_>>(),
        [format!("{url}/style.css")]
    );
    browser.screenshot("console");

    let trace = |call: &Request| {
        browser.post(&format!("{}/clear", browser.find("input")[0]), &json!({}));
        browser.type_in("input", &call.tran_id());
        browser.click("button");
        browser.find(&format!("input[value={}]", call.tran_id()));
        [".entry h2", "[aria-current]", ".times .provider"].map(read)
    };
    assert_eq!(
        trace(&uncovered),
        ["Refused at the consent stage", "consent", "provider: not called"]
    );
    let [_, stage, waited] = trace(&late);
    assert!(stage == "provider" && waited.ends_with(" s"), "{stage} {waited}");
    browser.screenshot("console-trace");

    let (source, record) = (browser.get("/source"), sandbox.record(&late.tran_id()));
    let subject = text(&record["subject"]);
    assert!(text(&source).contains(&format!("{}••••", &subject[..6])));
    for personal in [&subject[..8], sandbox.ci(0), deposit.number(0), text(&record["token_id"])] {
        assert!(!text(&source).contains(personal), "{personal}");
    }
    let searches = searches(&sandbox);
    let asked = [uncovered, late].map(|call| format!("console search tran_id={}", call.tran_id()));
    assert_eq!(searches.iter().map(|it| text(&it["reason"])).collect::<Vec<_>>(), asked);
    assert!(text(&searches[0]["operator"]).starts_with("sandbox-operator (certificate "));
}

#[test]
fn only_a_listed_operator_with_a_valid_certificate_gets_in() {
    let mut sandbox = Sandbox::start();
    let (ca, crl) =
        (Certified::read(&sandbox.manifest["operator_ca"]), sandbox.path("operators.crl"));
    let [on_call, clerk] = ["on-call", "clerk"]
        .map(|name| Certified::new(&Shape { name, ..Shape::client("1") }, Some(&ca)));
    fs::write(&crl, ca.crl(24, &[])).unwrap();
    sandbox.reconfigure(|config| {
        config["admin"]["console"]["operators"] = json!(["on-call"]);
        config["admin"]["console"]["crl_files"] = json!([crl]);
    });
    let operator = console(&sandbox, &on_call.as_party(&sandbox));
    let status = |reply: std::io::Result<Reply>| reply.ok().map(|reply| reply.status);
    for path in ["/console", "/console/trace?tran_id=A", "/console/style.css"] {
        let get = |party: &Value| status(console(&sandbox, party).get(path).try_send());
        assert_eq!(status(operator.get(path).try_send()), Some(200));
        assert_eq!(get(&clerk.as_party(&sandbox)), Some(403));
        assert_eq!(get(&sandbox.manifest["recipients"][0]), None);
        assert_eq!(sandbox.admin(path).unwrap().status, 403);
    }
    assert_eq!(operator.request("POST", "/console").send().status, 405);
    assert_eq!(operator.get("/metrics").send().status, 200);
    let as_institution = sandbox.client(&on_call.as_party(&sandbox), 'M');
    assert!(as_institution.bank_apis().try_send().is_err());

    let from_a_link =
        operator.get("/console/trace?tran_id=A").header("sec-fetch-site", "cross-site");
    assert_eq!(from_a_link.send().status, 403);
    let markup = operator.get("/console/trace?tran_id=%22%3E%3Cscript%3E").send();
    assert!(markup.status == 400 && !markup.body.contains("<script"));
    assert!(markup.header("content-security-policy").unwrap().starts_with("default-src 'none'"));
    assert_eq!(searches(&sandbox).len(), 1);

    let mut open = operator.connect().unwrap();
    let mut overview = || open.send(&operator.get("/console")).unwrap().status;
    assert_eq!(overview(), 200);
    fs::write(&crl, ca.crl(24, &[&on_call])).unwrap();
    wait_until("the revocation reaches the open connection", || overview() == 403);

    // A reload applies a new list of operators and a new CA.
    let newcomer =
        Certified::new(&Shape::client("2"), Some(&Certified::new(&Shape::ca("new"), None)));
    fs::write(sandbox.path("new-ca.pem"), newcomer.chain[1].to_pem().unwrap()).unwrap();
    sandbox.edit("relay.toml", |config| {
        let console = &mut config["admin"]["console"];
        (console["operators"], console["crl_files"]) = (json!(["client"]), json!([]));
        console["client_ca_files"] = json!(["new-ca.pem"]);
    });
    sandbox.operate(&["reload"]);
    assert_eq!(console(&sandbox, &newcomer.as_party(&sandbox)).get("/console").send().status, 200);

    let institutions_ca = sandbox.manifest["tls_ca"]["cert"].clone();
    sandbox.edit("relay.toml", |config| {
        config["admin"]["console"]["client_ca_files"] = json!([institutions_ca]);
    });
    assert!(sandbox.refused(&["check"]).contains("institutions could log in as operators"));
    sandbox.reconfigure(|config| _ = config["admin"].as_object_mut().unwrap().remove("console"));
    assert!(sandbox.admin("/console").unwrap().body.contains("is not configured"));
    assert!(operator.get("/console").try_send().is_err());
}

#[test]
fn status_gives_the_same_summary_and_fails_without_a_relay() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    let nothing_listens = format!("http://{}", free_address());
    sandbox.reconfigure(|config| config["providers"][BANK]["endpoints"] = json!([nothing_listens]));
    without_a_token(&deposit).send().expect(401, "40101");
    for _ in 0..5 {
        assert_eq!(deposit.call().send().code(), "50005");
    }
    let credential = [("token", &*deposit.tokens.access)];
    deposit.recipient.oauth("/oauth/2.0/revoke", BANK, &credential).send().data();

    let summary: Value = serde_json::from_str(&sandbox.operate(&["status", "--json"])).unwrap();
    assert_eq!(["calls", "refused", "failed"].map(|key| &summary[key]), [7, 1, 5]);
    assert_eq!(
        [&summary["providers"][0]["org_code"], &summary["providers"][0]["state"]],
        [BANK, "down"]
    );
    let printed = sandbox.operate(&["status"]);
    for words in [
        " is ready at ",
        &format!("! {BANK} ("),
        "failed     5 (71.4%)",
        "5  provider_down (provider)",
        "partner.cert_file",
        &format!("outbox      1 for {BANK}"),
        " free of ",
    ] {
        assert!(printed.contains(words), "no {words:?} in:\n{printed}");
    }
    sandbox.stop_relay(Signal::TERM);
    assert!(sandbox.refused(&["status"]).contains("no relay is running"));
}
