//! `reload` and SIGHUP: which settings they replace, which state they keep, and what they refuse.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{
    Answer, BANK, Backend, Certified, Deposit, Load, Sandbox, Shape, rows, signal, text, wait_until,
};

fn reload(sandbox: &Sandbox, change: impl FnOnce(&mut Value)) -> String {
    sandbox.edit("relay.toml", change);
    sandbox.operate(&["reload"])
}

fn served_certificate(deposit: &Deposit) -> Vec<u8> {
    let mut connection = deposit.call().begin();
    connection.reply().data();
    connection.0.get_ref().conn.peer_certificates().unwrap()[0].to_vec()
}

#[test]
fn certificates_roots_crls_providers_and_policies_change_with_no_failed_call() {
    let sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    let old_ca = Certified::read(&sandbox.manifest["tls_ca"]);
    let serial = Certified::read(&deposit.recipient.party).serial_number();
    let new_ca = Certified::new(&Shape::ca("New CA"), None);
    let renewed = Certified::new(&Shape::client(&serial), Some(&new_ca));
    let (newcomer, pid) = (renewed.as_recipient(&sandbox), sandbox.relay_pid());
    assert!(newcomer.bank_apis().try_send().is_err());

    Load::during(&deposit, |load| {
        // The portal's certificate is for localhost too.
        let before = served_certificate(&deposit);
        let said = reload(&sandbox, |config| {
            config["partner"]["cert_file"] = "pki/PORTAL0001.pem".into();
            config["partner"]["key_file"] = "pki/PORTAL0001.key".into();
        });
        assert!(
            said.ends_with("changed: partner.cert_file\nchanged: partner.key_file\n"),
            "{said}"
        );
        assert_ne!(served_certificate(&deposit), before);
        load.goes_on();

        fs::write(sandbox.path("new-ca.pem"), new_ca.chain[0].to_pem().unwrap()).unwrap();
        reload(&sandbox, |config| {
            config["partner"]["client_ca_files"].as_array_mut().unwrap().push("new-ca.pem".into());
        });
        let mut open = newcomer.bank_apis().begin();
        open.reply().data();
        fs::write(
            sandbox.path("all.crl"),
            [old_ca.crl(9, &[]), new_ca.crl(9, &[&renewed])].concat(),
        )
        .unwrap();
        reload(&sandbox, |config| config["partner"]["crl_files"] = json!(["all.crl"]));
        assert_ne!(open.send(&newcomer.bank_apis()).unwrap().status, 200);
        load.goes_on();

        sandbox.divert(BANK, &backend);
        signal(pid, Signal::HUP);
        backend.wait_for(1);

        let built_in = include_str!("../../../policies/finance/apis/bank.toml");
        fs::create_dir_all(sandbox.path("policies/finance/apis")).unwrap();
        let moved = built_in.replace("/accounts/deposit/basic", "/accounts/deposit/outline");
        fs::write(sandbox.path("policies/finance/apis/bank.toml"), moved).unwrap();
        let outline = || {
            let body = json!({ "org_code": BANK });
            let call = deposit.recipient.post("/v1/bank/accounts/deposit/outline", &body);
            call.token(&deposit.tokens.access).send().status
        };
        assert_eq!(outline(), 404);
        reload(&sandbox, |config| config["policies_dir"] = "policies".into());
        assert_eq!(outline(), 400);
    });
    assert_eq!(sandbox.metric("reloads_total", "applied"), 5);
    let records = sandbox.find(&["--kind", "operator"]);
    assert_eq!(records.iter().filter(|record| record["reason"] == "reload").count(), 5);
}

