//! The history of release 0.1.0 continues with records in the current format. It is shipped and
//! moved as one chain.

use std::fs;

use rocksdb::{DB, Options};
use serde_json::Value;

use crate::harness::{Database, Fixture, run, text, wait_until};

fn unpack(name: &str) -> Fixture {
    Fixture::unpack(&Fixture::archives(name)[0])
}

/// Without `seq`, which differs between the two stores.
fn history(fixture: &Fixture) -> Vec<Value> {
    let read = |line| {
        let mut record: Value = serde_json::from_str(line).unwrap();
        record["seq"].take();
        record
    };
    run(&mut fixture.relay(&["history", "export"])).lines().map(read).collect()
}

/// Makes the first of the fixture's calls.
fn call(fixture: &Fixture) {
    let probes = fixture.read("serving.jsonl");
    let probe = probes.lines().find(|line| line.contains("curl")).unwrap();
    let probe: Value = serde_json::from_str(probe).unwrap();
    let words: Vec<_> = probe["run"].as_array().unwrap().iter().map(text).collect();
    run(&mut fixture.command(&words));
}

#[track_caller]
fn assert_continues(history: &[Value], released: &[Value]) {
    assert_eq!(history[..released.len()], *released);
    assert!(released.len() > 20);
    assert!(released.iter().all(|record| record.get("source_address") == Some(&Value::Null)));
    let mut later = history[released.len()..].iter();
    assert_eq!(later.find(|it| it["kind"] == "call").unwrap()["source_address"], "127.0.0.1");
}

#[test]
fn an_embedded_store_verifies_and_migrates_with_both_versions() {
    for name in ["finance-rocksdb", "all-sector-rocksdb"] {
        let fixture = unpack(name);
        let released = history(&fixture);
        let relay = fixture.serve();
        call(&fixture);
        // The tail now contains both versions. The next command that opens the store packs them
        // together.
        run(&mut fixture.relay(&["history", "verify"]));
        drop(relay);
        run(&mut fixture.relay(&["history", "seal"]));
        run(&mut fixture.relay(&["history", "verify"]));
        let embedded = history(&fixture);
        assert_continues(&embedded, &released);
        // Release 0.1.0 refuses a store with a column family that it does not know.
        let families = DB::list_cf(&Options::default(), fixture.path("data/store")).unwrap();
        assert!(families.contains(&"format-2".to_owned()));

        let database = Database::start();
        let config =
            format!("{}\n[postgres]\nurl = '{}'\n", fixture.read("relay.toml"), database.url());
        fs::write(fixture.path("relay.toml"), config).unwrap();
        run(&mut fixture.relay(&["store", "migrate"]));
        run(&mut fixture.relay(&["history", "verify"]));
        assert_eq!(history(&fixture)[..embedded.len()], embedded);
    }
}

#[test]
fn a_node_ships_the_backlog_and_the_event_that_the_release_left() {
    for name in ["finance-postgres", "all-sector-postgres"] {
        let fixture = unpack(name);
        let (database, released) = (fixture.database.as_ref().unwrap(), history(&fixture));
        // Simulate a failover that lost every parcel, so that the whole chain must be shipped
        // again.
        database.sql("DELETE FROM relay.history");
        database.sql("UPDATE relay.chains SET next = 0, link = decode(repeat('00', 32), 'hex'), filed = 'epoch'");
        // A version 1 record of a withdrawal in September 2026. It has only a reason, "waited".
        let event = format!("01 8080afa2dbffad06 04 {} 0106776169746564 000000", "00".repeat(13));
        database.sql(&format!(
            "INSERT INTO relay.events (node, digest, record)
             SELECT node, sha256(event), event FROM relay.chains, decode('{event}', 'hex') AS event"
        ));

        let _relay = fixture.serve();
        call(&fixture);
        wait_until("the call is shipped", || {
            history(&fixture).iter().any(|record| record["source_address"] == "127.0.0.1")
        });
        let shipped = history(&fixture);
        assert_continues(&shipped, &released);
        assert_eq!(shipped.iter().filter(|record| record["reason"] == "waited").count(), 1);
        assert_eq!(database.sql("SELECT count(*) FROM relay.events").trim(), "0");
        run(&mut fixture.relay(&["history", "verify"]));
    }
}
