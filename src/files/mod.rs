//! Reads the files that operators give the relay, in the encodings and formats that common tools
//! produce (docs/reference/files.md).

pub mod atomic;
pub mod charset;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::DeTable;

use crate::bounds;
use crate::ids::Secret;

pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(bounds::FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= bounds::FILE_BYTES,
        "{} is larger than {} bytes",
        path.display(),
        bounds::FILE_BYTES
    );
    Ok(bytes)
}

/// Reads text in any encoding that [`charset::decode`] accepts, and converts line endings to LF.
pub fn read_text(path: &Path) -> Result<String> {
    let text = charset::decode(&read_bytes(path)?)
        .map_err(|problem| anyhow!("{} {problem}; save it as UTF-8", path.display()))?;
    // Concatenated files keep their byte-order marks, and DOS tools end a file with Ctrl-Z.
    let text = text.trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n");
    Ok(text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n"))
}

/// Reads a password or key, and removes the surrounding white space that editors add.
pub fn read_secret(path: &Path) -> Result<Secret> {
    let text = Secret::new(read_text(path)?);
    let secret = text.expose().trim_matches(|c: char| c.is_whitespace() || c == '\u{200b}');
    ensure!(!secret.is_empty(), "{} is empty", path.display());
    ensure!(
        !secret.contains('\n'),
        "{} has several lines; the file must contain only the secret",
        path.display()
    );
    Ok(Secret::new(secret.to_owned()))
}

pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse_toml(&read_text(path)?).with_context(|| path.display().to_string())
}

/// Parses TOML. An error gives the line number and key, but not the line's text, which may contain
/// a secret.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T> {
    from_toml(toml_table(text)?, text)
}

/// The first step of [`parse_toml`]: parses a table that keeps each key's position in `text`.
pub fn toml_table(text: &str) -> Result<Spanned<DeTable<'_>>> {
    DeTable::parse(text).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        anyhow!("{}{}", explain(&error, text), look_alike(text, at).unwrap_or_default())
    })
}

/// The second step of [`parse_toml`]: deserialises the table.
pub fn from_toml<T: DeserializeOwned>(table: Spanned<DeTable>, text: &str) -> Result<T> {
    serde_path_to_error::deserialize(toml::Deserializer::from(table))
        .map_err(|error| anyhow!("{}, at `{}`", explain(error.inner(), text), error.path()))
}

fn explain(error: &toml::de::Error, text: &str) -> String {
    let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
    format!("line {}: {}", before.matches('\n').count() + 1, error.message().trim_end())
}

/// Looks in the faulty line for a character that word processors put in place of a space or a
/// quote.
fn look_alike(text: &str, at: usize) -> Option<String> {
    let start = text.get(..at)?.rfind('\n').map_or(0, |end| end + 1);
    let is_one = |c: &char| !c.is_ascii() && c.is_whitespace() || "\u{200b}‘’“”＝".contains(*c);
    let found = u32::from(text[start..].lines().next()?.chars().find(is_one)?);
    Some(format!(
        "; the line contains U+{found:04X}, which is not ASCII; retype or delete that \
     character"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_toml_error_names_the_line_without_quoting_it() {
        let error = parse_toml::<toml::Table>("a = 1\nsecret = hunter2\n").unwrap_err().to_string();
        assert!(error.starts_with("line 2: ") && !error.contains("hunter2"), "{error}");
    }
}
