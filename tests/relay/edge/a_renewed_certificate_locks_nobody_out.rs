//! Certificates as public CAs now issue them: for serverAuth alone, and registered by fingerprint.

use std::fs;
use std::io::{BufReader, Write};
use std::net::TcpStream;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::harness::portal::entry;
use crate::harness::sector::{BY_CI, Calls};
use crate::harness::{BANK, Certified, Client, Reply, Sandbox, Shape, wait_until};

const SETTING: &str = "accept_server_certificates";
const FIRST: &str = "RECIP00001";
const CODE_SIGNING: (&str, bool, &str) = ("2.5.29.37", false, "300a06082b06010505070303");

fn server_only(serial_number: &str) -> Shape {
    Shape { extensions: vec![Shape::SERVER_AUTH], ..Shape::client(serial_number) }
}

fn serial_number(sandbox: &Sandbox, recipient: usize) -> String {
    Certified::read(&sandbox.manifest["recipients"][recipient]).serial_number()
}

fn fingerprint(certified: &Certified) -> String {
    let digest = openssl::sha::sha256(&certified.chain[0].to_der().unwrap());
    format!("sha256:{}", hex::encode(digest))
}

fn reload_with(sandbox: &Sandbox, accepts: bool) {
    sandbox.edit("relay.toml", |config| config["partner"][SETTING] = accepts.into());
    sandbox.operate(&["reload"]);
}

/// The log line with `words` that `act` causes.
#[track_caller]
fn logged(sandbox: &Sandbox, words: &str, act: impl FnOnce()) -> String {
    let before = sandbox.log().len();
    act();
    let line = || sandbox.log()[before..].lines().find(|it| it.contains(words)).map(str::to_owned);
    wait_until("the refusal is logged", || line().is_some());
    line().unwrap()
}

#[track_caller]
fn failed_handshake(sandbox: &Sandbox, client: &Client) -> String {
    logged(sandbox, "handshake_failed", || assert!(client.get("/").try_send().is_err()))
}

#[test]
fn the_setting_admits_a_server_certificate_and_every_other_check_still_holds() {
    let mut sandbox = Sandbox::start();
    let (root, number) = (Certified::read(&sandbox.manifest["tls_ca"]), serial_number(&sandbox, 0));
    let issuing = |name, purpose| {
        let mut shape = Shape::ca(name);
        shape.extensions.push(purpose);
        Certified::new(&shape, Some(&root))
    };
    let (servers, signers) = (issuing("tls", Shape::SERVER_AUTH), issuing("code", CODE_SIGNING));
    let issue = |shape: Shape, issuer| Certified::new(&shape, Some(issuer));
    let [renewed, revoked] = [(); 2].map(|()| issue(server_only(&number), &servers));
    let crls = [root.crl(9, &[]), servers.crl(9, &[&revoked]), signers.crl(9, &[])];
    fs::write(sandbox.path("all.crl"), crls.concat()).unwrap();
    sandbox.reconfigure(|config| config["partner"]["crl_files"] = json!(["all.crl"]));

    let (foreign, unlisted) =
        (Certified::new(&Shape::ca("foreign"), None), issuing("no CRL", Shape::SERVER_AUTH));
    let faulty = [
        (revoked, "Revoked"),
        (issue(Shape { hours: (-48, -1), ..server_only(&number) }, &root), "expired"),
        (issue(server_only(&number), &foreign), "UnknownIssuer"),
        (issue(server_only(&number), &unlisted), "UnknownRevocationStatus"),
        (issue(server_only(&number), &signers), "client authentication"),
        (
            issue(Shape { extensions: vec![CODE_SIGNING], ..Shape::client(&number) }, &root),
            "client authentication",
        ),
    ];
    let refuses_the_faulty = || {
        for (certificate, cause) in &faulty {
            let line = failed_handshake(&sandbox, &certificate.as_recipient(&sandbox));
            assert!(line.contains(cause) && !line.contains(SETTING), "{cause}: {line}");
        }
    };
    let stranger = issue(server_only("1"), &root).as_recipient(&sandbox);
    let client = renewed.as_recipient(&sandbox);
    assert!(failed_handshake(&sandbox, &client).contains(SETTING));
    assert!(!failed_handshake(&sandbox, &stranger).contains(SETTING));
    refuses_the_faulty();

    reload_with(&sandbox, true);
    let mut open = client.bank_apis().begin();
    open.reply().data();
    client.bank_apis().send().data();
    sandbox.recipient(0).bank_apis().send().data();
    refuses_the_faulty();
    stranger.bank_apis().send().expect(401, "40103");
    let other = issue(server_only(&serial_number(&sandbox, 1)), &root);
    other.as_recipient(&sandbox).bank_apis().send().expect(401, "40103");

    reload_with(&sandbox, false);
    open.send(&client.bank_apis()).unwrap().expect(401, "40103");
    assert!(failed_handshake(&sandbox, &client).contains(SETTING));

    sandbox.sync(|it| entry(&mut it["orgs"], FIRST)["ip_list"] = json!([{ "ip": "192.0.2.1" }]));
    assert!(!failed_handshake(&sandbox, &client).contains(SETTING));
    reload_with(&sandbox, true);
    client.bank_apis().send().expect(401, "40102");
}

