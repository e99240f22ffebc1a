//! Ch. 3.1: mTLS with TLS 1.3, the Subject serialNumber and the source address, checked on every
//! request.

use std::fs;
use std::process::Command;

use rustix::process::Resource;
use rustls::HandshakeKind;
use serde_json::{Value, json};

use crate::harness::{BANK, Certified, Client, Clock, Deposit, Sandbox, Shape, TRANSACTIONS, day};
use crate::harness::{text, wait_until};

/// curl's HTTP version, status and `rsp_code`, or `refused` if it got no reply.
fn curl(sandbox: &Sandbox, party: &Value, target: &str, options: &[&str]) -> String {
    let mut curl = Command::new("curl");
    curl.args(["-q", "--silent", "--noproxy", "*", "--max-time", "60"])
        .args(["--write-out", "\n%{http_version} %{http_code}"])
        .args(["--cacert", text(&sandbox.manifest["tls_ca"]["cert"])])
        .args(["--header", &format!("x-api-tran-id: {}", sandbox.recipient(0).new_tran_id())]);
    if !party.is_null() {
        curl.args(["--cert", text(&party["cert"]), "--key", text(&party["key"])]);
    }
    let url = format!("{}{target}", sandbox.node("partner_url"));
    let output = curl.args(options).arg(url).output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    let (body, status) = printed.rsplit_once('\n').unwrap();
    let code = |body: Value| format!("{status} {}", text(&body["rsp_code"]));
    serde_json::from_str(body).map_or("refused".to_owned(), code)
}

fn apis(sandbox: &Sandbox) -> String {
    format!("/bank/apis?org_code={BANK}&client_id={}", sandbox.recipient(0).field("client_id"))
}

fn serial_number(sandbox: &Sandbox) -> String {
    Certified::read(&sandbox.manifest["recipients"][0]).serial_number()
}

/// Asserts that the handshake fails, and that the log then gains a line with `cause`.
#[track_caller]
fn assert_turned_away(sandbox: &Sandbox, cause: &str, is_refused: impl FnOnce() -> bool) {
    let before = sandbox.log().len();
    assert!(is_refused(), "{cause}");
    wait_until("the refusal is logged", || sandbox.log()[before..].contains("connection refused"));
    assert!(sandbox.log()[before..].contains(cause), "no {cause} in {}", &sandbox.log()[before..]);
}

#[test]
fn curl_gets_in_over_tls_13_with_the_registered_serial_number_from_the_registered_address() {
    let sandbox = Sandbox::start();
    let (apis, [own, other]) = (apis(&sandbox), [0, 1].map(|n| &sandbox.manifest["recipients"][n]));
    for (party, options, outcome) in [
        (own, &["--http1.1"][..], "1.1 200 00000"),
        (own, &["--http2"], "2 200 00000"),
        (own, &["--no-alpn"], "1.1 200 00000"),
        (own, &["--tls-max", "1.2"], "refused"),
        (&Value::Null, &[], "refused"),
        (other, &[], "2 401 40103"),
        (own, &["--interface", "127.0.0.2"], "2 401 40102"),
        (own, &["--interface", "127.0.0.2", "-H", "x-forwarded-for: 127.0.0.1"], "2 401 40102"),
    ] {
        assert_eq!(curl(&sandbox, party, &apis, options), outcome, "{options:?}");
    }

    let deposit = Deposit::new(&sandbox, &[]);
    let bearer = format!("authorization: Bearer {}", deposit.tokens.access);
    let body = json!({
        "org_code": BANK, "account_num": deposit.number(0),
        "from_date": day(-300), "to_date": day(0), "limit": "500",
    });
    let post = ["-H", &bearer, "-H", "x-api-type: user-search", "--json", &body.to_string()];
    for (options, outcome) in [
        (&["--http2"][..], "2 200 00000"),
        (&["--http1.1", "-H", "transfer-encoding: chunked"], "1.1 200 00000"),
        (&["--http1.1", "-H", "expect: 100-continue"], "1.1 200 00000"),
    ] {
        assert_eq!(curl(&sandbox, own, TRANSACTIONS, &[&post, options].concat()), outcome);
    }
}

