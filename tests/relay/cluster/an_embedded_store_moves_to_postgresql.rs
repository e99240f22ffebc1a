use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::portal::{failure, sunday};
use crate::harness::signing::Draft;
use crate::harness::{BANK, Database, Deposit, Sandbox, run, text};

#[test]
fn its_tokens_nonces_slots_history_and_figures_carry_over() {
    let (database, mut sandbox) = (Database::start(), Sandbox::start());
    let signed = Draft::new(&sandbox).sign(&sandbox);
    signed.granted(&sandbox);
    let deposit = Deposit::new(&sandbox, &["--scheduled"]);
    deposit.list().scheduled().send().data();
    let without_places = |mut records: Vec<Value>| {
        for record in &mut records {
            record["seq"].take();
        }
        records
    };
    let (history, figures) = (sandbox.history(), sandbox.statistics(BANK, sunday(0), "2"));

    sandbox.edit("relay.toml", |config| config["postgres"] = json!({ "url": database.url() }));
    assert!(sandbox.refused(&["store", "migrate"]).contains("another relay is using it"));
    sandbox.stop_relay(Signal::TERM);
    assert!(sandbox.refused(&["serve"]).contains("move it with `store migrate` first"));
    assert!(sandbox.operate(&["store", "migrate"]).contains("moved to PostgreSQL"));
    assert!(sandbox.refused(&["store", "migrate"]).contains("is already node"));
    assert_eq!(without_places(sandbox.history()), without_places(history));
    assert_eq!(sandbox.statistics(BANK, sunday(0), "2"), figures);
    sandbox.operate(&["keys", "rotate", "storage"]);

    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    deposit.call().send().data();
    assert_eq!(deposit.list().scheduled().send().status, 429);
    assert_eq!(signed.request(&sandbox).send().status, 400);
    sandbox.operate(&["history", "verify"]);
    assert!(sandbox.refused(&["keys", "rotate", "token"]).contains("stop every node first"));
    assert!(
        sandbox
            .refused(&["backup", "--to", "unused"])
            .contains("use PostgreSQL's own backup tools")
    );

    // The embedded store must not be used again, because it lacks withdrawals made after the move.
    sandbox.stop_relay(Signal::TERM);
    sandbox.edit("relay.toml", |config| _ = config.as_object_mut().unwrap().remove("postgres"));
    for command in ["serve", "outbox"] {
        assert!(sandbox.refused(&[command]).contains("needs `[postgres]`"));
    }
}

#[test]
fn a_node_needs_only_a_verified_server_and_a_role_that_cannot_change_the_history() {
    let (mut database, mut sandbox) = (Database::start(), Sandbox::start());
    sandbox.stop_relay(Signal::TERM);
    fs::remove_dir_all(sandbox.path("data")).unwrap();
    for (name, key) in [("server.crt", "cert"), ("server.key", "key")] {
        database.write(name, &fs::read(text(&sandbox.manifest["relay"][key])).unwrap());
    }
    let access =
        "host all postgres 127.0.0.1/32 trust\nhostssl all node 127.0.0.1/32 scram-sha-256\n";
    database.write("pg_hba.conf", access.as_bytes());
    database.sql("ALTER SYSTEM SET ssl = on");
    database.sql(
        "SET password_encryption = 'scram-sha-256'; CREATE ROLE node LOGIN PASSWORD 'open-sesame'",
    );
    database.stop(Signal::INT);
    database.launch();

    fs::write(sandbox.path("password"), "open-sesame\n").unwrap();
    let url = format!("postgres://node@127.0.0.1:{}/postgres?sslmode=verify-full", database.port);
    let trust = |sandbox: &Sandbox, ca: &Value| {
        let postgres = json!({ "url": url, "password_file": "password", "tls": { "ca_file": ca } });
        sandbox.edit("relay.toml", |config| config["postgres"] = postgres);
    };
    sandbox.edit("relay.toml", |config| config["postgres"] = json!({ "url": url }));
    assert!(sandbox.refused(&["check"]).contains("needs `tls.ca_file`"));
    trust(&sandbox, &sandbox.manifest["joint_ca"]["root"]["cert"]);
    assert!(sandbox.refused(&["serve"]).contains("UnknownIssuer"));
    trust(&sandbox, &sandbox.manifest["tls_ca"]["cert"]);
    let said = failure(&mut sandbox.command(&["serve"]));
    assert!(
        said.contains("run `store prepare` as the schema's owner") && !said.contains("sesame"),
        "{said}"
    );

    let mut prepare = sandbox.command(&["store", "prepare", "--grant", "node"]);
    run(prepare.env("MYDATA_RELAY_POSTGRES__URL", database.url()));
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    let deposit = Deposit::new(&sandbox, &["--scheduled"]);
    let call = deposit.call().scheduled();
    call.send().data();
    assert_eq!(sandbox.record(&call.tran_id())["rsp_code"], "00000");
    assert!(sandbox.statistics(BANK, sunday(0), "1").to_string().contains("BA04"));
    sandbox.operate(&["history", "verify"]);
    assert!(!sandbox.log().contains("permission denied"), "{}", sandbox.log());
    for change in ["DELETE FROM relay.history", "UPDATE relay.history SET keys = '{}'"] {
        let refused = database.try_sql(&format!("SET ROLE node; {change}")).unwrap_err();
        assert!(refused.contains("permission denied"), "{refused}");
    }

    sandbox.stop_relay(Signal::TERM);
    database.sql("INSERT INTO relay.versions SELECT max(version) + 1 FROM relay.versions");
    assert!(sandbox.refused(&["serve"]).contains("from a later release"));
}
