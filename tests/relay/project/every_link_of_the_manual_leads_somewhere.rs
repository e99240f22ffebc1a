//! Links between the manual's pages reach a file and a heading, and the index lists every page.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::stored::files;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn pages() -> Vec<PathBuf> {
    let all = files(&Path::new(ROOT).join("docs")).into_keys();
    all.filter(|path| path.extension().is_some_and(|it| it == "md")).collect()
}

/// Each link's file, and its anchor or an empty string.
fn links(page: &Path) -> Vec<(PathBuf, String)> {
    let text = fs::read_to_string(page).unwrap();
    let targets = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
    let link = |target: &str| {
        let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
        let path = if file.is_empty() { page.to_owned() } else { page.with_file_name(file) };
        (path, anchor.to_owned())
    };
    targets.filter(|target| !target.contains("://")).map(link).collect()
}

fn anchors(page: &Path) -> BTreeSet<String> {
    let anchor = |line: &str| {
        let heading = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        heading.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    fs::read_to_string(page).unwrap().lines().filter(|it| it.starts_with('#')).map(anchor).collect()
}

#[test]
fn every_link_reaches_a_file_and_a_heading() {
    let (mut broken, mut count) = (Vec::new(), 0);
    for page in pages().into_iter().chain([Path::new(ROOT).join("README.md")]) {
        for (path, anchor) in links(&page) {
            count += 1;
            if !path.exists() || !(anchor.is_empty() || anchors(&path).contains(&anchor)) {
                broken.push(format!("{}: {}#{anchor}", page.display(), path.display()));
            }
        }
    }
    assert!(count > 100, "the pages were not read");
    assert_eq!(broken, [""; 0]);
}

#[test]
fn the_index_lists_every_page() {
    let index = Path::new(ROOT).join("docs/README.md");
    let listed: BTreeSet<_> = links(&index).into_iter().map(|(path, _)| path).collect();
    let unlisted: Vec<_> =
        pages().into_iter().filter(|it| *it != index && !listed.contains(it)).collect();
    assert!(unlisted.is_empty(), "{unlisted:?}");
}
