//! Tests every route with every kind of certificate, token and credential.
//!
//! The routes come from the snapshots. The tables in this test's folder list the allowed
//! combinations (cells). A short run tests the allowed cells and their neighbours, and only a few
//! cells for most data APIs. A long run tests every cell.

mod calls;
mod cast;
mod hand;
mod table;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::harness::catalogue::{DataApi, data_apis};
use crate::harness::stored::families;
use crate::harness::{Reply, Request, endure, snapshot, text, wait_until};
use cast::Cast;
use hand::Hand;
use table::{Cell, Rule};

const FINANCE: &str = concat!(
    include_str!("only_the_intended_callers_get_through/finance.txt"),
    include_str!("only_the_intended_callers_get_through/admin.txt")
);
const ALL_SECTOR: &str = concat!(
    include_str!("only_the_intended_callers_get_through/all-sector.txt"),
    include_str!("only_the_intended_callers_get_through/admin.txt")
);
/// On the partner listener, these kinds must fail in the TLS handshake.
const UNHEARD: [&str; 5] = ["plain", "none", "unknown-ca", "expired", "operator"];
/// What may change during a refused call: the call records, and the state of background tasks.
const NOT_STATE: [&str; 4] = ["history", "figures", "upkeep", "portal"];

struct Row<'a> {
    listener: &'static str,
    /// The method and the path.
    route: &'a str,
    rule: &'a Rule,
    api: Option<&'a DataApi>,
    provider: &'a str,
    cells: Vec<Cell>,
}

fn rows<'a>(
    cast: &'a Cast,
    route: &'a str,
    rules: &'a [Rule],
    apis: &'a [DataApi],
) -> Vec<Row<'a>> {
    let (listener, route) = route.split_once(' ').unwrap();
    let api = apis.iter().find(|api| api.route == route);
    let name = match api {
        Some(api) => (if api.scope.is_some() { "data" } else { "api-list" }).to_owned(),
        None => route.replace(" /v1/", " /").replace(" /v2/", " /"),
    };
    let mut providers = cast.relay.sandbox.manifest["providers"].as_array().unwrap().iter();
    let provider = api.and_then(|api| providers.find(|it| it["industry"] == api.industry));
    let provider = provider.map_or(cast.providers[0], |it| text(&it["org_code"]));
    let row = |rule: &'a Rule| {
        let rest = rule.name.strip_prefix(&format!("{listener} {name}"))?;
        let listener = &rule.name[..listener.len()];
        let row = Row { listener, route, rule, api, provider, cells: Vec::new() };
        (rest.is_empty() || rest.starts_with(' ')).then_some(row)
    };
    rules.iter().filter_map(row).collect()
}

fn choose_cells(rows: &mut [Row]) {
    let (mut rng, mut taken_whole) = (Rng::with_seed(1), BTreeSet::new());
    for row in rows {
        row.cells = row.rule.near_cells(&mut rng);
        if endure::scale(false, true) {
            let is_heard = |cell: &Cell| row.listener == "pages" || !UNHEARD.contains(&cell[0]);
            row.cells.retain(|cell| !is_heard(cell));
            row.cells.extend(row.rule.every_cell().into_iter().filter(is_heard));
        } else if !taken_whole.insert(row.rule.name) {
            rng.shuffle(&mut row.cells);
            let allowed = row.cells.iter().copied().find(|cell| row.rule.allows(*cell));
            row.cells.retain(|cell| !row.rule.allows(*cell));
            row.cells.truncate(3);
            row.cells.extend(allowed);
        }
    }
}

