//! The kinds of certificate, token and credential, and the table of the kinds that each route
//! allows.

use std::collections::BTreeSet;

use fastrand::Rng;

/// `plain` means no TLS. `line` is the first recipient's leased line. `impostor` is the other
/// recipient's certificate. With `line` and `impostor`, the call claims to come from the route's
/// intended caller.
const CERTIFICATES: &str = "plain none unknown-ca expired operator unregistered impostor \
    other portal provider other-provider line own";
/// `others` and the kinds after it are the token that the route accepts, each with one fault.
const TOKENS: &str = "none access refresh support portals \
    others other-providers withdrawn replaced rotated expired forged alg-none";
const CREDENTIALS: &str =
    "none own wrong-secret others portals other-providers support others-support";
/// In finance a service has one credential for all providers, and gets no support token.
const ALL_SECTOR_ONLY: [&[&str]; 3] =
    [&[], &["support"], &["other-providers", "support", "others-support"]];

/// A certificate, a token and a credential.
pub type Cell = [&'static str; 3];

/// The table's rule for one route.
pub struct Rule {
    pub name: &'static str,
    lines: Vec<[Vec<&'static str>; 3]>,
    kinds: [Vec<&'static str>; 3],
}

pub fn read(table: &'static str, is_finance: bool) -> Vec<Rule> {
    let mut rules: Vec<Rule> = Vec::new();
    for row in table.lines().filter(|row| !row.is_empty() && !row.starts_with('#')) {
        let columns: Vec<_> = row.split('|').map(str::trim).collect();
        let (name, mut kinds) = (columns[0], [CERTIFICATES, TOKENS, CREDENTIALS].map(words));
        kinds[0].retain(|kind| *kind != "line" || name.starts_with("partner"));
        for (kinds, only) in kinds.iter_mut().zip(ALL_SECTOR_ONLY).filter(|_| is_finance) {
            kinds.retain(|kind| !only.contains(kind));
        }
        let line = [0, 1, 2].map(|at| match columns[at + 1] {
            "any" => kinds[at].clone(),
            "any-tls" => kinds[at][1..].to_vec(),
            listed => words(listed),
        });
        assert!((0..3).all(|at| line[at].iter().all(|it| kinds[at].contains(it))), "{row}");
        match rules.last_mut().filter(|rule| rule.name == name) {
            Some(rule) => rule.lines.push(line),
            None => rules.push(Rule { name, lines: vec![line], kinds }),
        }
    }
    rules
}

impl Rule {
    pub fn allows(&self, cell: Cell) -> bool {
        self.lines.iter().any(|line| line.iter().zip(cell).all(|(kinds, it)| kinds.contains(&it)))
    }

    /// The route's intended caller, and the kind of token that the route accepts.
    pub fn wants(&self) -> [&'static str; 2] {
        let first = |at: usize, usual, others: &[&'static str]| {
            let line = &self.lines[0][at];
            others.iter().copied().find(|it| line.first() == Some(it)).unwrap_or(usual)
        };
        [
            first(0, "own", &["portal", "provider"]),
            first(1, "access", &["refresh", "support", "portals"]),
        ]
    }

    pub fn every_cell(&self) -> Vec<Cell> {
        product(&self.kinds)
    }

    /// The cells that the table lists, and every cell that differs from a listed cell in one
    /// column. If a line accepts any kind, one kind is chosen at random.
    pub fn near_cells(&self, rng: &mut Rng) -> Vec<Cell> {
        let mut named = vec![["own", self.wants()[1], "own"]];
        for line in &self.lines {
            let mut draw = |kinds: Vec<_>| {
                if kinds.len() > 5 || kinds == self.kinds[2] {
                    vec![kinds[rng.usize(..kinds.len())]]
                } else {
                    kinds
                }
            };
            named.extend(product(&line.clone().map(&mut draw)));
        }
        let mut near = BTreeSet::new();
        for (cell, at) in named.into_iter().flat_map(|cell| [0, 1, 2].map(|at| (cell, at))) {
            let mut kinds = cell.map(|it| vec![it]);
            if !self.lines.iter().any(|line| line[at].len() > 5 && line[at] == self.kinds[at]) {
                kinds[at].clone_from(&self.kinds[at]);
            }
            near.extend(product(&kinds));
        }
        near.into_iter().collect()
    }
}

fn words(list: &'static str) -> Vec<&'static str> {
    list.split_whitespace().collect()
}

fn product([certificates, tokens, credentials]: &[Vec<&'static str>; 3]) -> Vec<Cell> {
    let pairs =
        certificates.iter().flat_map(|first| tokens.iter().map(move |second| [first, second]));
    pairs
        .flat_map(|[first, second]| credentials.iter().map(move |third| [*first, *second, *third]))
        .collect()
}
