//! Compares the routes of every listener with the snapshot. The access matrix takes its rows from
//! the same snapshot.
//!
//! No single table in the relay lists all routes. So the test collects candidate paths from the
//! source and the policies, and asks the relay which paths exist.

use std::collections::BTreeSet;
use std::path::Path;

use crate::harness::catalogue::data_apis;
use crate::harness::sector::{Calls, RELAY};
use crate::harness::stored::files;
use crate::harness::{Client, Sandbox, snapshot, text};

/// The literal paths in the files under `places`, and the paths built from a prefix and a matched
/// word.
fn paths_in(places: &[&str]) -> BTreeSet<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let sources = places.iter().flat_map(|place| files(&root.join(place)).into_values());
    let source = String::from_utf8(sources.collect::<Vec<_>>().concat()).unwrap();
    let is_plain =
        |it: &&str| it.bytes().all(|it| it.is_ascii_alphanumeric() || b"/._-".contains(&it));
    let quoted = |line| str::split(line, '"').skip(1).step_by(2).filter(is_plain);
    let whole: BTreeSet<_> =
        source.lines().flat_map(quoted).filter(|it| it.starts_with('/')).collect();
    let arms = source.lines().filter_map(|line| Some(line.split_once("=>")?.0));
    let words: BTreeSet<_> = arms.flat_map(quoted).filter(|it| !it.starts_with('/')).collect();

    let mut paths: BTreeSet<_> = whole.iter().map(ToString::to_string).collect();
    for prefix in whole.iter().filter(|path| path.len() > 1 && path.ends_with('/')) {
        for word in &words {
            paths.extend(["", "/v2"].map(|version| format!("{version}{prefix}{word}")));
            paths.insert(format!("{prefix}{{session}}/{word}"));
        }
    }
    paths
}

/// The routes for which none of `callers` gets a 404 or a 405.
fn served(regime: &str, callers: &[Client], paths: &BTreeSet<String>) -> Vec<String> {
    let connect =
        |client: &Client| (Calls { client: client.clone(), to: RELAY }, client.connect().unwrap());
    let mut lines: Vec<_> = callers.iter().map(connect).collect();
    let mut exists = |method, path: &str| {
        lines.iter_mut().all(|(calls, line)| {
            let request = calls.client.request(method, &path.replace(['{', '}'], ""));
            let request = if regime == "finance" { request } else { calls.addressed(request) };
            ![404, 405].contains(&line.send(&request).unwrap().status)
        })
    };
    let tried = paths.iter().flat_map(|path| [("GET", path), ("POST", path)]);
    tried
        .filter(|(method, path)| exists(method, path))
        .map(|(method, path)| format!("{method} {path}"))
        .collect()
}

fn assert_routes(regime: &str, own_source: &str) {
    let sandbox = Sandbox::start_with(|up| up.args(["--regime", regime]));
    let provider = sandbox.provider(text(&sandbox.manifest["providers"][0]["org_code"]));
    let mut partner = paths_in(&[own_source, &format!("policies/{regime}/wire.toml")]);
    partner.extend(data_apis(regime).iter().map(|api| api.route.split_once(' ').unwrap().1.into()));
    let (name, mut found) = (format!("{regime}-routes"), BTreeSet::new());
    let released = snapshot::read(&name);
    for (listener, callers, mut paths) in [
        ("partner", vec![sandbox.recipient(0), sandbox.portal(), provider], partner),
        (
            "pages",
            vec![sandbox.recipient(0).at(sandbox.node("pages_url"))],
            paths_in(&["src/pages", "src/regime/all_sector/resident.rs"]),
        ),
        ("admin", vec![sandbox.operator()], paths_in(&["src/admin"])),
    ] {
        // A released path may have moved to a file that this test does not scan.
        let own = released.iter().filter(|route| route.starts_with(listener));
        paths.extend(own.filter_map(|route| route.rsplit(' ').next()).map(str::to_owned));
        found.extend(served(regime, &callers, &paths).iter().map(|it| format!("{listener} {it}")));
    }
    snapshot::assert_same(&name, &found);
}

#[test]
fn in_finance() {
    assert_routes("finance", "src/regime/finance");
}

#[test]
fn in_the_all_sector_regime() {
    assert_routes("all-sector", "src/regime/all_sector");
}