/// The status is not enough. A redirect may carry an error, and RFC 7009 answers 200 for an invalid
/// token.
fn is_success(reply: &Reply) -> bool {
    let refusals = [r#""rsp_code":"99999""#, r#""is_withdrawn":"false""#];
    // The test submits each page's form with the cancel button, so `access_denied` is a success.
    let has_error = |url: &str| url.contains("error=") && !url.contains("error=access_denied");
    reply.status < 400
        && !reply.header("location").is_some_and(has_error)
        && !refusals.iter().any(|it| reply.body.contains(it))
}

/// Returns one message for each difference between the relay and the rules of `rows`.
fn faults(cast: &Cast, rows: &[Row], apis: &[DataApi]) -> Vec<String> {
    let (mut faults, mut hands) = (Vec::new(), BTreeMap::new());
    let mut refused: Vec<(&Row, Cell, Request)> = Vec::new();
    for row in rows {
        let hand = hands.entry(row.provider).or_insert_with(|| Hand::new(cast, row.provider, apis));
        let cells = row.cells.iter().filter(|cell| !row.rule.allows(**cell));
        refused.extend(cells.map(|cell| (row, *cell, calls::request(row, hand, *cell))));
    }
    let state = || {
        let mut tables = families(&cast.relay.sandbox.path("data"));
        tables.retain(|name, _| !NOT_STATE.contains(&&**name));
        tables
    };
    wait_until("the notices of withdrawal have left", || state()["outbox"].is_empty());
    let before = state();
    cast.relay.asked();

    let mut note = |row: &Row, cell: Cell, what: &str| {
        faults.push(format!("{} ({}) {cell:?} {what}", row.route, row.rule.name));
    };
    for (row, cell, request) in &refused {
        let must_be_unheard = row.listener == "partner" && UNHEARD.contains(&cell[0]);
        match cast.send(row.listener, cell[0], request) {
            Ok(reply) if is_success(&reply) || reply.status >= 500 || must_be_unheard => {
                note(row, *cell, &format!("was answered: {} {}", reply.status, reply.body));
            }
            Err(error) if row.listener == "partner" && !must_be_unheard => {
                note(row, *cell, &error.to_string());
            }
            _ => {}
        }
        if !cast.relay.asked().is_empty() {
            note(row, *cell, "reached a provider or a CA");
        }
    }
    let after = state();

    // The allowed calls use the same tokens, codes and sessions as the refused calls. These values
    // are replaced only after a call consumes them.
    let mut served = 0;
    for row in rows {
        for cell in row.cells.iter().filter(|cell| row.rule.allows(**cell)) {
            let request = calls::request(row, &hands[row.provider], *cell);
            match cast.send(row.listener, cell[0], &request) {
                Ok(reply) if is_success(&reply) => served += 1,
                reply => note(row, *cell, &format!("was refused: {reply:?}")),
            }
            if row.api.is_none()
                && (row.route.starts_with("POST") || row.route.ends_with("/return"))
            {
                hands.insert(row.provider, Hand::new(cast, row.provider, apis));
            }
        }
    }
    let changed = before.keys().filter(|name| before[*name] != after[*name]);
    faults.extend(changed.map(|name| format!("refused calls changed `{name}`")));
    println!("{} rows: {} cells refused, {served} served", rows.len(), refused.len());
    faults
}

fn assert_matrix(regime: &str, table: &'static str) {
    let (cast, apis) = (Cast::start(regime), data_apis(regime));
    let rules = table::read(table, cast.relay.is_finance);
    let (routes, mut all) = (snapshot::read(&format!("{regime}-routes")), Vec::new());
    for route in &routes {
        let found = rows(&cast, route, &rules, &apis);
        assert!(!found.is_empty(), "{regime}.txt does not say who may call {route}");
        all.extend(found);
    }
    for rule in &rules {
        assert!(all.iter().any(|row| row.rule.name == rule.name), "there is no {}", rule.name);
    }
    choose_cells(&mut all);
    let found = faults(&cast, &all, &apis);
    assert!(
        found.is_empty(),
        "{} faults:\n{}",
        found.len(),
        found[..found.len().min(40)].join("\n")
    );

    // The test must detect each kind of mistake in a table.
    let wrong = "partner POST /oauth/2.0/token simple | own | any | wrong-secret";
    let rules = table::read(wrong, cast.relay.is_finance);
    let mut wrong = rows(&cast, "partner POST /oauth/2.0/token", &rules, &apis);
    wrong[0].cells = vec![["own", "none", "own"], ["own", "none", "wrong-secret"]];
    let found = faults(&cast, &wrong, &apis).join("\n");
    for fault in ["was answered", "reached a provider", "was refused", "changed `consents`"] {
        assert!(found.contains(fault), "{fault}: {found}");
    }
}

#[test]
fn in_finance() {
    assert_matrix("finance", FINANCE);
}

#[test]
fn in_the_all_sector_regime() {
    assert_matrix("all-sector", ALL_SECTOR);
}