#[test]
fn the_console_never_takes_a_server_certificate() {
    let mut sandbox = Sandbox::start();
    let ca = Certified::new(&Shape::ca("operators"), None);
    fs::write(sandbox.path("operators.pem"), ca.chain[0].to_pem().unwrap()).unwrap();
    sandbox.reconfigure(|config| {
        config["partner"][SETTING] = true.into();
        config["admin"]["console"]["client_ca_files"] = json!(["operators.pem"]);
    });
    let [person, server] = [Shape::client("1"), server_only("1")].map(|shape| {
        Certified::new(&shape, Some(&ca)).as_recipient(&sandbox).at(sandbox.node("admin_url"))
    });
    assert_eq!(person.get("/console").send().status, 200);
    let line = failed_handshake(&sandbox, &server);
    assert!(line.contains("client authentication") && !line.contains(SETTING), "{line}");
}

#[test]
fn a_forwarded_server_certificate_follows_the_setting() {
    let mut sandbox = Sandbox::start();
    sandbox.reconfigure(|config| {
        config["dmz"] = json!({ "accelerators": [{ "from": ["127.0.0.1"], "tls": false }] });
    });
    let root = Certified::read(&sandbox.manifest["tls_ca"]);
    let renewed = Certified::new(&server_only(&serial_number(&sandbox, 0)), Some(&root));
    let (header, recipient) =
        (BASE64_STANDARD.encode(renewed.chain[0].to_der().unwrap()), sandbox.recipient(0));
    let code_from = |address| {
        let request = recipient.bank_apis().header("x-client-cert", &header);
        let mut stream = TcpStream::connect(&recipient.address).unwrap();
        stream.write_all(&request.header("x-forwarded-for", address).bytes()).unwrap();
        Reply::read(&mut BufReader::new(stream)).unwrap().code()
    };
    let refusal_from =
        |address| logged(&sandbox, "is not valid", || assert_eq!(code_from(address), "40103"));

    assert!(refusal_from("127.0.0.1").contains(SETTING));
    assert!(!refusal_from("192.0.2.1").contains(SETTING));
    reload_with(&sandbox, true);
    assert_eq!(["127.0.0.1", "192.0.2.1"].map(code_from), ["00000", "40102"]);
    reload_with(&sandbox, false);
    assert_eq!(code_from("127.0.0.1"), "40103");
}

