//! Finds a regime's policy files: the ones built into the binary, and an operator's own.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;

use crate::files;

/// The named files of a regime's folder in `policies/`, as [`Policies::load`] takes them.
macro_rules! built_in {
    ($regime:literal: $($name:literal),* $(,)?) => {
        &[$((
            $name,
            include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/policies/", $regime, "/", $name)),
        )),*]
    };
}
pub(crate) use built_in;

/// Policy files by their path inside the regime's folder, such as `apis/bank.toml`.
pub struct Policies(BTreeMap<String, Source>);

struct Source {
    /// What an error calls the file.
    origin: String,
    text: String,
}

impl Policies {
    /// Files under `dir/REGIME` replace the built-in ones of the same name, and `apis/` may add more.
    pub fn load(regime: &str, built_in: &[(&str, &str)], dir: Option<&Path>) -> Result<Self> {
        let mut sources = BTreeMap::new();
        for &(name, text) in built_in {
            let origin = format!("built-in policies/{regime}/{name}");
            sources.insert(name.to_owned(), Source { origin, text: text.to_owned() });
        }
        if let Some(root) = dir.map(|dir| dir.join(regime)) {
            for name in toml_files(&root).context("`policies_dir`")? {
                let path = root.join(&name);
                let origin = path.display().to_string();
                ensure!(
                    sources.contains_key(&name) || name.starts_with("apis/"),
                    "{origin} is not a policy file that the relay knows; APIs belong in apis/"
                );
                sources.insert(name, Source { origin, text: files::read_text(&path)? });
            }
        }
        Ok(Self(sources))
    }

    pub fn file<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        self.0.get(name).with_context(|| format!("no policy file {name}"))?.parse()
    }

    /// Every file whose path starts with `folder`, each with what an error should call it.
    pub fn folder<T: DeserializeOwned>(&self, folder: &str) -> Result<Vec<(&str, T)>> {
        let inside = self.0.iter().filter(|(name, _)| name.starts_with(folder));
        inside.map(|(_, source)| Ok((source.origin.as_str(), source.parse()?))).collect()
    }
}

impl Source {
    fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        files::parse_toml(&self.text).with_context(|| self.origin.clone())
    }
}

fn toml_files(root: &Path) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for folder in ["", "apis/"] {
        let dir = root.join(folder);
        if !folder.is_empty() && !dir.exists() {
            continue;
        }
        for entry in dir.read_dir().with_context(|| format!("cannot read {}", dir.display()))? {
            let path = entry?.path();
            let name = path.file_name().unwrap_or_default().display().to_string();
            let lower = name.to_ascii_lowercase();
            ensure!(
                lower.strip_suffix(".toml.txt").is_none(),
                "{} would not be read; drop the .txt that an editor added",
                path.display()
            );
            // macOS and editors leave hidden files beside the real ones.
            if lower.strip_suffix(".toml").is_some() && !name.starts_with('.') {
                names.push(format!("{folder}{name}"));
            }
        }
    }
    Ok(names)
}
