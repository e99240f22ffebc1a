//! Each release's configuration, keys, data and backup, as `tests/fixtures/make.sh` left them.

use std::fs::{self};

use serde_json::{Deserializer, Value};

use crate::harness::stored::files;
use crate::harness::{Fixture, run, text, wait_until};

/// Whether `now` contains everything in `released`. An object may have new members.
fn holds(now: &Value, released: &Value) -> bool {
    match (now, released) {
        (_, Value::Object(members)) => members.iter().all(|(name, it)| holds(&now[name], it)),
        (Value::Array(now), Value::Array(released)) => {
            now.len() == released.len() && now.iter().zip(released).all(|(a, b)| holds(a, b))
        }
        _ => now == released,
    }
}

/// One message for each probe in `file` whose result differs from the result in its release.
fn failed_probes(fixture: &Fixture, file: &str) -> Vec<String> {
    let failure = |line: &str| {
        let probe: Value = serde_json::from_str(line).unwrap();
        let words: Vec<_> = probe["run"].as_array().unwrap().iter().map(text).collect();
        let output = fixture.command(&words).output().unwrap();
        let [out, err] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
        let is_as_released = if let Some(released) = probe["prints"].as_array() {
            // The probes have added their own records to the history.
            let mut printed = Deserializer::from_str(&out).into_iter().flatten();
            released.iter().all(|it| printed.next().is_some_and(|now| holds(&now, it)))
        } else {
            out.contains(text(&probe["says"]))
        };
        let shown = format!("{} should say {}, not:\n{out}{err}", words.join(" "), probe["says"]);
        (!is_as_released || !output.status.success()).then_some(shown)
    };
    let probes = fixture.read(file);
    assert!(probes.lines().count() >= 9, "{file} was not read");
    probes.lines().filter_map(failure).collect()
}

fn assert_whole(name: &str) {
    for archive in Fixture::archives(name) {
        let fixture = Fixture::unpack(&archive);
        let assert_probes = |file| {
            let failed = failed_probes(&fixture, file);
            assert!(failed.is_empty(), "{}:\n{}", archive.display(), failed.join("\n"));
        };
        assert_probes("stopped.jsonl");

        let _relay = fixture.serve();
        assert_probes("serving.jsonl");
        let (asked, ci) = (fixture.others.received(), fixture.read("subject0.ci"));
        assert!(asked.iter().any(|call| call.header("x-user-ci") == Some(ci.trim())));

        // Move past the longest retry delay of an outbox message.
        fixture.set_clock(11);
        wait_until("the notice that was waiting is delivered", || {
            fixture.others.received().iter().any(|call| call.body.contains("asked by telephone"))
        });
        run(&mut fixture.relay(&["history", "verify"]));
    }
}

#[test]
fn finance_in_rocksdb() {
    assert_whole("finance-rocksdb");
}

#[test]
fn finance_in_postgresql() {
    assert_whole("finance-postgres");
}

#[test]
fn all_sector_in_rocksdb() {
    assert_whole("all-sector-rocksdb");
}

#[test]
fn all_sector_in_postgresql() {
    assert_whole("all-sector-postgres");
}

#[test]
fn a_suspension_without_an_owner_can_be_lifted() {
    for name in ["finance-rocksdb", "all-sector-postgres"] {
        let fixture = Fixture::unpack(&Fixture::archives(name)[0]);
        let _relay = fixture.serve();
        let relay = |arguments: &[&str]| run(&mut fixture.relay(arguments));
        let found = relay(&["history", "find", "--format", "jsonl", "--kind", "consent_suspended"]);
        let event: Value = serde_json::from_str(found.lines().next().unwrap()).unwrap();
        let id = text(&event["consent_id"]);
        let show = || serde_json::from_str::<Value>(&relay(&["consent", "show", id])).unwrap();
        assert_eq!(
            (&show()[0]["state"], &show()[0]["suspensions"][0]["by"]),
            (&"suspended".into(), &Value::Null)
        );
        relay(&["consent", "resume", id]);
        assert_eq!(show()[0]["state"], "in_force");
    }
}

#[test]
fn the_probes_notice_a_lost_tail() {
    let fixture = Fixture::unpack(&Fixture::archives("finance-rocksdb")[0]);
    let store = files(&fixture.path("data/store")).into_keys();
    for log in store.filter(|path| path.extension().is_some_and(|it| it == "log")) {
        fs::write(log, "").unwrap();
    }
    let failed = failed_probes(&fixture, "stopped.jsonl");
    for command in ["outbox", "registry show", "stats show", "consent show", "history export"] {
        let start = format!("mydata-relay {command}");
        assert!(failed.iter().any(|line| line.starts_with(&start)), "{command}: {failed:?}");
    }
}