#[test]
fn a_bad_file_or_a_fixed_setting_changes_nothing_and_is_named() {
    let sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    // Each attempt also includes this valid change, which a failed reload must not apply.
    sandbox.divert(BANK, &backend);
    let good = fs::read_to_string(sandbox.path("relay.toml")).unwrap();
    fs::write(sandbox.path("torn.pem"), "-----BEGIN CERTIFICATE-----\nMIIB").unwrap();
    for (table, key, value, cause) in [
        ("pages", "cert_file", "torn.pem", "torn.pem is damaged PEM"),
        ("partner", "key_file", "pki/RECIP00001.key", "is not a usable key"),
        ("portal", "client_secret_file", "absent", "cannot read"),
        ("partner", "listen", "127.0.0.1:1", "only a restart can change `partner.listen`"),
        ("log", "format", "json", "only a restart can change `log.format`"),
        ("log", "levle", "warn", "levle"),
    ] {
        sandbox.edit("relay.toml", |config| config[table][key] = value.into());
        let said = sandbox.refused(&["reload"]);
        assert!(said.contains("nothing was reloaded") && said.contains(cause), "{said}");
        deposit.call().send().data();
        fs::write(sandbox.path("relay.toml"), &good).unwrap();
    }
    fs::write(sandbox.path("registry.toml"), "[[institutions]\n").unwrap();
    signal(sandbox.relay_pid(), Signal::HUP);
    sandbox.wait_for_log("registry.toml: line 1");
    deposit.call().send().data();
    assert_eq!((backend.received().len(), sandbox.metric("last_reload_ok", "")), (0, 0));

    fs::write(sandbox.path("registry.toml"), "").unwrap();
    reload(&sandbox, |config| config["log"]["level"] = "error".into());
    deposit.call().send().data();
    assert_eq!((backend.received().len(), sandbox.metric("last_reload_ok", "")), (1, 1));
    reload(&sandbox, |config| config["log"]["level"] = "info".into());
    sandbox.wait_for_log("changed=\"log.level\"");
    assert_eq!(sandbox.log().matches(" reloaded changed=").count(), 1, "{}", sandbox.log());
}

#[test]
fn counts_buckets_and_breakers_outlive_a_reload_unless_their_settings_change() {
    let sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    let status = || deposit.call().send().status;
    sandbox.divert(BANK, &backend);
    reload(&sandbox, |config| {
        config["limits"]["concurrent_per_asset"] = 1.into();
        config["providers"][BANK]["breaker"] = json!({ "failures": 1, "open_for": "1h" });
    });

    backend.hold();
    let mut under_way = deposit.call().begin();
    backend.wait_for(1);
    reload(&sandbox, |_| {});
    assert_eq!(status(), 429);
    backend.release();
    under_way.reply().data();

    backend.script(|_| Answer::http(502, "", ""));
    assert_ne!(status(), 200);
    backend.script(rows);
    reload(&sandbox, |config| config["providers"][BANK]["timeout"] = "9s".into());
    assert_ne!(status(), 200);
    assert_eq!(backend.received().len(), 0);
    reload(&sandbox, |config| config["providers"][BANK]["breaker"]["failures"] = 2.into());
    assert_eq!(status(), 200);

    // If the reload reset the rate limit's bucket, the whole second round would pass.
    let rule = |burst| json!([{ "per_second": 1, "burst": burst }]);
    let passing = || (0..60).take_while(|_| status() == 200).count();
    reload(&sandbox, |config| config["limits"]["rates"] = rule(60));
    wait_until("the bucket is empty", || passing() < 60);
    reload(&sandbox, |_| {});
    assert!(passing() < 60);
    reload(&sandbox, |config| config["limits"]["rates"] = rule(61));
    assert_eq!(passing(), 60);
}

#[test]
fn a_provider_is_removed_and_added_and_a_renewed_client_certificate_is_shown_to_it() {
    const LINKED: &str = "INVEST0001";
    let sandbox = Sandbox::start();
    let (recipient, tokens) = (sandbox.recipient(0), sandbox.tokens(LINKED, &[]));
    let target = format!("/v1/invest/accounts?org_code={LINKED}&limit=5");
    let status = || recipient.get(&target).token(&tokens.access).send().status;
    let mut table = Value::Null;
    reload(&sandbox, |config| {
        table = config["providers"].as_object_mut().unwrap().remove(LINKED).unwrap();
    });
    assert_ne!(status(), 200);

    for (key, name) in [("cert_file", "link.pem"), ("key_file", "link.key")] {
        fs::copy(text(&table["tls"][key]), sandbox.path(name)).unwrap();
        table["tls"][key] = name.into();
    }
    reload(&sandbox, |config| config["providers"][LINKED] = table);
    assert_eq!(status(), 200);

    // Only the files change, not the configuration. A pooled connection with the old certificate
    // would still be accepted.
    let untrusted = Certified::new(&Shape::client("1"), None).as_party(&sandbox);
    fs::copy(text(&untrusted["cert"]), sandbox.path("link.pem")).unwrap();
    fs::copy(text(&untrusted["key"]), sandbox.path("link.key")).unwrap();
    assert!(!sandbox.operate(&["reload"]).contains("changed"));
    assert_ne!(status(), 200);
}