#[test]
fn doctor_warns_of_an_own_client_certificate_without_client_auth() {
    let sandbox = Sandbox::start();
    let warnings = || {
        let said = String::from_utf8(sandbox.command(&["doctor"]).output().unwrap().stdout);
        let said = said.unwrap();
        let lines = said.lines().filter(|it| it.starts_with("warn") && it.contains("clientAuth"));
        lines.map(str::to_owned).collect::<Vec<_>>()
    };
    let root = Certified::read(&sandbox.manifest["tls_ca"]);
    let renewed = Certified::new(&server_only("1"), Some(&root)).as_party(&sandbox);
    let present_in = |table: &str| {
        sandbox.edit("relay.toml", |config| {
            let table = config.pointer_mut(table).unwrap();
            table["cert_file"] = renewed["cert"].clone();
            table["key_file"] = renewed["key"].clone();
        });
    };
    present_in("/partner");
    assert_eq!(warnings(), [""; 0]);
    present_in("/portal/tls");
    let found = warnings();
    assert!(found.len() == 1 && found[0].contains("`portal.tls.cert_file`"), "{found:?}");
}

#[test]
fn any_of_three_fingerprints_or_the_serial_number_identifies_an_institution() {
    for regime in ["finance", "all-sector"] {
        let sandbox = Sandbox::start_with(|up| up.args(["--regime", regime]));
        let root = Certified::read(&sandbox.manifest["tls_ca"]);
        let unnumbered = Shape { serial_numbers: Vec::new(), ..Shape::client("") };
        // The third has another institution's serialNumber.
        let others = Shape::client(&serial_number(&sandbox, 1));
        let issued = [&unnumbered, &Shape::client("77"), &others, &unnumbered]
            .map(|shape| Certified::new(shape, Some(&root)));
        let ([a, b, c, d], number) =
            (issued.each_ref().map(fingerprint), serial_number(&sandbox, 0));
        let mut callers: Vec<_> = issued.iter().map(|it| it.as_recipient(&sandbox)).collect();
        callers.push(sandbox.recipient(0));
        // An identified caller gets as far as the check of its token.
        let admitted = || {
            let code = |client: &Client| {
                let request = if regime == "finance" {
                    client.get(&format!("/v1/bank/accounts?org_code={BANK}&limit=1")).token("x")
                } else {
                    Calls { client: client.clone(), to: BY_CI }.contracts("x")
                };
                match &*request.send().code() {
                    "40101" => 'y',
                    "40103" => '-',
                    other => panic!("{other}"),
                }
            };
            callers.iter().map(code).collect::<String>()
        };
        let from_portal = |value: &Value| {
            sandbox.sync(|it| entry(&mut it["orgs"], FIRST)["serial_num"] = value.clone())
        };
        let in_file = |value: &Value| {
            let overriding =
                json!({ "institutions": [{ "org_code": FIRST, "serial_num": value }] });
            sandbox.edit("registry.toml", |registry| *registry = overriding);
        };
        let good = [
            (json!(format!("{a}, {b},{c}")), "yyy--"),
            (json!([d]), "---y-"),
            (json!([number, a, b, d.to_uppercase()]), "yy-yy"),
            (json!(format!("{c},{number}")), "--y-y"),
        ];
        let bad = [
            (json!([a, b, c, d]), "4 fingerprints"),
            (json!(format!("{a},{b},{c},{d}")), "4 fingerprints"),
            (json!(format!("{a},{}", &b[..70])), "entry 2 of `serial_num` is not a fingerprint"),
            (json!(format!("{a} {b}")), "entry 1 of `serial_num` is not a fingerprint"),
            (json!([number, "77"]), "2 serialNumbers"),
        ];

        // The portal's entry alone decides.
        sandbox.edit("registry.toml", |registry| *registry = json!({}));
        sandbox.operate(&["reload"]);
        for (value, expected) in &good {
            from_portal(value);
            assert_eq!(admitted(), *expected, "{regime}: {value}");
        }
        for (value, error) in &bad {
            let said = from_portal(value);
            assert!(said.contains("rejected") && said.contains(error), "{regime}: {said}");
        }
        assert_eq!(admitted(), "--y-y", "the last good entry stays in force");

        for (value, expected) in &good {
            in_file(value);
            sandbox.operate(&["reload"]);
            assert_eq!(admitted(), *expected, "{regime}: {value}");
        }
        for (value, error) in &bad {
            in_file(value);
            let said = sandbox.refused(&["reload"]);
            assert!(said.contains("registry.toml") && said.contains(error), "{regime}: {said}");
        }
    }
}
