//! Ch. 3.1 in a real DMZ: behind HAProxy and nginx as `ops/dmz/` sets them up, and on a leased line.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::harness::{BANK, Certified, Client, Deposit, Process, Sandbox, Shape};
use crate::harness::{free_address, text, wait_until};

const REGISTERED: &str = "127.0.0.1";
const ELSEWHERE: &str = "127.0.0.2";
const DEVICE: &str = "127.0.0.10";
const DEVICE_SERIAL: &str = "7770000001";
const NOBODY: &Value = &Value::Null;

/// One call by curl, as the first recipient.
struct Route<'a> {
    sandbox: &'a Sandbox,
    scheme: &'a str,
    to: String,
}

impl<'a> Route<'a> {
    fn tls(sandbox: &'a Sandbox, to: &impl ToString) -> Self {
        Self { sandbox, scheme: "https", to: to.to_string() }
    }

    fn direct(sandbox: &'a Sandbox) -> Self {
        Self::tls(sandbox, &sandbox.recipient(0).address)
    }

    fn plain(self) -> Self {
        Self { scheme: "http", ..self }
    }

    fn client(&self) -> Client {
        let mut client = self.sandbox.recipient(0);
        client.address.clone_from(&self.to);
        client
    }

    /// The `rsp_code`, or `refused` if the relay sent no code.
    fn call(&self, from: &str, party: &Value, headers: &[&str]) -> String {
        let (recipient, mut curl) = (self.sandbox.recipient(0), Command::new("curl"));
        curl.args(["-q", "--silent", "--noproxy", "*", "--max-time", "60", "--interface", from])
            .args(["--cacert", text(&self.sandbox.manifest["tls_ca"]["cert"])])
            .args(["--connect-to", &format!("::{}", self.to)])
            .args(["--header", &format!("x-api-tran-id: {}", recipient.new_tran_id())])
            .args(headers.iter().flat_map(|header| ["--header", header]));
        if !party.is_null() {
            curl.args(["--cert", text(&party["cert"]), "--key", text(&party["key"])]);
        }
        let query = format!("org_code={BANK}&client_id={}", recipient.field("client_id"));
        let output = curl.arg(format!("{}://localhost/bank/apis?{query}", self.scheme)).output();
        let body: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap_or_default();
        body["rsp_code"].as_str().unwrap_or("refused").to_owned()
    }
}

fn recipients(sandbox: &Sandbox) -> [&Value; 2] {
    [0, 1].map(|number| &sandbox.manifest["recipients"][number])
}

fn issue(sandbox: &Sandbox, shape: &Shape) -> Certified {
    Certified::new(shape, Some(&Certified::read(&sandbox.manifest["tls_ca"])))
}

fn forwarding(certified: &Certified) -> String {
    format!("x-client-cert: {}", BASE64_STANDARD.encode(certified.chain[0].to_der().unwrap()))
}

