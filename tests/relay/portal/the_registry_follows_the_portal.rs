use jiff::tz;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::portal::{entry, failure, remove};
use crate::harness::signing::{Draft, JOINT_CA};
use crate::harness::{BANK, Reply, Sandbox, Tokens, run, text, wait_until};

const FIRST: &str = "RECIP00001";
const SECOND: &str = "RECIP00002";

fn accounts(sandbox: &Sandbox, recipient: usize, tokens: &Tokens) -> Reply {
    let target = format!("/v1/bank/accounts?org_code={BANK}&limit=500");
    sandbox.recipient(recipient).get(&target).token(&tokens.access).send()
}

fn shown(sandbox: &Sandbox) -> Value {
    serde_json::from_str(&run(&mut sandbox.command(&["registry", "show"]))).unwrap()
}

#[test]
fn serial_numbers_addresses_and_hours_take_effect_at_once() {
    let sandbox = Sandbox::start();
    let tokens = sandbox.tokens(BANK, &["--scheduled"]);
    let original = entry(&mut shown(&sandbox)["institutions"], FIRST)["serial_num"].clone();

    let said = sandbox.sync(|it| entry(&mut it["orgs"], FIRST)["serial_num"] = json!("99"));
    assert!(said.starts_with("institutions: 0 added, 1 changed, 0 deleted\n"), "{said}");
    accounts(&sandbox, 0, &tokens).expect(401, "40103");
    sandbox.sync(|portal| {
        let first = entry(&mut portal["orgs"], FIRST);
        (first["serial_num"], first["ip_list"]) = (original, json!([{ "ip": "192.0.2.1" }]));
    });
    accounts(&sandbox, 0, &tokens).expect(401, "40102");

    let hour = tz::offset(9).to_datetime(jiff::Timestamp::now()).hour();
    let later = format!("{:02}00:{:02}00", (hour + 6) % 24, (hour + 12) % 24);
    sandbox.sync(|portal| {
        entry(&mut portal["orgs"], FIRST)["ip_list"] = json!([{ "ip": "127.0.0.1" }]);
        entry(&mut portal["orgs"], BANK)["np_time_list"] = json!([{ "np_time": later }]);
    });
    accounts(&sandbox, 0, &tokens).data();
    let call = sandbox.recipient(0).get(&format!("/v1/bank/accounts?org_code={BANK}&limit=500"));
    call.token(&tokens.access).header("x-api-type", "scheduled").send().expect(500, "50009");
}

#[test]
fn secrets_callbacks_and_app_schemes_take_effect_at_once() {
    let sandbox = Sandbox::start();
    let (recipient, tokens) = (sandbox.recipient(0), sandbox.tokens(BANK, &[]));
    sandbox.sync(|portal| {
        let service = entry(&mut portal["services"], FIRST);
        service["client_secret"] = json!("renewed");
        service["redirect_uri_list"] = json!([{ "redirect_uri": "https://new.example/back" }]);
        service["app_scheme_list"] = json!([{ "app_scheme": "new://back" }]);
    });
    let refresh = |secret| {
        let grant = ("grant_type", "refresh_token");
        let form = [grant, ("refresh_token", &*tokens.refresh), ("client_secret", secret)];
        recipient.oauth("/oauth/2.0/token", BANK, &form).send()
    };
    refresh(recipient.field("client_secret")).expect(400, "invalid_client");
    assert_eq!(refresh("renewed").status, 200);

    let authorize = |uri: &str, scheme: &str| {
        let client_id = recipient.field("client_id");
        let query = format!("org_code={BANK}&response_type=code&client_id={client_id}&state=s");
        let target = format!("/oauth/2.0/authorize?{query}&redirect_uri={uri}&app_scheme={scheme}");
        let ci = text(&sandbox.manifest["subjects"][0]["ci"]);
        let reply = recipient.get(&target).header("x-user-ci", ci).send();
        reply.header("location").map_or(reply.body.clone(), str::to_owned)
    };
    let new = "https://new.example/back";
    assert!(
        authorize(recipient.field("redirect_uri"), "new://back").contains("invalid_redirection")
    );
    assert!(authorize(new, recipient.field("app_scheme")).contains("error=invalid_request"));
    assert!(authorize(new, "new://back").starts_with(sandbox.node("pages_url")));
    assert!(!sandbox.log().contains("renewed"));
}