#[test]
fn certificates_of_each_shape_have_a_pinned_verdict() {
    const CRITICAL_POLICY: (&str, bool, &str) = (Shape::EV_POLICY.0, true, Shape::EV_POLICY.2);
    let sandbox = Sandbox::start();
    let (apis, number) = (apis(&sandbox), serial_number(&sandbox));
    let root = Certified::read(&sandbox.manifest["tls_ca"]);
    let usual = || Shape::client(&number);
    let with = |extensions: &[_]| Shape { extensions: extensions.to_vec(), ..usual() };
    let call = |shape: &Shape, issuer| {
        curl(&sandbox, &Certified::new(shape, Some(issuer)).as_party(&sandbox), &apis, &[])
    };
    let issuing = Certified::new(&Shape::ca("issuing"), Some(&root));
    let ev = Shape { is_rsa: true, ..with(&[Shape::CLIENT_AUTH, Shape::EV_POLICY]) };
    let twice = vec![number.clone(), "1".to_owned()];

    // None of these certificates has a subjectAltName.
    for (case, shape, outcome) in [
        ("reissued", usual(), "2 200 00000"),
        ("EV with RSA", ev, "2 200 00000"),
        ("no usage stated", with(&[Shape::EV_POLICY]), "2 200 00000"),
        (
            "only its own serial matches",
            Shape { serial: number.clone(), ..Shape::client("1") },
            "2 401 40103",
        ),
        ("no serialNumber", Shape { serial_numbers: Vec::new(), ..usual() }, "2 401 40103"),
        ("two serialNumbers", Shape { serial_numbers: twice, ..usual() }, "2 401 40103"),
        ("a longer serialNumber", Shape::client(&format!("{number}0")), "2 401 40103"),
    ] {
        assert_eq!(call(&shape, &issuing), outcome, "{case}");
    }

    let foreign = Certified::new(&Shape::ca("foreign"), None);
    let mut strict = Shape::ca("strict");
    strict.extensions.push(CRITICAL_POLICY);
    let strict = Certified::new(&strict, Some(&root));
    let no_ca = Certified::new(&Shape { name: "no CA", ..Shape::client("1") }, Some(&root));
    for (shape, issuer, cause) in [
        (usual(), &foreign, "UnknownIssuer"),
        (usual(), &no_ca, "EndEntityUsedAsCa"),
        (Shape { hours: (-48, -1), ..usual() }, &root, "expired"),
        (Shape { hours: (1, 48), ..usual() }, &root, "not valid yet"),
        (Shape { version: 1, ..with(&[]) }, &root, "UnsupportedCertVersion"),
        (with(&[Shape::SERVER_AUTH]), &root, "client authentication"),
        (with(&[CRITICAL_POLICY]), &root, "UnsupportedCriticalExtension"),
        (usual(), &strict, "UnsupportedCriticalExtension"),
    ] {
        assert_turned_away(&sandbox, cause, || call(&shape, issuer) == "refused");
    }
}

#[test]
fn a_certificate_that_lapses_stops_on_new_resumed_and_open_connections() {
    let mut sandbox = Sandbox::start();
    let (root, crl) = (Certified::read(&sandbox.manifest["tls_ca"]), sandbox.path("root.crl"));
    fs::write(&crl, root.crl(10, &[])).unwrap();
    sandbox.edit("relay.toml", |config| config["partner"]["crl_files"] = json!([crl]));
    let clock = Clock::start(&mut sandbox, "2021-12-01T12:00");
    let issue = |last_hour| {
        let shape = Shape { hours: (-1, last_hour), ..Shape::client(&serial_number(&sandbox)) };
        Certified::new(&shape, Some(&root))
    };

    // In the first case the certificate expires. In the second case the CRL expires first.
    for (certificate, hours_later) in [(issue(1), 2), (issue(100), 11)] {
        clock.shift(0);
        let client = certificate.as_recipient(&sandbox);
        let mut open = client.bank_apis().begin();
        open.reply().data();
        clock.shift(hours_later * 3600);
        open.send(&client.bank_apis()).unwrap().expect(401, "40103");
        let mut resumed = client.bank_apis().begin();
        resumed.reply().expect(401, "40103");
        assert_eq!(resumed.0.get_ref().conn.handshake_kind(), Some(HandshakeKind::Resumed));
        assert!(certificate.as_recipient(&sandbox).bank_apis().try_send().is_err());
    }

    clock.shift(0);
    let certificate = issue(100);
    let client = certificate.as_recipient(&sandbox);
    let mut open = client.bank_apis().begin();
    open.reply().data();
    fs::write(&crl, root.crl(10, &[&certificate])).unwrap();
    sandbox.wait_for_log("loaded the changed CRL files");
    let revoked = client.bank_apis();
    open.send(&revoked).unwrap().expect(401, "40103");
    assert_eq!(sandbox.record(&revoked.tran_id())["reason"], "certificate_invalid");
    assert!(client.bank_apis().try_send().is_err(), "its session is not resumed");

    fs::write(&crl, "half a download").unwrap();
    sandbox.wait_for_log("the old CRLs stay in force");
    assert!(client.bank_apis().try_send().is_err());
    sandbox.recipient(0).bank_apis().send().data();

    // The relay retries a file that it could not open, even if the file has not changed.
    let second = issue(100);
    sandbox.limit(Resource::Nofile, Some(3));
    fs::write(&crl, root.crl(10, &[&certificate, &second])).unwrap();
    sandbox.wait_for_log("root.crl: Too many open files");
    sandbox.limit(Resource::Nofile, None);
    wait_until("it is in force", || second.as_recipient(&sandbox).bank_apis().try_send().is_err());
}