/// Starts a file of `ops/dmz/`, with the sandbox's addresses and files in place of the examples.
fn start_device(sandbox: &Sandbox, file: &str) -> (Process, SocketAddr) {
    let bundle = |name: &str, party: &Value| {
        let pem = ["cert", "key"].map(|part| fs::read(text(&party[part])).unwrap()).concat();
        fs::write(sandbox.path(name), pem).unwrap();
        sandbox.path(name).display().to_string()
    };
    let own = issue(sandbox, &Shape::client(DEVICE_SERIAL)).as_party(sandbox);
    let (address, ca) = (free_address(), text(&sandbox.manifest["tls_ca"]["cert"]));
    let mut config =
        fs::read_to_string(format!("{}/ops/dmz/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    for (example, real) in [
        ("198.51.100.1:443", &*address.to_string()),
        ("192.0.2.20:8443", &sandbox.recipient(0).address),
        ("192.0.2.10", DEVICE),
        ("port 9464", &sandbox.node("admin_url").replace("http://127.0.0.1:", "port ")),
        ("relay.example", "localhost"),
        ("/etc/tls/relay.pem", &bundle("relay.bundle", &sandbox.manifest["relay"])),
        ("/etc/tls/accelerator.pem", &bundle("device.bundle", &own)),
        ("/etc/tls/client-ca.pem", ca),
        ("/etc/tls/relay-ca.pem", ca),
    ] {
        config = config.replace(example, real);
    }
    assert!(!config.contains("192.0.2.") && !config.contains("198.51."), "{config}");
    let program = file.split('-').next().unwrap();
    let mut command = Command::new(program);
    command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
    if program == "nginx" {
        let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path nginx-temp;"))
            .concat();
        config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
             http {{ access_log off; {folders}\n{config} }}"
        );
        command.args(["-e", "stderr", "-p"]).arg(sandbox.path("")).arg("-c");
    } else {
        command.args(["-db", "-f"]);
    }
    fs::write(sandbox.path(file), config).unwrap();
    let mut device = Process::start(command.arg(sandbox.path(file)));
    wait_until("the device listens", || {
        assert!(device.exit_status().is_none(), "{program} has stopped");
        TcpStream::connect(address).is_ok()
    });
    (device, address)
}

/// A PROXY header for a connection from the registered address.
fn proxy_header() -> Vec<u8> {
    hex::decode("0d0a0d0a000d0a515549540a2111000c7f0000017f0000011f9001bb").unwrap()
}

