//! Every test that `docs/reference/conformance.md` names must exist.

use std::fs;

const STATUSES: [&str; 4] = ["standard", "provisional", "another party's", "not built"];

#[test]
fn every_duty_of_the_relay_names_a_test_that_exists() {
    let root = env!("CARGO_MANIFEST_DIR");
    let page = fs::read_to_string(format!("{root}/docs/reference/conformance.md")).unwrap();
    let rows = page.lines().filter(|line| line.starts_with("| ") && !line.starts_with("| Duty"));
    let mut named = 0;
    for row in rows {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        let [_, _, _, status, tests, _] = cells[..] else { panic!("not four cells: {row}") };
        assert!(STATUSES.contains(&status), "{row}");
        let tests: Vec<_> = tests.split('`').skip(1).step_by(2).collect();
        assert!(!tests.is_empty() || STATUSES[2..].contains(&status), "no test: {row}");
        for test in tests {
            let (topic, rest) = test.split_once("::").unwrap();
            let (file, name) = rest.split_once("::").unwrap_or((rest, ""));
            let folder = format!("{root}/tests/relay/{topic}");
            let modules = fs::read_to_string(format!("{folder}/mod.rs")).unwrap();
            assert!(modules.contains(&format!("\nmod {file};")), "no file {file}");
            let source = fs::read_to_string(format!("{folder}/{file}.rs")).unwrap();
            let wanted = if name.is_empty() { String::new() } else { format!("fn {name}()") };
            assert!(source.contains(&format!("#[test]\n{wanted}")), "no test {test}");
            named += 1;
        }
    }
    assert!(named > 50, "the tables were not read");
}
