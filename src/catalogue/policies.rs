//! Finds a regime's policy files: the files built into the binary, and the operator's own files.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;

use super::overlay;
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

/// At least one of `built_in` and `own` is present.
struct Source {
    name: String,
    /// The file's name in error messages.
    origin: String,
    built_in: Option<&'static str>,
    own: Option<String>,
}

impl Policies {
    /// A file under `dir/REGIME` overrides the built-in file of the same name. `apis/` may add files.
    pub fn load(
        regime: &str,
        built_in: &[(&str, &'static str)],
        dir: Option<&Path>,
    ) -> Result<Self> {
        let mut sources = BTreeMap::new();
        for &(name, text) in built_in {
            let origin = format!("built-in policies/{regime}/{name}");
            let source = Source { name: name.to_owned(), origin, built_in: Some(text), own: None };
            sources.insert(name.to_owned(), source);
        }
        if let Some(root) = dir.map(|dir| dir.join(regime)) {
            for name in toml_files(&root).context("`policies_dir`")? {
                let path = root.join(&name);
                let origin = path.display().to_string();
                let built_in = sources.get(&name).and_then(|source: &Source| source.built_in);
                ensure!(
                    built_in.is_some() || name.starts_with("apis/"),
                    "{origin} is not a policy file that the relay knows; APIs belong in apis/"
                );
                let own = Some(files::read_text(&path)?);
                sources.insert(name.clone(), Source { name, origin, built_in, own });
            }
        }
        Ok(Self(sources))
    }

    pub fn file<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        self.0.get(name).with_context(|| format!("no policy file {name}"))?.parse()
    }

    /// The built-in file, ignoring any override by the operator.
    pub fn built_in<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let text = self.0.get(name).and_then(|source| source.built_in);
        files::parse_toml(text.with_context(|| format!("no built-in policy file {name}"))?)
    }

    /// Every file whose path starts with `folder`, each with its name for error messages.
    pub fn folder<T: DeserializeOwned>(&self, folder: &str) -> Result<Vec<(&str, T)>> {
        let inside = self.0.iter().filter(|(name, _)| name.starts_with(folder));
        inside.map(|(_, source)| Ok((source.origin.as_str(), source.parse()?))).collect()
    }

    /// Each of the operator's files, with one line for each change that the file makes.
    pub fn overrides(&self) -> impl Iterator<Item = (&str, Vec<String>)> {
        self.0.values().filter(|source| source.own.is_some()).map(|source| {
            // An error here can only come from a file that this configuration never reads.
            let changes = source.changes().unwrap_or_else(|error| {
                vec![format!("is not used, and cannot be read: {}", error.root_cause())]
            });
            (source.origin.as_str(), changes)
        })
    }
}

impl Source {
    fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let parse = || {
            let text = self.own.as_deref().or(self.built_in).unwrap_or_default();
            let mut table = files::toml_table(text)?;
            if let (Some(_), Some(built_in)) = (&self.own, self.built_in) {
                let built_in = files::toml_table(built_in)?.into_inner();
                overlay::fill(&self.name, table.get_mut(), built_in);
            }
            files::from_toml(table, text)
        };
        parse().with_context(|| self.origin.clone())
    }

    fn changes(&self) -> Result<Vec<String>> {
        let Some(built_in) = self.built_in else { return Ok(vec!["is a new file".to_owned()]) };
        let changes = overlay::differences(&self.parse()?, &files::parse_toml(built_in)?);
        Ok(if changes.is_empty() { vec!["changes nothing".to_owned()] } else { changes })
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
            // macOS and editors create hidden files next to the real files.
            if lower.strip_suffix(".toml").is_some() && !name.starts_with('.') {
                names.push(format!("{folder}{name}"));
            }
        }
    }
    Ok(names)
}
