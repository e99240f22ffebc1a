//! The lists in `tests/snapshots/`: names that a release has promised to keep.

use std::collections::BTreeSet;
use std::fs;

pub fn read(name: &str) -> BTreeSet<String> {
    let path = format!("{}/tests/snapshots/{name}.txt", env!("CARGO_MANIFEST_DIR"));
    fs::read_to_string(path).unwrap().lines().map(str::to_owned).collect()
}

#[track_caller]
pub fn assert_same(name: &str, found: &BTreeSet<String>) {
    let promised = read(name);
    let listed = |a: &BTreeSet<String>, b| a.difference(b).cloned().collect::<Vec<_>>().join("\n");
    assert!(
        *found == promised,
        "tests/snapshots/{name}.txt differs.\nReleased, and must come back:\n{}\nNew, and must be added:\n{}\n",
        listed(&promised, found),
        listed(found, &promised),
    );
}
