//! The relay's systemd support: sockets, notifications, credentials and the drain. The test
//! simulates systemd. `make prove` tests the same under real systemd.

use std::fs;
use std::net::TcpListener;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Deposit, Load, Sandbox, run, signal, wait_until};

#[test]
fn with_the_socket_held_for_it_a_restart_under_load_fails_no_call() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    sandbox.stop_relay(Signal::TERM);
    // No caller is idle for 10 seconds, even on a slow machine.
    sandbox.edit("relay.toml", |config| config["edge"]["drain_linger"] = "10s".into());

    let stray = TcpListener::bind("127.0.0.1:0").unwrap();
    let said = String::from_utf8(sandbox.activated(&stray).output().unwrap().stderr).unwrap();
    assert!(
        said.contains(&format!("systemd listens on {}", stray.local_addr().unwrap())),
        "{said}"
    );

    let socket = TcpListener::bind(&deposit.recipient.address).unwrap();
    sandbox.start_relay(&mut sandbox.activated(&socket));
    let calls = Load::during(&deposit, |load| {
        for _ in 0..3 {
            sandbox.stop_relay(Signal::TERM);
            sandbox.start_relay(&mut sandbox.activated(&socket));
            load.goes_on();
        }
    });
    let history = sandbox.history();
    assert_eq!(history.iter().filter(|record| record["api_code"] == "BA04").count(), calls);
}

#[test]
fn readiness_drops_first_and_an_idle_connection_gets_one_last_answer() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    sandbox.reconfigure(|config| {
        config["edge"] =
            json!({ "drain_delay": "4s", "drain_linger": "1h", "drain_timeout": "1h" });
    });
    assert_eq!(sandbox.operate(&["ready"]), "ready\n");
    signal(sandbox.relay_pid(), Signal::TERM);
    wait_until("readiness drops", || !sandbox.is_ready());
    let mut idle = deposit.call().begin();
    assert_eq!(idle.reply().header("connection"), None);
    assert!(sandbox.refused(&["ready"]).contains("the relay is stopping"));

    wait_until("it accepts no more", || deposit.recipient.connect().is_err());
    let last = idle.send(&deposit.call()).unwrap();
    assert_eq!((&*last.outcome(), last.header("connection")), ("200 00000", Some("close")));
    sandbox.stop_relay(Signal::TERM);
    assert!(sandbox.refused(&["ready"]).contains("no relay is running"));
}

#[test]
fn systemd_hears_of_the_start_and_the_stop_and_its_credentials_are_read() {
    let mut sandbox = Sandbox::start();
    sandbox.stop_relay(Signal::TERM);
    let (copies, notify) = (sandbox.path("copies"), sandbox.path("notify"));
    fs::create_dir(&copies).unwrap();
    fs::copy(sandbox.path("pki/RELAY00001.key"), copies.join("credentials_tls.key")).unwrap();
    fs::copy(sandbox.path("pki/RELAY00001.key"), copies.join("single.key")).unwrap();
    sandbox.edit("relay.toml", |config| {
        config["partner"]["key_file"] = "credentials/tls.key".into();
        config["pages"]["key_file"] = "credentials/single.key".into();
    });
    let systemd = UnixDatagram::bind(&notify).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_mins(1))).unwrap();
    let hear = || {
        let mut notice = [0; 256];
        let length = systemd.recv(&mut notice).unwrap();
        String::from_utf8_lossy(&notice[..length]).into_owned()
    };
    let (serve, mut shell) = (sandbox.command(&["serve"]), Command::new("sh"));
    shell.args(["-c", r#"WATCHDOG_PID=$$ WATCHDOG_USEC=3000000 exec "$@""#, "sh"]);
    shell.arg(serve.get_program()).args(serve.get_args());
    sandbox.start_relay(shell.env("NOTIFY_SOCKET", &notify).env("CREDENTIALS_DIRECTORY", &copies));

    assert_eq!([hear(), hear()], ["READY=1\nSTATUS=Serving\n", "WATCHDOG=1\n"]);
    fs::create_dir(sandbox.path("credentials")).unwrap();
    fs::write(sandbox.path("credentials/tls.key"), "a later key").unwrap();
    assert!(sandbox.operate(&["reload"]).contains("not in force: systemd copies"));
    sandbox.stop_relay(Signal::TERM);
    while hear() != "STOPPING=1\nSTATUS=Draining\n" {}
}

#[test]
fn both_services_score_two_or_better() {
    for unit in ["mydata-relay", "mydata-relay-backup"] {
        run(Command::new("systemd-analyze")
            .args(["security", "--offline=true", "--threshold=20"])
            .arg(format!("{}/systemd/{unit}.service", env!("CARGO_MANIFEST_DIR"))));
    }
}