#[test]
fn what_the_portal_deletes_loses_access_until_it_is_listed_again() {
    let sandbox = Sandbox::start();
    let tokens = [0, 1].map(|n| sandbox.tokens(BANK, &["--recipient", &n.to_string()]));
    let mut before = Value::Null;
    let said = sandbox.sync(|portal| {
        before = portal.clone();
        remove(&mut portal["services"], FIRST);
        remove(&mut portal["orgs"], SECOND);
    });
    assert_eq!(said.matches("0 added, 0 changed, 1 deleted").count(), 2, "{said}");
    accounts(&sandbox, 0, &tokens[0]).expect(401, "40101");
    accounts(&sandbox, 1, &tokens[1]).expect(401, "40103");

    sandbox.sync(|portal| *portal = before);
    accounts(&sandbox, 0, &tokens[0]).data();
    sandbox.sync(|portal| remove(&mut portal["orgs"], BANK));
    accounts(&sandbox, 1, &tokens[1]).expect(403, "40303");
}

#[test]
fn a_sync_asks_only_for_changes_with_one_token_until_that_is_refused_or_expires() {
    let mut sandbox = Sandbox::start();
    let asked = |sandbox: &Sandbox| {
        let last = sandbox.portal_calls("지원-002").pop().unwrap();
        let is_whole = last["request"]["search_timestamp"] == "0";
        (is_whole, text(&last["code"]).to_owned(), sandbox.portal_calls("지원-001").len())
    };
    assert_eq!(asked(&sandbox), (true, "00000".into(), 1));
    sandbox.sync(|_| {});
    assert_eq!(asked(&sandbox), (false, "00001".into(), 1));
    run(&mut sandbox.command(&["registry", "sync", "--full"]));
    assert_eq!(asked(&sandbox), (true, "00000".into(), 1));
    sandbox.sync(|portal| portal["tokens"] = json!({ "epoch": 1 }));
    assert_eq!(asked(&sandbox), (false, "00001".into(), 2));

    // After a day, the relay runs a registry sync automatically. After 30 days, the relay renews
    // its token before the portal refuses the old token.
    let today = tz::offset(9).to_datetime(jiff::Timestamp::now()).date();
    sandbox.set_relay_clock(today, 0, 0);
    let syncs = |sandbox: &Sandbox| sandbox.log().matches("the registry is synced").count();
    let before = syncs(&sandbox);
    sandbox.restart_on_relay_clock(Signal::TERM);
    for (more, days, tokens) in [(1, 0, 3), (2, 1, 3), (3, 30, 4)] {
        sandbox.set_relay_clock(today + jiff::Span::new().days(days), 0, 1);
        wait_until("the relay has synced", || syncs(&sandbox) == before + more);
        assert_eq!(asked(&sandbox), (false, "00001".into(), tokens));
    }
}

