use serde_json::{Value, json};

use crate::harness::portal::{compact, sunday};
use crate::harness::{BANK, Client, Sandbox, run, sandbox_command, text, wait_until};

/// Runs `mydata-sandbox portal`, which validates each reply against its field table.
fn ask(sandbox: &Sandbox, question: &[&str]) -> Value {
    let mut command = sandbox_command();
    command.arg("portal").arg("--dir").arg(sandbox.path("")).args(question);
    serde_json::from_str(&run(&mut command)).unwrap()
}

/// A client for an institution that may call the portal.
fn caller(sandbox: &Sandbox, org_code: &str, kind: char) -> Client {
    let (support, ca) = (&sandbox.manifest["support"], text(&sandbox.manifest["tls_ca"]["cert"]));
    let mut callers = support["callers"].as_array().unwrap().iter();
    let party = callers.find(|it| it["org_code"] == org_code).unwrap();
    Client::new(text(&support["portal_url"]), ca, party, kind)
}

#[test]
fn the_portal_asks_the_relay_and_a_recipient_and_both_send_statistics() {
    let sandbox = Sandbox::start();
    let week = compact(sunday(0));
    let (kept, withdrawn) = (sandbox.tokens(BANK, &[]), sandbox.tokens("CARD000001", &[]));
    let form = [("token", &*withdrawn.access)];
    sandbox.recipient(0).oauth("/oauth/2.0/revoke", "CARD000001", &form).send().data();

    assert_eq!(ask(&sandbox, &["status", "--provider", BANK])["availability"], "01");
    let service = &ask(&sandbox, &["consents"])["service_list"][0];
    assert_eq!(service["consent_cnt"], "1");
    assert_eq!(service["consent_list"][0]["scope"], kept.reply["scope"]);

    ask(&sandbox, &["resend", "--org", "RECIP00001", "--inquiry-date", &week]);
    let sent = sandbox.portal_calls("지원-004");
    assert_eq!(
        sent.iter().map(|it| it["code"].clone()).collect::<Value>(),
        json!(["00000", "00000"])
    );
    let body = sent[1]["request"].to_string();
    assert!(body.contains(r#""org_code":"BANK000001","consent_new":"1""#), "{body}");
    ask(&sandbox, &["resend", "--org", BANK, "--inquiry-date", &week, "--type", "2"]);
    wait_until("the relay has sent it", || sandbox.reports().len() == 1);

    let ca = caller(&sandbox, "JOINTCA001", 'A');
    let list = |path: &str| ca.get(path).header("authorization", &ca.manage_token()).send();
    let orgs = list("/mgmts/orgs_for_ca?search_timestamp=0").data()["org_list"].clone();
    let relay = orgs.as_array().unwrap().iter().find(|it| it["org_type"] == "04").unwrap();
    assert_eq!((&relay["ip_cnt"], relay.get("serial_num")), (&json!("1"), None));
    list("/mgmts/services?search_timestamp=0").expect(401, "40104");
}

#[test]
fn the_portal_refuses_statistics_that_stray_from_the_table() {
    const SERVICE: &str = "/stat_date_list/0/mydata_svc_list/0";
    let mut sandbox = Sandbox::start();
    sandbox.set_relay_clock(sunday(0), 12, 0);
    sandbox.restart_on_relay_clock(rustix::process::Signal::TERM);
    sandbox.tokens(BANK, &[]);
    let good = sandbox.statistics(BANK, sunday(1), "2");
    let relay = caller(&sandbox, "RELAY00001", 'R');
    let token = relay.manage_token();
    let send = |body: &Value| {
        relay.post("/mgmts/statistics/provider", body).header("authorization", &token)
    };
    send(&good).send().data();

    let slot = format!("{SERVICE}/api_type_list/0/tm_slot_list/0");
    for (object, name, value, fault) in [
        ("", "type", json!(2), "type is not of its type"),
        ("", "type", json!("1"), "type 1 has no consent counts"),
        ("", "inquiry_date", json!("20210913"), "inquiry_date is not of its type"),
        ("", "inquiry_date", json!("20210912"), "not the seven days before"),
        ("", "stat_date_cnt", json!("6"), "is not the length"),
        (SERVICE, "client_id", json!(""), "client_id is not of its type"),
        (SERVICE, "consent_own", json!("12345678901"), "consent_own is not of its type"),
        (&slot, "rsp_avg", json!("1"), "rsp_avg is not in the table"),
        (&slot, "tm_slot", json!("01"), "tm_slot is repeated"),
    ] {
        let mut bad = good.clone();
        bad.pointer_mut(object).unwrap()[name] = value;
        let reply = send(&bad).send().expect(400, "40001");
        assert!(text(&reply["rsp_msg"]).contains(fault), "{reply}");
    }
    send(&good).header("x-api-tran-id", "RELAY00001M00000000000001").send().expect(400, "40002");
    send(&good).header("authorization", "Bearer 9999999999.0").send().expect(401, "40101");
}
