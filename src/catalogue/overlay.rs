//! Merges an operator's policy file with the built-in file of the same name.
//!
//! A key that is missing from the operator's file comes from the built-in file, so a new key never
//! blocks an upgrade. The two tables below list the exceptions, where omitting a key already had a
//! meaning in a released version. In a pattern, `*` matches any one step.

use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

/// Tables whose keys the operator chooses. If the operator's file has such a table, no built-in
/// keys are added to the table.
const TAKEN_WHOLE: [(&str, &str); 4] = [
    // The only codes that a provider may answer with.
    ("codes.toml", "errors"),
    // Each member has either a position or a tag, never both.
    ("signatures.toml", "formats.person_info.*"),
    // The keys are the member names in the request to the CA.
    ("signatures.toml", "formats.simple_ca.request"),
    // An API without `when` is chosen by its path alone.
    ("wire.toml", "apis.*"),
];

/// Optional keys. If the operator's file omits such a key, the built-in value is not added.
const STAYS_ABSENT: [(&str, &str); 6] = [
    ("apis/", "api"),
    ("apis/", "industry"),
    ("apis/", "industry.opt_ins"),
    ("apis/", "industry.special_only"),
    ("apis/", "opt_ins"),
    ("apis/", "provisional_versions"),
];

/// Adds the built-in keys that are missing from `own`. Arrays are never merged.
pub fn fill<'a>(file: &str, own: &mut DeTable<'a>, built_in: DeTable<'a>) {
    fill_at(file, &[], own, built_in);
}

fn fill_at<'a>(file: &str, parent: &[&str], own: &mut DeTable<'a>, built_in: DeTable<'a>) {
    for (key, value) in built_in {
        let name = key.get_ref().to_string();
        let path = [parent, &[&name]].concat();
        let Some(given) = own.get_mut(&key) else {
            if !is_listed(&STAYS_ABSENT, file, &path) {
                own.insert(key, value);
            }
            continue;
        };
        if let (DeValue::Table(given), DeValue::Table(value)) =
            (given.get_mut(), value.into_inner())
            && !is_listed(&TAKEN_WHOLE, file, &path)
        {
            fill_at(file, &path, given, value);
        }
    }
}

fn is_listed(patterns: &[(&str, &str)], file: &str, path: &[&str]) -> bool {
    patterns.iter().any(|(prefix, pattern)| {
        file.starts_with(prefix)
            && pattern.split('.').count() == path.len()
            && pattern.split('.').zip(path).all(|(wanted, step)| wanted == "*" || wanted == *step)
    })
}

/// A line for each key in which `used` differs from `built_in`.
pub fn differences(used: &Table, built_in: &Table) -> Vec<String> {
    let mut lines = Vec::new();
    compare_tables("", used, built_in, &mut lines);
    lines
}

fn compare_tables(parent: &str, used: &Table, built_in: &Table, lines: &mut Vec<String>) {
    let path = |key: &str| format!("{parent}{}", key.escape_debug());
    for (key, value) in used {
        match built_in.get(key) {
            Some(other) => compare(&path(key), value, other, lines),
            None => lines.push(format!("adds `{}`", path(key))),
        }
    }
    for key in built_in.keys().filter(|key| !used.contains_key(*key)) {
        lines.push(format!("removes `{}`", path(key)));
    }
}

fn compare(path: &str, used: &Value, built_in: &Value, lines: &mut Vec<String>) {
    if used == built_in {
        return;
    }
    let Some((used_table, built_in_table)) = as_table(used).zip(as_table(built_in)) else {
        lines.push(format!("changes `{path}` from {built_in} to {used}"));
        return;
    };
    if used_table == built_in_table {
        lines.push(format!("changes the order of `{path}`"));
    }
    compare_tables(&format!("{path}."), &used_table, &built_in_table, lines);
}

/// Returns a table unchanged. Converts an array of tables to a table keyed by each row's `id` or
/// `name`.
fn as_table(value: &Value) -> Option<Table> {
    let Value::Array(rows) = value else { return value.as_table().cloned() };
    let mut table = Table::new();
    for row in rows {
        let mut key = row.get("id").or(row.get("name"))?.as_str()?.to_owned();
        // An API or a field may have a row for each version.
        while table.contains_key(&key) {
            key.push('+');
        }
        table.insert(key, row.clone());
    }
    Some(table)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(file: &str, own: &str, built_in: &str) -> Table {
        let mut own = DeTable::parse(own).unwrap();
        fill(file, own.get_mut(), DeTable::parse(built_in).unwrap().into_inner());
        crate::files::from_toml(own, "").unwrap()
    }

    #[test]
    fn a_new_key_is_filled_in_at_any_depth_and_a_meaningful_absence_stays() {
        for (file, own, built_in, expected) in [
            (
                "wire.toml",
                "names.a = 'x'",
                "names = { a = 'a', b = 'b' }",
                "names = { a = 'x', b = 'b' }",
            ),
            ("wire.toml", "", "limits.days = 5", "limits.days = 5"),
            (
                "wire.toml",
                "apis.a.path = '/x'",
                "apis.a.when.b = '1'\napis.b.path = '/b'",
                "apis.a.path = '/x'\napis.b.path = '/b'",
            ),
            ("codes.toml", "errors.1 = 'a'", "errors.2 = 'b'", "errors.1 = 'a'"),
            ("codes.toml", "", "errors.2 = 'b'", "errors.2 = 'b'"),
            (
                "signatures.toml",
                "formats.person_info.ci.tag = 1",
                "formats.person_info.ci.position = 2",
                "formats.person_info.ci.tag = 1",
            ),
            (
                "apis/a.toml",
                "industry.name = 'a'",
                "api = [{}]\nindustry = { special_only = true, new = 1 }",
                "industry = { name = 'a', new = 1 }",
            ),
        ] {
            assert_eq!(filled(file, own, built_in), expected.parse().unwrap(), "{own}");
        }
    }

    #[test]
    fn differences_name_rows_by_their_ids() {
        let used = "a = 1\napi = [{ id = 'x', path = '/new' }, { id = 'z' }]\nb = [{ id = '2' }, { id = '1' }]";
        let built_in = "a = 1\napi = [{ id = 'y' }, { id = 'x', path = '/old' }]\nb = [{ id = '1' }, { id = '2' }]";
        assert_eq!(
            differences(&used.parse().unwrap(), &built_in.parse().unwrap()),
            [
                "changes `api.x.path` from \"/old\" to \"/new\"",
                "adds `api.z`",
                "removes `api.y`",
                "changes the order of `b`"
            ]
        );
    }
}
