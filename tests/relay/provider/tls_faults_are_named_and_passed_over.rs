//! TLS to a provider: alerts, pinned certificates, telegrams (전문) over TLS, and links without TLS.

use std::fs;

use serde_json::{Value, json};

use crate::harness::signing::Draft;
use crate::harness::workload::Host;
use crate::harness::{
    BANK, Certified, Deposit, Nginx, Node, Sandbox, Shape, self_signed, text, wait_until,
};

/// `doctor`'s line about `url`, with its advice.
fn diagnosis(sandbox: &Sandbox, urls: &[&str]) -> Vec<String> {
    let output = sandbox.command(&["doctor"]).output().unwrap();
    let said = String::from_utf8(output.stdout).unwrap().replace("\n      ->", " ->");
    let line = |url: &&str| said.lines().find(|line| line.contains(url)).expect(&said).to_owned();
    urls.iter().map(line).collect()
}

#[test]
fn an_alert_is_logged_and_diagnosed_by_name_and_the_call_moves_on() {
    let mut sandbox = Sandbox::start();
    let (deposit, identity) = (Deposit::new(&sandbox, &[]), self_signed(&sandbox, &[]));
    let (cert, key) = (&identity["cert"], &identity["key"]);
    let demanding = Node::start(json!({ "tls": { "cert": cert, "key": key, "ca": cert } }));
    let old = Nginx::start(&format!(
        "ssl_protocols TLSv1.2; ssl_certificate {cert}; ssl_certificate_key {key};"
    ));
    let good = Node::start(json!({ "tls": identity }));
    let urls = [demanding.url("https"), old.url(), good.url("https")];
    // The call moves on although it must not be sent twice.
    let settings =
        json!({ "data_endpoints": urls, "tls": { "ca_file": cert }, "resend_data_calls": false });
    sandbox.set_provider(BANK, &settings);
    (0..3).for_each(|_| _ = deposit.call().send().data());
    assert_eq!([&demanding, &good].map(|node| node.events("request").len()), [0, 3]);

    let lines = diagnosis(&sandbox, &urls.each_ref().map(String::as_str));
    for (line, alert) in lines.iter().zip(["CertificateRequired", "ProtocolVersion"]) {
        sandbox.wait_for_log(alert);
        assert!(line.starts_with("FAIL") && line.contains(alert), "{line}");
    }
    assert!(lines[0].contains("`tls.cert_file`") && lines[2].starts_with("ok"), "{lines:?}");
}

#[test]
fn a_pinned_certificate_must_be_the_same_in_date_and_for_the_host_if_it_names_hosts() {
    let sandbox = Sandbox::start();
    let built = |version, hours| {
        let shape = Shape { version, hours, extensions: Vec::new(), ..Shape::client("1") };
        let party = Certified::new(&shape, None).as_party(&sandbox);
        json!({ "cert": party["cert"], "key": party["key"] })
    };
    let named = |name: &str| self_signed(&sandbox, &["-addext", &format!("subjectAltName={name}")]);
    let cases = [
        (built(1, (-1, 1)), "takes a connection"),
        (built(3, (-2, -1)), "expired"),
        (built(3, (1, 2)), "not valid yet"),
        (named("DNS:other.test"), "not valid for name"),
        (self_signed(&sandbox, &[]), "self-signed certificate in `tls.ca_file`"),
    ];
    // The last server's certificate is not pinned. A pinned certificate has the same subject.
    let pems = cases[..4].iter().map(|(it, _)| fs::read_to_string(text(&it["cert"])).unwrap());
    fs::write(sandbox.path("pins.pem"), pems.collect::<String>()).unwrap();
    let servers = cases.each_ref().map(|(identity, _)| Node::start(json!({ "tls": identity })));
    let urls = servers.each_ref().map(|server| server.url("https"));
    sandbox.edit("relay.toml", |config| {
        config["providers"][BANK]["data_endpoints"] = json!(urls);
        config["providers"][BANK]["tls"] = json!({ "ca_file": "pins.pem" });
    });
    let lines = diagnosis(&sandbox, &urls.each_ref().map(String::as_str));
    for (line, (_, verdict)) in lines.iter().zip(&cases) {
        assert!(line.contains(verdict), "{verdict}: {line}");
    }
}