#[test]
fn a_failed_sync_changes_nothing_and_the_relay_starts_with_the_portal_down() {
    let mut sandbox = Sandbox::start();
    let tokens = sandbox.tokens(BANK, &[]);
    sandbox.edit_portal(|portal| {
        entry(&mut portal["orgs"], FIRST)["ip_list"] = json!([{ "ip": "192.0.2.1" }]);
    });
    for (fault, cause) in [("services_down", "50001"), ("orgs_cut_short", "org_cnt does not match")]
    {
        sandbox.portal_faults(&[fault]);
        let said = failure(&mut sandbox.command(&["registry", "sync"]));
        assert!(said.contains(cause), "{said}");
        accounts(&sandbox, 0, &tokens).data();
    }
    assert_eq!(sandbox.metric("registry_sync_failures_total", ""), 2);

    sandbox.portal_faults(&["down"]);
    sandbox.restart_on_relay_clock(Signal::KILL);
    accounts(&sandbox, 0, &tokens).data();
    sandbox.portal_faults(&[]);
    wait_until("the sync is retried", || accounts(&sandbox, 0, &tokens).code() == "40102");

    sandbox.edit_portal(|portal| portal["orgs"] = json!([]));
    let said = failure(&mut sandbox.command(&["registry", "sync", "--full"]));
    assert!(said.contains("would delete all"), "{said}");
}

#[test]
fn one_bad_entry_is_reported_and_does_not_hold_up_the_rest() {
    let sandbox = Sandbox::start();
    let tokens = [0, 1].map(|n| sandbox.tokens(BANK, &["--recipient", &n.to_string()]));
    let said = sandbox.sync(|portal| {
        entry(&mut portal["orgs"], FIRST)["ip_list"] = json!([{ "ip": "127.0.0.256" }]);
        entry(&mut portal["orgs"], SECOND)["ip_list"] = json!([{ "ip": "192.0.2.1" }]);
    });
    assert!(said.ends_with("rejected institution RECIP00001: ip is malformed\n"), "{said}");
    accounts(&sandbox, 0, &tokens[0]).data();
    accounts(&sandbox, 1, &tokens[1]).expect(401, "40102");
    assert_eq!(sandbox.metric("registry_rejected_entries", ""), 1);
    assert_eq!(shown(&sandbox)["rejected"], json!(["institution RECIP00001: ip is malformed"]));

    let said = sandbox.sync(|portal| entry(&mut portal["orgs"], FIRST)["ip_list"] = json!([]));
    assert!(!said.contains("rejected"), "{said}");
}

#[test]
fn overrides_and_blocks_survive_syncs_and_restarts() {
    let mut sandbox = Sandbox::start();
    let tokens = [0, 1].map(|n| sandbox.tokens(BANK, &["--recipient", &n.to_string()]));
    let service = sandbox.recipient(1).field("client_id").to_owned();
    let change = |sandbox: &Sandbox, verb, whom: [&str; 2]| {
        let mut command = sandbox.command(&["registry", verb]);
        command.args(whom).args(if verb == "block" {
            &["--reason", "유출 의심"][..]
        } else {
            &[]
        });
        command
    };
    sandbox.edit("registry.toml", |file| {
        entry(&mut file["institutions"], FIRST)["ips"] = json!(["127.0.0.0/8"]);
    });
    run(&mut change(&sandbox, "block", ["--service", &service]));
    accounts(&sandbox, 1, &tokens[1]).expect(403, "40302");

    sandbox.restart_on_relay_clock(Signal::KILL);
    sandbox.sync(|portal| entry(&mut portal["orgs"], FIRST)["ip_list"] = json!([{ "ip": "::1" }]));
    run(&mut sandbox.command(&["registry", "sync", "--full"]));
    accounts(&sandbox, 0, &tokens[0]).data();
    accounts(&sandbox, 1, &tokens[1]).expect(403, "40302");
    let form = [("grant_type", "refresh_token"), ("refresh_token", &*tokens[1].refresh)];
    let refresh = sandbox.recipient(1).oauth("/oauth/2.0/token", BANK, &form);
    refresh.send().expect(400, "unauthorized_client");
    assert_eq!(shown(&sandbox)["blocks"][0]["reason"], "유출 의심");

    run(&mut change(&sandbox, "unblock", ["--service", &service]));
    accounts(&sandbox, 1, &tokens[1]).data();
    for institution in [FIRST, BANK] {
        run(&mut change(&sandbox, "block", ["--institution", institution]));
        accounts(&sandbox, 0, &tokens[0]).expect(403, "40302");
        run(&mut change(&sandbox, "unblock", ["--institution", institution]));
    }
    assert!(
        failure(&mut change(&sandbox, "unblock", ["--institution", BANK])).contains("not blocked")
    );
    assert!(failure(&mut change(&sandbox, "block", ["--institution", "TYPO"])).contains("has no"));
}

