//! `init` lists the remaining steps. `doctor` finds each fault and says how to fix it.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{
    Answer, BANK, Backend, Certified, Sandbox, Shape, faketime, relay_command, run, text,
};

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

fn init(dir: &Path, options: &[&str]) -> String {
    run(relay_command().arg("init").arg("--dir").arg(dir).args(options))
}

/// Each finding, with its advice on the same line.
#[track_caller]
fn findings(doctor: &mut Command, status: i32) -> String {
    let output = doctor.output().unwrap();
    let said = String::from_utf8(output.stdout).unwrap().replace("\n      ->", " ->");
    assert_eq!(output.status.code(), Some(status), "{said}");
    said
}

#[track_caller]
fn expect_line(said: &str, parts: &[&str]) {
    let has_all = |line: &str| parts.iter().all(|part| line.contains(part));
    assert!(said.lines().any(has_all), "no line has {parts:?} in:\n{said}");
}

#[test]
fn what_init_writes_serves_once_its_list_is_done() {
    let mut sandbox = Sandbox::start();
    let dir = sandbox.path("site");
    let said = init(&dir, &["--org-code", "RELAY00001", "--public-url", "https://localhost"]);
    for step in ["tls/relay.pem", "tls/relay.key", "tls/client-ca.pem", "[providers.", "[portal]"] {
        expect_line(said.split("Left to do").last().unwrap(), &[step]);
    }
    assert!(!said.contains("Set `"), "{said}");
    assert_eq!(["", "keys", "keys/index.key"].map(|it| mode(&dir.join(it))), [0o700, 0o700, 0o600]);
    let key = |name| fs::read(dir.join("keys").join(name)).unwrap();
    let first = key("index.key");
    assert_ne!(first, key("storage-1.key"));

    for (from, to) in [
        ("RELAY00001.pem", "relay.pem"),
        ("RELAY00001.key", "relay.key"),
        ("tls-ca.pem", "client-ca.pem"),
    ] {
        fs::copy(sandbox.path("pki").join(from), dir.join("tls").join(to)).unwrap();
    }
    let again = init(&dir, &[]);
    assert!(!again.contains("wrote") && !again.contains("Put "), "{again}");
    assert_eq!(key("index.key"), first);

    // The sandbox's ports, providers and portal, with init's keys, certificates and folders.
    let theirs: serde_json::Value =
        toml::from_str(&fs::read_to_string(sandbox.node("config")).unwrap()).unwrap();
    sandbox.edit("site/relay.toml", |config| {
        for listener in ["partner", "pages", "admin"] {
            config[listener]["listen"] = theirs[listener]["listen"].clone();
        }
        config["pages"]["public_url"] = theirs["pages"]["public_url"].clone();
        config["providers"][BANK] = theirs["providers"][BANK].clone();
        config["portal"] = theirs["portal"].clone();
    });
    sandbox.stop_relay(Signal::TERM);
    sandbox.start_relay(relay_command().arg("serve").arg("--config").arg(dir.join("relay.toml")));
    sandbox.transfer(&sandbox.tokens(BANK, &[]));
    assert_eq!(mode(&dir.join("data")), 0o700);
}

#[test]
fn init_follows_a_folder_that_is_for_a_group_and_never_makes_up_a_lost_key() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    fs::set_permissions(dir, Permissions::from_mode(0o750)).unwrap();
    let said = init(dir, &[]);
    expect_line(&said, &["Set `org_code`"]);
    expect_line(&said, &["Set `pages.public_url`"]);
    assert_eq!(["keys", "keys/seal-1.key"].map(|it| mode(&dir.join(it))), [0o750, 0o640]);
    let mut doctor = relay_command();
    doctor.arg("doctor").arg("--config").arg(dir.join("relay.toml"));
    expect_line(&findings(&mut doctor, 1), &["FAIL  configuration", "org_code"]);

    fs::remove_file(dir.join("keys/index.key")).unwrap();
    init(dir, &[]);
    assert!(!dir.join("keys/index.key").exists());
    let unknown =
        relay_command().arg("init").arg("--dir").arg(dir).args(["--regime", "x"]).output();
    assert_eq!(unknown.unwrap().status.code(), Some(2));
}