#[test]
fn a_listed_balancer_names_the_caller_and_nobody_else_can() {
    let mut sandbox = Sandbox::start();
    sandbox.reconfigure(|config| config["dmz"] = json!({ "partner_balancers": [DEVICE] }));
    let (_haproxy, address) = start_device(&sandbox, "haproxy-balancer.cfg");
    let (balanced, direct) = (Route::tls(&sandbox, &address), Route::direct(&sandbox));
    let [own, other] = recipients(&sandbox);
    assert_eq!(balanced.call(REGISTERED, own, &[]), "00000");
    assert_eq!(sandbox.metric("unidentified_total", ""), 0, "health checks are no strangers");
    assert_eq!(balanced.call(ELSEWHERE, own, &[]), "40102");
    assert_eq!(balanced.call(REGISTERED, other, &[]), "40103");
    assert_eq!(balanced.call(ELSEWHERE, NOBODY, &[]), "refused");
    sandbox.wait_for_log(&format!("from={ELSEWHERE}:"));
    assert_eq!(direct.call(REGISTERED, own, &[]), "00000");
    assert_eq!(direct.call(DEVICE, own, &[]), "refused");
    sandbox.wait_for_log("a listed balancer sent no PROXY header");

    // A PROXY header from the caller is not valid TLS. It fails both on a direct connection and
    // after the load balancer's header.
    for route in [&direct, &balanced] {
        let client = route.client();
        let mut connection = client.connect().unwrap();
        connection.0.get_mut().sock.write_all(&proxy_header()).unwrap();
        assert!(connection.send(&client.bank_apis()).is_err());
    }

    // The same HAProxy is refused once it is listed only for the other listener.
    let to = balanced.to;
    sandbox.reconfigure(|config| config["dmz"] = json!({ "pages_balancers": [DEVICE] }));
    let own = recipients(&sandbox)[0];
    assert_eq!(Route::tls(&sandbox, &to).call(REGISTERED, own, &[]), "refused");
    let pages = sandbox.node("pages_url").replace("https://", "");
    assert_eq!(Route::tls(&sandbox, &pages).call(DEVICE, NOBODY, &[]), "refused");
    assert_eq!(sandbox.metric("unidentified_total", r#"pages",reason="bad_proxy_header"#), 1);
}

#[test]
fn haproxy_and_nginx_forward_a_certificate_that_no_caller_can_replace() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    let registered = Certified::read(recipients(&sandbox)[0]);
    let revoked = issue(&sandbox, &Shape::client(&registered.serial_number()));
    let crl = sandbox.path("tls.crl");
    fs::write(&crl, Certified::read(&sandbox.manifest["tls_ca"]).crl(24, &[&revoked])).unwrap();
    sandbox.reconfigure(|config| {
        config["partner"]["crl_files"] = json!([crl]);
        config["dmz"] =
            json!({ "accelerators": [{ "from": [DEVICE], "serial_num": DEVICE_SERIAL }] });
    });
    let [own, other] = recipients(&sandbox);
    let claims = [&*forwarding(&registered), "x-forwarded-for: 127.0.0.1"];

    for file in ["haproxy-accelerator.cfg", "nginx-accelerator.conf"] {
        let (_device, address) = start_device(&sandbox, file);
        let route = Route::tls(&sandbox, &address);
        // The device sends all of these calls on one connection.
        for (from, party, headers, code) in [
            (REGISTERED, own, &[][..], "00000"),
            (REGISTERED, other, &[], "40103"),
            (REGISTERED, other, &claims, "40103"),
            (ELSEWHERE, own, &claims, "40102"),
            (REGISTERED, NOBODY, &claims, "refused"),
            (REGISTERED, &revoked.as_party(&sandbox), &[], "40103"),
            (REGISTERED, own, &[], "00000"),
        ] {
            assert_eq!(
                route.call(from, party, headers),
                code,
                "{file}: {from} {party} {headers:?}"
            );
        }
        route.client().connect().unwrap().send(&deposit.call()).unwrap().data();
    }

    // Bypass the device. The relay trusts the headers only with both the device's address and the
    // device's certificate.
    let direct = Route::direct(&sandbox);
    let device = issue(&sandbox, &Shape::client(DEVICE_SERIAL)).as_party(&sandbox);
    assert_eq!(direct.call(DEVICE, &device, &claims), "00000");
    assert_eq!(direct.call(ELSEWHERE, &device, &claims), "40103");
    assert_eq!(direct.call(DEVICE, other, &claims), "40103");
    assert_eq!(direct.call(REGISTERED, other, &claims), "40103");
    assert_eq!(direct.plain().call(DEVICE, NOBODY, &claims), "refused");
}

#[test]
fn a_forwarded_certificate_is_checked_again_and_one_that_fails_leaves_no_record() {
    let mut sandbox = Sandbox::start();
    sandbox.reconfigure(|config| {
        config["dmz"] = json!({ "accelerators": [
            { "from": [DEVICE], "tls": false, "address_header": "X-Real-IP" },
        ] });
    });
    let (route, from) = (Route::direct(&sandbox).plain(), "x-real-ip: 127.0.0.1");
    let registered = Certified::read(recipients(&sandbox)[0]);
    let (good, shape) = (forwarding(&registered), Shape::client(&registered.serial_number()));
    assert_eq!(route.call(DEVICE, NOBODY, &[&good, from]), "00000");
    assert_eq!(route.call(REGISTERED, NOBODY, &[&good, from]), "refused");

    let self_signed = forwarding(&Certified::new(&shape, None));
    let expired = forwarding(&issue(&sandbox, &Shape { hours: (-48, -1), ..shape }));
    let recorded = sandbox.history().len();
    for (headers, cause) in [
        (&[&self_signed, from][..], "UnknownIssuer"),
        (&[&expired, from], "expired"),
        (&["x-client-cert: AAAA", from], "BadEncoding"),
        (&["x-client-cert: (null)", from], "does not contain exactly one certificate"),
        (&[&good, &good, from], "is missing or repeated"),
        (&[from], "is missing or repeated"),
        (&[&good, "x-forwarded-for: 127.0.0.1"], "x-real-ip does not end in an IP address"),
    ] {
        assert_eq!(route.call(DEVICE, NOBODY, headers), "40103", "{cause}");
        sandbox.wait_for_log(cause);
    }
    assert_eq!(sandbox.metric("unidentified_total", "bad_forward"), 7);
    assert_eq!(sandbox.history().len(), recorded);
}

#[test]
fn a_leased_line_exempts_one_institution_at_one_listener_from_its_own_addresses() {
    const LINE: &str = "127.0.9.1";
    const OTHER_LINE: &str = "127.0.9.9";
    let (mut sandbox, listen, plain_listen) = (Sandbox::start(), free_address(), free_address());
    let [own, other] = recipients(&sandbox).map(|party| text(&party["org_code"]).to_owned());
    sandbox.reconfigure(|config| {
        config["dmz"] = json!({ "leased_lines": [
            { "org_code": own, "listen": listen, "from": ["127.0.9.0/29"] },
            { "org_code": other, "listen": listen, "from": [OTHER_LINE] },
            { "org_code": own, "listen": plain_listen, "from": [ELSEWHERE], "tls": false },
        ] });
    });
    sandbox.wait_for_log(&format!("exempt from mutual TLS org_code={own} listen={listen}"));
    let (line, plain) =
        (Route::tls(&sandbox, &listen), Route::tls(&sandbox, &plain_listen).plain());
    assert_eq!(line.call(LINE, NOBODY, &[]), "00000");
    let record = sandbox.history().pop().unwrap();
    assert_eq!([&record["caller"], &record["reason"]], [&own, "leased_line"]);
    sandbox.wait_for_log("a leased line connects without a certificate");
    assert_eq!(plain.call(ELSEWHERE, NOBODY, &[]), "00000");
    assert_eq!(sandbox.metric("leased_line_calls_total", &own), 2);

    let certificate = recipients(&sandbox)[0];
    let claims = [&*forwarding(&Certified::read(certificate)), "x-forwarded-for: 127.0.9.1"];
    assert_eq!(line.call(OTHER_LINE, NOBODY, &claims), "40103");
    assert_eq!(line.call(REGISTERED, certificate, &claims), "refused");
    assert_eq!(line.call(ELSEWHERE, NOBODY, &[]), "refused");
    assert_eq!(plain.call(LINE, NOBODY, &[]), "refused");
    assert_eq!(sandbox.metric("unidentified_total", "no_leased_line"), 3);
    assert_eq!(Route::direct(&sandbox).call(LINE, NOBODY, &[]), "refused");
    assert_eq!(Route::tls(&sandbox, &listen).plain().call(LINE, NOBODY, &[]), "refused");
    let mut claiming = TcpStream::connect(listen).unwrap();
    claiming.write_all(&proxy_header()).ok();
    assert_eq!(claiming.read(&mut [0]).unwrap_or(0), 0);

    sandbox.operate(&["registry", "block", "--institution", &own, "--reason", "a test"]);
    assert_eq!(line.call(LINE, NOBODY, &[]), "40302");
}

#[test]
fn a_reload_ends_an_exemption_on_an_open_connection_but_opens_no_listener() {
    let (mut sandbox, listen) = (Sandbox::start(), free_address());
    let own = recipients(&sandbox)[0]["org_code"].clone();
    let lines = |listen| json!([{ "org_code": own, "listen": listen, "from": [REGISTERED] }]);
    sandbox.reconfigure(|config| config["dmz"] = json!({ "leased_lines": lines(listen) }));
    let client = Route::tls(&sandbox, &listen).client();
    let mut open = client.connect().unwrap();
    open.send(&client.bank_apis()).unwrap().data();

    sandbox.edit("relay.toml", |config| config["dmz"]["leased_lines"] = lines(free_address()));
    assert!(sandbox.refused(&["reload"]).contains("only a restart can open"));
    open.send(&client.bank_apis()).unwrap().data();

    sandbox.edit("relay.toml", |config| config["dmz"] = json!({}));
    sandbox.operate(&["reload"]);
    open.send(&client.bank_apis()).unwrap().expect(401, "40103");
    assert!(client.bank_apis().try_send().is_err());

    sandbox.edit("relay.toml", |config| config["dmz"]["leased_lines"] = lines(listen));
    sandbox.operate(&["reload"]);
    client.bank_apis().send().data();
    wait_until("both are logged", || sandbox.log().matches("exempt from mutual TLS").count() == 2);
}
