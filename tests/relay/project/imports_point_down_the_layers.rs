//! Imports in `src/` must follow the order of the table in `docs/develop/architecture.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Each file's text, by its path in `src/`.
type Sources = BTreeMap<PathBuf, String>;
/// The modules that each module imports.
type Graph<'a> = BTreeMap<&'a str, BTreeSet<String>>;

#[test]
fn no_import_points_up_or_closes_a_cycle() {
    assert_eq!(faults(&sources()), [""; 0]);
}

#[test]
fn each_kind_of_wrong_import_is_found() {
    for (file, line, fault) in [
        ("store/new.rs", "use crate::portal::sync;", "store/new.rs imports portal, above it"),
        ("new.rs", "use crate::{time::{self, A}, relay};", "new.rs imports relay, above it"),
        ("new.rs", "fn f() { super::cli::run() }", "new.rs imports cli, above it"),
        ("token/a/mod.rs", "use super::super::edge;", "token/a/mod.rs imports edge, above it"),
        ("pages/new.html", "{{ crate::cli::NAME }}", "pages/new.html imports cli, above it"),
        ("catalogue/new.rs", "use crate::normalise::View;", "catalogue is in a cycle"),
        ("new/mod.rs", "", "new/ is not in the table"),
        ("bin/a/b.rs", "use mydata_relay::cli;", "bin/a/b.rs shares code with the relay"),
    ] {
        let mut sources = sources();
        sources.insert(file.into(), line.into());
        let found = faults(&sources);
        assert!(found.iter().any(|it| it == fault), "{fault}: {found:?}");
    }
}

#[test]
fn the_files_of_the_mapped_providers_and_of_the_proxy_benchmark_form_no_cycle() {
    for (folder, prefixes) in [
        ("src/provider/mapped", &["super::", "crate::provider::mapped::"][..]),
        ("benches/proxies", &["crate::"]),
    ] {
        let mut graph = Graph::new();
        let sources = sources_in(&Path::new(ROOT).join(folder));
        for (path, text) in &sources {
            let module = module_of(path);
            // In a subfolder's own files, `super` is that subfolder.
            let is_nested = path.iter().count() > 1 && !path.ends_with("mod.rs");
            let prefixes = prefixes.iter().filter(|prefix| !is_nested || **prefix != "super::");
            let names = prefixes.flat_map(|prefix| names_after(prefix, &code_of(text)));
            graph.entry(module).or_default().extend(names.filter(|name| name != module));
        }
        assert!(graph.values().flatten().count() > 20, "{folder} was not read");
        assert_eq!(cycles(&graph), [""; 0], "{folder}");
    }
}

fn faults(sources: &Sources) -> Vec<String> {
    let rows = rows();
    let last = rows.values().max().unwrap();
    let row = |module: &str| rows.get(module).unwrap_or(last);
    let (mut faults, mut graph) = (Vec::new(), Graph::new());
    for (path, text) in sources {
        let (module, file) = (module_of(path), path.display());
        if module == "bin" {
            let shares = text.contains("mydata_relay::");
            faults.extend(shares.then(|| format!("{file} shares code with the relay")));
            continue;
        }
        if *path == Path::new(module).join("mod.rs") && !rows.contains_key(module) {
            faults.push(format!("{module}/ is not in the table"));
        }
        for other in imports(path, text).into_iter().filter(|other| other != module) {
            if row(&other) < row(module) {
                faults.push(format!("{file} imports {other}, above it"));
            }
            graph.entry(module).or_default().insert(other);
        }
    }
    [faults, cycles(&graph)].concat()
}

fn cycles(graph: &Graph) -> Vec<String> {
    let mut faults = Vec::new();
    for (module, direct) in graph {
        let (mut reached, mut open) = (BTreeSet::new(), Vec::from_iter(direct));
        while let Some(next) = open.pop() {
            if reached.insert(next.as_str()) {
                open.extend(graph.get(next.as_str()).into_iter().flatten());
            }
        }
        faults.extend(reached.contains(module).then(|| format!("{module} is in a cycle")));
    }
    faults
}

/// Each listed module's row, from the top.
fn rows() -> BTreeMap<String, usize> {
    let page = fs::read_to_string(format!("{ROOT}/docs/develop/architecture.md")).unwrap();
    let table = page.lines().skip_while(|line| !line.starts_with("| In `src/`")).skip(2);
    let mut rows = BTreeMap::new();
    for (row, line) in table.map_while(|line| line.split('|').nth(1)).enumerate() {
        for name in line.split('`').skip(1).step_by(2) {
            assert!(Path::new(ROOT).join("src").join(name).exists(), "there is no src/{name}");
            rows.insert(module_of(Path::new(name)).to_owned(), row);
        }
    }
    rows
}

/// The top-level modules that a file names, outside its comments and its unit tests.
fn imports(path: &Path, text: &str) -> Vec<String> {
    let depth = path.iter().count() - usize::from(path.ends_with("mod.rs"));
    names_after("crate::", &code_of(text).replace(&"super::".repeat(depth), "crate::"))
}

fn code_of(text: &str) -> String {
    let lines = text.lines().take_while(|line| *line != "mod tests {");
    lines.filter(|line| !line.trim_start().starts_with("//")).collect()
}

/// The first segment of each path that follows `prefix`.
fn names_after(prefix: &str, code: &str) -> Vec<String> {
    let mut names = Vec::new();
    for rest in code.split(prefix).skip(1) {
        let (mut starts, mut nesting) = (vec![0], 0);
        for (at, sign) in rest.char_indices() {
            nesting += i32::from(sign == '{') - i32::from(sign == '}');
            match (nesting, sign) {
                (..=0, _) => break,
                (1, '{' | ',') => starts.push(at + 1),
                _ => {}
            }
        }
        let is_in_name = |sign: &char| sign.is_alphanumeric() || *sign == '_';
        let name = |at: usize| rest[at..].trim_start().chars().take_while(is_in_name).collect();
        names.extend(starts.into_iter().map(name).filter(|name: &String| !name.is_empty()));
    }
    names
}

fn module_of(path: &Path) -> &str {
    Path::new(path.iter().next().unwrap()).file_stem().unwrap().to_str().unwrap()
}

fn sources() -> Sources {
    sources_in(&Path::new(ROOT).join("src"))
}

/// Skips the files of unit tests and fuzz targets, which may import any module.
fn sources_in(src: &Path) -> Sources {
    let (mut sources, mut open) = (Sources::new(), vec![src.to_owned()]);
    while let Some(path) = open.pop() {
        if path.file_stem().is_some_and(|stem| stem == "tests" || stem == "fuzz") {
            continue;
        }
        if path.is_dir() {
            open.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|kind| kind == "rs" || kind == "html") {
            let text = fs::read_to_string(&path).unwrap();
            sources.insert(path.strip_prefix(src).unwrap().to_owned(), text);
        }
    }
    sources
}