#[test]
fn doctor_passes_a_sound_relay_and_names_each_fault_with_its_remedy() {
    let sandbox = Sandbox::start();
    let sound = findings(&mut sandbox.command(&["doctor"]), 0);
    for about in ["provider BANK000002 tcp://", "CA JOINTCA001", "CA SIMPLECA01", "portal", "clock"]
    {
        expect_line(&sound, &[&format!("ok    {about}")]);
    }

    let clock = sandbox.path("doctor.clock");
    fs::write(&clock, "+600").unwrap();
    let early = findings(sandbox.command(&["doctor"]).envs(faketime(&clock)), 1);
    expect_line(&early, &["FAIL  clock", "s ahead of", "NTP"]);

    let ca = Certified::read(&sandbox.manifest["tls_ca"]);
    let [expired, ending] = [-1, 48].map(|end| {
        let shape = Shape { hours: (-48, end), ..Shape::client("1") };
        Certified::new(&shape, Some(&ca)).as_party(&sandbox)
    });
    let stranger = Certified::new(&Shape::ca("Another CA"), None).as_party(&sandbox);
    fs::write(sandbox.path("stale.crl"), ca.crl(-1, &[])).unwrap();
    fs::write(sandbox.path("secrets/SIMPLECA02"), "wrong").unwrap();
    fs::write(sandbox.path("keys/index.key"), "0".repeat(64)).unwrap();
    fs::set_permissions(sandbox.path("keys/seal-1.key"), Permissions::from_mode(0o644)).unwrap();
    let unwell = Backend::start(|_| Answer::http(500, "", ""));
    // Bound but not listening, so the port stays reserved for this test and refuses connections.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    sandbox.edit("relay.toml", |config| {
        for (listener, party) in [("partner", &expired), ("pages", &ending)] {
            config[listener]["cert_file"] = party["cert"].clone();
            config[listener]["key_file"] = party["key"].clone();
        }
        config["partner"]["crl_files"] = json!(["stale.crl"]);
        config["providers"][BANK]["endpoints"] =
            json!([format!("http://{}", closed.local_addr().unwrap()), unwell.url()]);
        config["providers"]["INVEST0001"]["tls"]["ca_file"] = stranger["cert"].clone();
        config["portal"]["client_secret_file"] = "secrets/SIMPLECA02".into();
    });
    let said = findings(&mut sandbox.command(&["doctor"]), 1);
    for parts in [
        &["FAIL  certificate", text(&expired["cert"]), "expired on", "reload"][..],
        &["warn  certificate", text(&ending["cert"]), "expires soon"],
        &["warn  pages.public_url", "is not for"],
        &["FAIL  CRL", "went stale", "fetch a new CRL"],
        &["FAIL  permissions", "seal-1.key (mode 644)", "-> chmod"],
        &["FAIL  store", "from your copy"],
        &["FAIL  provider BANK000001", "nothing listens there"],
        &["FAIL  provider BANK000001", "HTTP 500", "/link/v1/health"],
        &["FAIL  provider INVEST0001", "`tls.ca_file`"],
        &["FAIL  CA SIMPLECA02", "`client_secret_file`"],
        &["FAIL  portal", "`portal.client_id`"],
        &["ok    provider CARD000001"],
    ] {
        expect_line(&said, parts);
    }
}

#[test]
fn the_command_writes_its_own_man_pages_and_completions() {
    let dir = tempfile::tempdir().unwrap();
    run(relay_command().arg("manual").arg("--to").arg(dir.path()));
    let page = fs::read_to_string(dir.path().join("mydata-relay-history-export.1")).unwrap();
    assert!(page.contains(r"\-\-config"), "{page}");
    assert!(run(relay_command().args(["completions", "bash"])).contains("doctor"));
}