#[test]
fn the_allow_list_is_exported_with_the_relay_running_or_stopped() {
    let mut sandbox = Sandbox::start();
    sandbox.sync(|portal| {
        entry(&mut portal["orgs"], SECOND)["ip_list"] = json!([{ "ip": "192.0.2.7" }]);
        // A CA never calls the relay, so the CA's address must not be exported.
        entry(&mut portal["orgs"], JOINT_CA)["ip_list"] = json!([{ "ip": "192.0.2.8" }]);
    });
    assert_eq!(run(&mut sandbox.command(&["registry", "export"])), "127.0.0.1\n192.0.2.7\n");
    sandbox.stop_relay(Signal::TERM);
    let script = run(&mut sandbox.command(&["registry", "export", "--format", "nftables"]));
    let port = sandbox.node("partner_url").rsplit(':').next().unwrap();
    assert!(script.contains("elements = {\n\t\t\t127.0.0.1,\n\t\t\t192.0.2.7\n\t\t}"), "{script}");
    assert!(script.contains(&format!("tcp dport {port} ip saddr != @partners_v4 drop")));
    assert!(failure(&mut sandbox.command(&["registry", "sync"])).contains("no relay is running"));
}

#[test]
fn without_a_portal_the_file_is_the_whole_registry() {
    let mut sandbox = Sandbox::start();
    let (tokens, mut synced) = (sandbox.tokens(BANK, &[]), shown(&sandbox));
    sandbox.edit("relay.toml", |config| _ = config.as_object_mut().unwrap().remove("portal"));
    assert!(failure(&mut sandbox.command(&["check"])).contains("`role` is missing"));

    let serial_num = entry(&mut synced["institutions"], FIRST)["serial_num"].clone();
    sandbox.edit("registry.toml", |file| {
        file["institutions"] = json!([
            { "org_code": BANK, "role": "provider", "name": "은행" },
            { "org_code": FIRST, "role": "recipient", "name": "수신자",
              "serial_num": serial_num, "ips": ["127.0.0.1"] },
        ]);
        file["services"] = json!([{
            "org_code": FIRST, "client_id": sandbox.recipient(0).field("client_id"),
            "name": "서비스", "client_secret_sha256": "0".repeat(64),
        }]);
    });
    sandbox.reconfigure(|config| {
        config["providers"].as_object_mut().unwrap().retain(|code, _| code == BANK);
    });
    accounts(&sandbox, 0, &tokens).data();
    assert_eq!(shown(&sandbox)["institutions"].as_array().unwrap().len(), 2);
    assert!(failure(&mut sandbox.command(&["registry", "sync"])).contains("no `portal`"));
}

#[test]
fn a_cas_policies_and_its_deletion_take_effect_at_once() {
    let sandbox = Sandbox::start();
    let signed = || Draft::new(&sandbox).sign(&sandbox);
    let allow = |oids: String| {
        sandbox.sync(|it| entry(&mut it["orgs"], JOINT_CA)["cert_oid"] = oids.into())
    };
    allow("1.2.3.4".into());
    signed().refused(&sandbox, "SIGN_", "certificate_policy");
    allow(format!("1.2.3.4_{}", text(&sandbox.manifest["joint_ca"]["policy"])));
    signed().granted(&sandbox);
    sandbox.sync(|portal| remove(&mut portal["orgs"], JOINT_CA));
    signed().refused(&sandbox, "SIGN_", "unknown_ca");
}