#[test]
fn telegrams_and_ucpid_cross_mutual_tls() {
    let (mut sandbox, bank) = (Sandbox::start(), Host::Telegram.org_code());
    let token = sandbox.tokens(bank, &[]).access;
    let accounts = format!("/v1/bank/accounts?org_code={bank}&limit=500");
    let accounts = sandbox.recipient(0).get(&accounts).token(&token);
    let expected = accounts.send().data()["account_list"].clone();

    let config: Value =
        toml::from_str(&fs::read_to_string(sandbox.path("relay.toml")).unwrap()).unwrap();
    let mut identity = self_signed(&sandbox, &[]);
    identity["ca"] = sandbox.manifest["tls_ca"]["cert"].clone();
    let [front, ucpid] = [
        &config["providers"][bank]["data_endpoints"][0],
        &config["signatures"]["joint_cas"]["JOINTCA001"]["ucpid"]["address"],
    ]
    .map(|target| {
        let target = text(target).replace("tcp://", "");
        Node::start(json!({ "role": "front", "tls": identity, "target": target }))
    });
    let mut tls = json!({ "ca_file": identity["cert"] });
    let settings =
        json!({ "data_endpoints": [front.url("tls")], "tls": tls, "health_interval": "0s" });
    sandbox.set_provider(bank, &settings);
    accounts.send().expect(500, "50005");
    sandbox.wait_for_log("CertificateRequired");

    let own = &sandbox.manifest["relay"];
    (tls["cert_file"], tls["key_file"]) = (own["cert"].clone(), own["key"].clone());
    sandbox.reconfigure(|config| {
        config["providers"][bank]["tls"] = tls.clone();
        let ca = &mut config["signatures"]["joint_cas"]["JOINTCA001"];
        (ca["tls"], ca["ucpid"]["address"]) = (tls, ucpid.url("tls").into());
    });
    (0..3).for_each(|_| assert_eq!(accounts.send().data()["account_list"], expected));
    Draft::new(&sandbox).sign(&sandbox).granted(&sandbox);
    wait_until("UCPID was asked over TLS", || ucpid.events("closed").len() == 1);
}

#[test]
fn check_warns_of_each_link_in_the_clear_that_leaves_the_host() {
    let sandbox = Sandbox::start();
    let warnings = || {
        let output = sandbox.command(&["check"]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    assert_eq!(warnings(), "");
    // `check` opens no connection.
    sandbox.edit("relay.toml", |config| {
        let providers = &mut config["providers"];
        providers[BANK]["endpoints"] =
            json!(["http://localhost:1", "http://bank.test", "http://[::1]"]);
        providers["BANK000002"]["data_endpoints"] = json!(["tcp://192.0.2.1:9"]);
        providers["INVEST0001"]["endpoints"] = json!(["https://invest.test"]);
        providers["CARD000001"]["proxy"] = json!({ "url": "http://proxy.test:3128" });
        config["portal"]["url"] = "http://portal.test".into();
        config["signatures"]["simple_cas"]["SIMPLECA01"]["endpoint"] = "http://ca.test".into();
    });
    let said = warnings();
    let keys: Vec<_> = said.lines().map(|line| line.split('`').nth(1).unwrap()).collect();
    let expected = [
        "providers.BANK000001.endpoints",
        "providers.BANK000002.data_endpoints",
        "providers.CARD000001.endpoints",
        "signatures.simple_cas.SIMPLECA01.endpoint",
        "portal.url",
    ];
    assert_eq!(keys, expected, "{said}");
    assert!(said.contains("in the clear to http://bank.test"), "{said}");
}
