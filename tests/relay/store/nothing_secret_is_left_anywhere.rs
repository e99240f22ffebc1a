//! Runs every flow of a regime at the most verbose log level. Nothing that the relay stores or
//! shows may then contain a CI, an asset number, a resident number, a key, a secret, a code or a
//! token.

mod all_sector;
mod finance;
mod search;
mod witness;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::Signal;
use serde_json::json;

use crate::harness::stored::files;
use crate::harness::{Database, Sandbox, endure, text};
use search::Search;
use witness::Witness;

/// A marker that proves that the search works. It is entered as an operator's reason, which is the
/// only free text in the history. The search must find the marker wherever the history is copied.
const PLANTED: &str = "planted-to-be-found";
const PLANTED_IN: [&str; 5] = ["PostgreSQL", "backup", "commands", "data folder", "exports"];

#[derive(Default)]
struct Findings {
    secrets: BTreeSet<String>,
    places: BTreeMap<&'static str, Vec<u8>>,
}

impl Findings {
    fn add(&mut self, place: &'static str, bytes: impl AsRef<[u8]>) {
        assert!(!bytes.as_ref().is_empty(), "{place}");
        self.places.entry(place).or_default().extend_from_slice(bytes.as_ref());
    }

    fn add_folder(&mut self, place: &'static str, sandbox: &Sandbox, name: &str) {
        self.add(place, files(&sandbox.path(name)).into_values().collect::<Vec<_>>().concat());
    }

    /// Runs the flows, and collects everything that the running relay shows.
    fn gather(&mut self, sandbox: &Sandbox, flows: fn(&mut Witness)) {
        let mut witness = Witness::new(sandbox);
        flows(&mut witness);
        let Witness { secrets, refusals, tran_ids, .. } = witness;
        self.secrets.extend(secrets);
        self.add("refusals", refusals);

        let operator = sandbox.operator();
        let traces = tran_ids.iter().step_by(20).map(|id| format!("/console/trace?tran_id={id}"));
        for page in traces.chain(["/console".to_owned()]) {
            let page = operator.get(&page).send();
            assert_eq!(page.status, 200);
            self.add("console", &page.body);
        }
        self.add("metrics", &sandbox.admin("/metrics").unwrap().body);
        for command in [&["status"][..], &["doctor"], &["outbox"], &["registry", "show"]] {
            let output = sandbox.command(command).output().unwrap();
            self.add("commands", [output.stdout, output.stderr].concat());
        }
        for subject in 0..3 {
            let file = sandbox.path("subject.ci");
            fs::write(&file, sandbox.ci(subject)).unwrap();
            self.add(
                "commands",
                sandbox.operate(&["consent", "show", "--ci-file", file.to_str().unwrap()]),
            );
        }
        // Read now, while the write-ahead log still contains everything that was written.
        self.add_folder("data folder", sandbox, "data");
    }

    fn add_exports(&mut self, sandbox: &Sandbox) {
        for format in ["jsonl", "csv"] {
            self.add("exports", sandbox.operate(&["history", "export", "--format", format]));
        }
    }
}

fn assert_nothing_is_left(regime: &str, flows: fn(&mut Witness)) {
    let (database, mut findings) = (Database::start(), Findings::default());
    let mut sandbox = Sandbox::start_with(|up| {
        up.args(["--regime", regime]).env("MYDATA_RELAY_LOG__LEVEL", "trace")
    });
    findings.gather(&sandbox, flows);
    let granted = sandbox.find(&["--kind", "consent_granted"]).remove(0);
    let reason = BASE64_STANDARD.encode(format!("a{PLANTED}"));
    let revoke = ["consent", "revoke", text(&granted["consent_id"]), "--reason", &reason];
    findings.add("commands", sandbox.operate(&revoke));
    findings.add_exports(&sandbox);

    sandbox.stop_relay(Signal::TERM);
    sandbox.operate(&["backup", "--to", sandbox.path("backup").to_str().unwrap()]);
    findings.add_folder("backup", &sandbox, "backup");
    sandbox.edit("relay.toml", |config| {
        config["postgres"] = json!({ "url": database.url() });
        config["log"] = json!({ "level": "trace", "format": "json" });
    });
    sandbox.operate(&["store", "migrate"]);
    if endure::scale(false, true) {
        sandbox.start_relay(&mut sandbox.command(&["serve"]));
        findings.gather(&sandbox, flows);
        findings.add_exports(&sandbox);
        sandbox.stop_relay(Signal::TERM);
    }
    findings.add_folder("data folder", &sandbox, "data");
    findings.add("PostgreSQL", database.dump());
    assert!(sandbox.log().contains("DEBUG"));
    findings.add("log", sandbox.log());

    findings.secrets.insert(PLANTED.to_owned());
    let search = Search::new(&findings.secrets);
    let found = findings
        .places
        .iter()
        .flat_map(|(place, bytes)| search.find(bytes).into_iter().map(|it| (*place, it)));
    let planted = PLANTED_IN.map(|place| (place, PLANTED.to_owned()));
    assert_eq!(found.collect::<Vec<_>>(), planted);
    let bytes: usize = findings.places.values().map(Vec::len).sum();
    println!("{regime}: {} secrets in {bytes} bytes", findings.secrets.len());
}

#[test]
fn in_finance() {
    assert_nothing_is_left("finance", finance::run);
}

#[test]
fn in_the_all_sector_regime() {
    assert_nothing_is_left("all-sector", all_sector::run);
}
