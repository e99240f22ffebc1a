//! `docs/reference/limits.md` must list each limit in the source with its value, and no other
//! limits.

use std::fs;
use std::path::Path;

const PAGE: &str = include_str!("../../../docs/reference/limits.md");

/// Outside `bounds.rs`, a constant is a limit if its name has one of these words.
const WORDS: [&str; 15] = [
    "MAX", "MIN", "MOST", "LONGEST", "LARGEST", "OLDEST", "WIDEST", "ONCE", "BYTES", "RECORDS",
    "DEPTH", "LIFETIME", "WAIT", "TIMEOUT", "DEADLINE",
];

/// In these files, byte constants are format sizes or estimates, not limits.
const LAYOUTS: [&str; 10] = [
    "doctor/host.rs",
    "files/atomic.rs",
    "history/block.rs",
    "http1.rs",
    "cms/seed_cipher.rs",
    "rocks/cache.rs",
    "keys/seal.rs",
    "volume/index.rs",
    "volume/merge.rs",
    "volume/mod.rs",
];

/// Each limit's name and expression. A setting that starts with `max_` has no expression.
fn limits(path: &Path) -> Vec<(String, String)> {
    let name = path.to_str().unwrap();
    if ["/bin", "/bench", "/fuzz", "/fuzz.rs", "/tests", "/tests.rs"]
        .iter()
        .any(|it| name.ends_with(it))
    {
        return Vec::new();
    }
    if path.is_dir() {
        return path.read_dir().unwrap().flat_map(|entry| limits(&entry.unwrap().path())).collect();
    }
    let is_layout = LAYOUTS.iter().any(|it| name.ends_with(it));
    let source = fs::read_to_string(path).unwrap();
    let lines = source.lines().take_while(|line| *line != "mod tests {");
    let limit = |line: &str| {
        let (before, after) = line.split_once(": ")?;
        if let Some(key) = before.strip_prefix("    pub max_").filter(|_| name.contains("/config/"))
        {
            return Some((format!("max_{key}"), String::new()));
        }
        let constant = before.split_once("const ")?.1;
        let (kind, expression) = after.strip_suffix(';')?.split_once(" = ")?;
        let is_limit = name.ends_with("/bounds.rs")
            || constant
                .split('_')
                .any(|word| WORDS.contains(&word) && !(is_layout && word == "BYTES"));
        (is_limit && !kind.contains(['&', '['])).then(|| (constant.into(), expression.into()))
    };
    lines.filter_map(limit).collect()
}

/// Evaluates a product of numbers and other limits, with an optional shift.
fn number(expression: &str, all: &[(String, String)]) -> u64 {
    let (product, shift) = expression.split_once(" << ").unwrap_or((expression, "0"));
    let factor = |text: &str| match all.iter().find(|(name, _)| name == text) {
        Some((_, other)) => number(other, all),
        None => text.replace('_', "").parse().unwrap_or_else(|_| panic!("what is {text}?")),
    };
    product.split(" * ").map(factor).product::<u64>() << shift.parse::<u8>().unwrap()
}

/// The ways in which the page may write a value.
fn spellings(expression: &str, all: &[(String, String)]) -> Vec<String> {
    let (value, units) = match expression.split_once("Duration::from_") {
        None => (number(expression, all), &[(1, ""), (1 << 10, " KiB"), (1 << 20, " MiB")][..]),
        Some((_, call)) => {
            let (unit, count) = call.strip_suffix(')').unwrap().split_once('(').unwrap();
            let millis = [("secs", 1000), ("mins", 60_000), ("hours", 3_600_000)];
            let millis = millis.iter().find(|(name, _)| *name == unit).map_or(1, |it| it.1);
            let units = &[
                (1, " ms"),
                (1000, " s"),
                (60_000, " min"),
                (3_600_000, " h"),
                (86_400_000, " d"),
            ];
            (number(count, all) * millis, &units[..])
        }
    };
    let whole = units.iter().filter(|(size, _)| value % size == 0);
    whole.map(|(size, unit)| format!(" {}{unit}", value / size)).collect()
}

fn faults(page: &str, all: &[(String, String)]) -> Vec<String> {
    let rows: Vec<Vec<&str>> = page.lines().map(|row| row.split('|').collect()).collect();
    let rows: Vec<_> = rows.iter().filter(|cells| cells.len() > 3).collect();
    let mut faults = Vec::new();
    for (name, expression) in all {
        let has_value = |cell: &str| {
            let cell = cell.replace(',', "");
            let mut ends = spellings(expression, all)
                .into_iter()
                .flat_map(|it| cell.split(&it).skip(1).map(str::to_owned).collect::<Vec<_>>());
            ends.any(|rest| !rest.starts_with(|c: char| c.is_ascii_digit()))
        };
        let is_its = |cells: &&Vec<&str>| {
            cells[cells.len() - 2].split(['`', '.']).any(|word| word == name)
                && (expression.is_empty() || has_value(cells[2]))
        };
        faults.extend(
            (!rows.iter().any(is_its)).then(|| format!("no row for {name} = {expression}")),
        );
    }
    let named = rows.iter().flat_map(|cells| cells[cells.len() - 2].split('`').skip(1).step_by(2));
    let stale =
        named.filter(|it| **it == it.to_uppercase() && all.iter().all(|(name, _)| name != it));
    faults.extend(stale.map(|name| format!("{name} is not in the source")));
    faults
}

#[test]
fn the_page_and_the_source_agree() {
    let all = limits(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    assert_eq!(faults(PAGE, &all), [""; 0], "docs/reference/limits.md needs mending");
    assert_eq!(faults(&PAGE.replace("| 64 MiB |", "| 640 MiB |"), &all).len(), 1);
    assert_eq!(faults(&PAGE.replace("`FILE_BYTES`", "`FILE_SIZE`"), &all).len(), 2);
}
