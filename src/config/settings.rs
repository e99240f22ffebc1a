//! The configuration as a flat list of keys. The list is used to find what a reload changes, and to
//! find every file that the configuration names.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::values::locate;

/// The keys and tables that a reload applies. Every other key needs a restart, so a reload never
/// silently ignores a key that is missing from this list.
const LIVE: &[&str] = &[
    "admin.console",
    "dmz",
    "id_tokens",
    "identity_agency",
    "limits",
    "log.level",
    "pages.cert_file",
    "pages.key_file",
    "pages.password_file",
    "pages.public_url",
    "partner.accept_server_certificates",
    "partner.cert_file",
    "partner.client_ca_files",
    "partner.crl_files",
    "partner.key_file",
    "partner.password_file",
    "policies_dir",
    "portal",
    "providers",
    "registry_file",
    "signatures",
    "tokens.access_lifetime",
    "tokens.code_lifetime",
    "tokens.refresh_grace",
    "tokens.refresh_lifetime",
];

/// The configured values, by dotted key. A list is one value. Defaults are not included.
#[derive(Default)]
pub struct Settings {
    values: BTreeMap<String, Value>,
    files: Vec<(String, PathBuf)>,
}

impl Settings {
    /// Call this inside `with_paths_from`, which resolves relative paths as for
    /// [`super::FilePath`].
    pub(super) fn of(document: Value) -> Self {
        let mut settings = Self::default();
        settings.add("", document);
        settings
    }

    /// The keys that `newer` adds, removes or changes.
    pub fn changes<'a>(&'a self, newer: &'a Self) -> Vec<&'a str> {
        let keys: BTreeSet<_> = self.values.keys().chain(newer.values.keys()).collect();
        let differs = |key: &&String| self.values.get(*key) != newer.values.get(*key);
        keys.into_iter().filter(differs).map(String::as_str).collect()
    }

    pub fn is_live(key: &str) -> bool {
        let is_whole = |rest: &str| rest.is_empty() || rest.starts_with('.');
        LIVE.iter().any(|live| key.strip_prefix(live).is_some_and(is_whole))
    }

    /// Every file that is named by a key ending in `_file` or `_files`, together with the key.
    pub fn files(&self) -> &[(String, PathBuf)] {
        &self.files
    }

    /// If `key` is a `cert_file`, returns the `password_file` of the same table.
    pub fn password_file(&self, key: &str) -> Option<&Path> {
        let wanted = format!("{}password_file", key.strip_suffix("cert_file")?);
        self.files.iter().find(|(key, _)| *key == wanted).map(|(_, path)| &**path)
    }

    fn add(&mut self, key: &str, value: Value) {
        if let Value::Object(table) = value {
            for (name, value) in table {
                self.add(&if key.is_empty() { name } else { format!("{key}.{name}") }, value);
            }
            return;
        }
        if key.ends_with("_file") || key.ends_with("_files") {
            let paths = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
            let paths = paths.iter().filter_map(Value::as_str);
            self.files.extend(paths.map(|path| (key.to_owned(), locate(path))));
        }
        self.values.insert(key.to_owned(), value);
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_set().entries(self.values.keys()).finish()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_change_is_named_by_its_key_and_is_live_only_if_listed() {
        let old = Settings::of(json!({ "workers": 2, "log": { "level": "info" }, "a": [1] }));
        let new = Settings::of(json!({ "log": { "level": "warn", "format": "json" }, "a": [1] }));
        assert_eq!(old.changes(&new), ["log.format", "log.level", "workers"]);
        let keys = ["log.level", "providers.A.timeout", "log.format", "portal_x", "partner.listen"];
        assert_eq!(keys.map(Settings::is_live), [true, true, false, false, false]);
    }
}