#[test]
fn a_ca_that_is_removed_stops_its_callers_on_new_resumed_and_open_connections() {
    let sandbox = Sandbox::start();
    let ca = Certified::new(&Shape::ca("leaving"), None);
    fs::write(sandbox.path("leaving.pem"), ca.chain[0].to_pem().unwrap()).unwrap();
    let change_cas = |change: fn(&mut Vec<Value>)| {
        sandbox.edit("relay.toml", |config| {
            change(config["partner"]["client_ca_files"].as_array_mut().unwrap());
        });
        sandbox.operate(&["reload"]);
    };
    change_cas(|files| files.push("leaving.pem".into()));
    let certificate = Certified::new(&Shape::client(&serial_number(&sandbox)), Some(&ca));
    let client = certificate.as_recipient(&sandbox);
    let mut open = [HandshakeKind::Full, HandshakeKind::Resumed].map(|kind| {
        let mut connection = client.bank_apis().begin();
        connection.reply().data();
        assert_eq!(connection.0.get_ref().conn.handshake_kind(), Some(kind));
        connection
    });

    change_cas(|files| _ = files.pop());
    for connection in &mut open {
        connection.send(&client.bank_apis()).unwrap().expect(401, "40103");
    }
    for client in [client, certificate.as_recipient(&sandbox)] {
        assert_turned_away(&sandbox, "UnknownIssuer", || client.bank_apis().try_send().is_err());
    }
    sandbox.recipient(0).bank_apis().send().data();
}

#[test]
fn each_ca_of_a_chain_needs_its_own_fresh_crl() {
    let mut sandbox = Sandbox::start();
    let root = Certified::read(&sandbox.manifest["tls_ca"]);
    let issuing = Certified::new(&Shape::ca("issuing"), Some(&root));
    let leaf = Certified::new(&Shape::client(&serial_number(&sandbox)), Some(&issuing));
    let other_key = Certified::new(&Shape::ca("other"), None).key;
    let forged = |ca: &Certified| Certified { chain: ca.chain.clone(), key: other_key.clone() };
    let (upper, lower, file) = (root.crl(10, &[]), issuing.crl(10, &[]), sandbox.path("all.crl"));
    fs::write(&file, [&upper[..], &lower].concat()).unwrap();
    sandbox.reconfigure(|config| config["partner"]["crl_files"] = json!([file]));
    let client = |sandbox: &Sandbox| -> Client { leaf.as_recipient(sandbox) };
    client(&sandbox).bank_apis().send().data();

    for (upper, lower, cause) in [
        (&upper, &Vec::new(), "UnknownRevocationStatus"),
        (&Vec::new(), &lower, "UnknownRevocationStatus"),
        (&upper, &issuing.crl(-1, &[]), "revocation list expired"),
        (&root.crl(-1, &[]), &lower, "revocation list expired"),
        (&upper, &forged(&issuing).crl(10, &[]), "revocation list: BadSignature"),
        (&forged(&root).crl(10, &[]), &lower, "revocation list: BadSignature"),
        (&upper, &issuing.crl(10, &[&leaf]), "Revoked"),
        (&root.crl(10, &[&issuing]), &lower, "Revoked"),
    ] {
        fs::write(&file, [&upper[..], lower].concat()).unwrap();
        sandbox.reconfigure(|_| {});
        assert_turned_away(&sandbox, cause, || client(&sandbox).bank_apis().try_send().is_err());
    }
}
