//! Commands, flags, configuration keys and metrics, as the binaries show them, against their snapshots.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufReader, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::portal::failure;
use crate::harness::sector::BY_CI;
use crate::harness::{
    Answer, Backend, Certified, Database, Reply, Sandbox, free_address, snapshot, text,
};
use crate::harness::{relay_command, run, sandbox_command, wait_until};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// A line for the command, and for each of its flags, arguments, listed values and subcommands.
fn read_help(program: fn() -> Command, line: &str, found: &mut BTreeSet<String>) {
    found.insert(line.to_owned());
    let help = run(program().args(line.split(' ').skip(1)).arg("-h"));
    let (mut section, mut item) = ("", String::new());
    for row in help.lines() {
        let words: Vec<_> = row.split_whitespace().map(|it| it.trim_end_matches(',')).collect();
        match (section, words.first()) {
            (_, None | Some(&("help" | "-h"))) => {}
            _ if !row.starts_with(' ') => section = row,
            ("Commands:", Some(name)) => read_help(program, &format!("{line} {name}"), found),
            ("Options:" | "Arguments:", Some(first)) if first.starts_with(['-', '<', '[']) => {
                for name in
                    words.iter().take(1).chain(words.iter().take_while(|it| it.starts_with('-')))
                {
                    item = format!("{line} {name}");
                    found.insert(item.clone());
                }
            }
            _ => {}
        }
        if let Some((_, values)) = row.split_once("[possible values: ") {
            let values = values.split(']').next().unwrap().split(", ");
            found.extend(values.map(|value| format!("{item} {value}")));
        }
    }
}

/// Adds a line for each key under `key`. `complaint` returns the relay's error for a value at
/// `key`. For a table with an unknown key, that error lists the known keys.
fn read_keys(key: &str, complaint: &dyn Fn(Value) -> String, found: &mut BTreeSet<String>) {
    let said = complaint(json!({ "zz": 1 }));
    if let Some((_, known)) = said.split_once("unknown field `zz`") {
        let known = known.split(" for key").next().unwrap().split(", at `").next().unwrap();
        for name in known.split('`').skip(1).step_by(2) {
            read_keys(&format!("{key}.{name}"), &|it| complaint(json!({ name: it })), found);
        }
    } else if said.contains("expected an array") || said.contains("expected a sequence") {
        read_keys(&format!("{key}[]"), &|it| complaint(json!([it])), found);
    } else if said.contains("integer `1`, expected struct") {
        read_keys(&format!("{key}.CODE"), &|it| complaint(json!({ "zz": it })), found);
    } else if said.contains("missing") && said.contains("flow") {
        let flows = complaint(json!({ "flow": "zz" }));
        let flows = flows.split_once("expected").unwrap().1.split(" for key").next().unwrap();
        for flow in flows.split('`').skip(1).step_by(2) {
            let with_flow = |mut table: Value| {
                table["flow"] = flow.into();
                complaint(table)
            };
            read_keys(&format!("{key}(flow={flow})"), &with_flow, found);
        }
    } else {
        found.insert(key.replacen(".toml.", ".toml ", 1));
    }
}

/// Each series' name and type, and the names of its labels.
fn scrape(sandbox: &Sandbox) -> BTreeSet<String> {
    let metrics = sandbox.admin("/metrics").unwrap();
    let describe = |family: &str| {
        let mut lines = family.lines();
        let name_and_type = lines.next().unwrap().strip_prefix("mydata_relay_")?;
        let labels = lines.next().unwrap().split(['{', ',']).filter_map(|it| it.split_once("=\""));
        let labels = labels.map(|(name, _)| name).filter(|name| *name != "le");
        Some([name_and_type].into_iter().chain(labels).collect::<Vec<_>>().join(" "))
    };
    metrics.body.split("# TYPE ").skip(1).filter_map(describe).collect()
}

#[test]
fn commands_and_flags() {
    let mut found = BTreeSet::new();
    read_help(relay_command, "mydata-relay", &mut found);
    read_help(sandbox_command, "mydata-sandbox", &mut found);
    snapshot::assert_same("commands", &found);
}

#[test]
fn keys_of_the_configuration_and_the_registry() {
    let (dir, mut found) = (tempfile::tempdir().unwrap(), BTreeSet::new());
    let (path, example) = (dir.path().join("probe.toml"), format!("{ROOT}/config/relay.toml"));
    for (file, config) in [("relay.toml", path.as_path()), ("registry.toml", example.as_ref())] {
        let complaint = |document: Value| {
            fs::write(&path, toml::to_string(&document).unwrap()).unwrap();
            let mut show = relay_command();
            show.args(["registry", "show", "--config"]).arg(config);
            if config != path {
                show.env("MYDATA_RELAY_REGISTRY_FILE", &path)
                    .env("MYDATA_RELAY_DATA_DIR", dir.path());
            }
            failure(&mut show)
        };
        read_keys(file, &complaint, &mut found);
    }
    snapshot::assert_same("keys", &found);
}

/// A series with labels appears only after it has a value, so the manual's table is compared too.
#[test]
fn metrics_and_their_labels() {
    let (database, line) = (Database::start(), free_address());
    let mut sandbox = Sandbox::start_with(|up| {
        up.args(["--regime", "all-sector", "--postgres", &database.url()])
    });
    let (tokens, calls) = (sandbox.tokens(BY_CI, &[]), sandbox.calls(0, BY_CI));
    let careless = Backend::start(|_| Answer::json(&json!({})));
    let other_tokens = sandbox.tokens("COMMS00003", &[]);
    sandbox.divert("COMMS00003", &careless);
    let crl = sandbox.path("tls.crl");
    fs::write(&crl, Certified::read(&sandbox.manifest["tls_ca"]).crl(2, &[])).unwrap();
    sandbox.reconfigure(|config| {
        config["partner"]["crl_files"] = json!([crl]);
        config["providers"][BY_CI]["endpoints"] = json!([format!("http://{}", free_address())]);
        let org_code = text(&calls.client.party["org_code"]);
        let leased = json!([{ "org_code": org_code, "listen": line, "from": ["127.0.0.0/8"], "tls": false }]);
        config["dmz"] = json!({ "leased_lines": leased });
    });
    let mut on_the_line = TcpStream::connect(line).unwrap();
    on_the_line.write_all(&calls.contracts(&tokens.access).bytes()).unwrap();
    Reply::read(&mut BufReader::new(on_the_line)).unwrap().expect(500, "50005");
    TcpStream::connect(&calls.client.address).unwrap().write_all(b"no handshake").unwrap();
    calls.revoke(&tokens.access, tokens.csi()).send().success();
    sandbox.calls(0, "COMMS00003").contracts(&other_tokens.access).send().expect(500, "50007");
    sandbox.operate(&["reload"]);

    let (promised, mut scrapes) = (snapshot::read("metrics"), 0);
    wait_until("every series has a value", || {
        scrapes += 1;
        scrapes > 500 || scrape(&sandbox).is_superset(&promised)
    });
    snapshot::assert_same("metrics", &scrape(&sandbox));

    let page = fs::read_to_string(format!("{ROOT}/docs/reference/metrics.md")).unwrap();
    let table = page.split("\n## ").find(|part| part.starts_with("Metrics")).unwrap();
    let names = table.lines().filter_map(|row| row.strip_prefix("| `")?.split(" |").next());
    let documented: BTreeSet<_> = names.flat_map(|cell| cell.split('`').step_by(2)).collect();
    assert_eq!(documented, promised.iter().filter_map(|line| line.split(' ').next()).collect());
}
