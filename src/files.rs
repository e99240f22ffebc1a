//! Reads the files that operators hand the relay, as people really save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use encoding_rs::{EUC_KR, Encoding, UTF_8};
use rustls::pki_types::pem::PemObject;
use serde::de::DeserializeOwned;

use crate::bounds;
use crate::names::Secret;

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

/// Reads text in UTF-8, in UTF-16 with a byte-order mark, or in CP949.
pub fn read_text(path: &Path) -> Result<String> {
    decode(&read_bytes(path)?)
        .ok_or_else(|| anyhow!("{} is not UTF-8, UTF-16 or CP949 text", path.display()))
}

/// Reads a password or key, without the white space that editors put around it.
pub fn read_secret(path: &Path) -> Result<Secret> {
    let text = Secret::new(read_text(path)?);
    let secret = text.expose().trim();
    ensure!(!secret.is_empty(), "{} is empty", path.display());
    Ok(Secret::new(secret.to_owned()))
}

pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse_toml(&read_text(path)?).with_context(|| path.display().to_string())
}

/// Parses TOML. An error gives the line and key, but not the line's text, which may be a secret.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T> {
    let explain = |error: &toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        format!("line {}: {}", before.matches('\n').count() + 1, error.message().trim_end())
    };
    let document = toml::Deserializer::parse(text).map_err(|error| anyhow!(explain(&error)))?;
    serde_path_to_error::deserialize(document)
        .map_err(|error| anyhow!("{}, at `{}`", explain(error.inner()), error.path()))
}

/// Reads every certificate, key or CRL of type `T` from a PEM file, or the one in a DER file.
pub fn read_pem_or_der<T: PemObject>(
    path: &Path,
    what: &str,
    from_der: impl FnOnce(Vec<u8>) -> Option<T>,
) -> Result<Vec<T>> {
    const DER_SEQUENCE: u8 = 0x30;

    let bytes = read_bytes(path)?;
    let found = match decode(&bytes).filter(|text| text.contains("-----BEGIN ")) {
        Some(text) => {
            let lines: Vec<&str> = text.lines().map(str::trim).collect();
            T::pem_slice_iter(lines.join("\n").as_bytes())
                .collect::<Result<Vec<T>, _>>()
                .with_context(|| format!("{} is damaged PEM", path.display()))?
        }
        None if bytes.first() == Some(&DER_SEQUENCE) => from_der(bytes).into_iter().collect(),
        None => Vec::new(),
    };
    ensure!(!found.is_empty(), "{} holds no {what} in PEM or DER form", path.display());
    Ok(found)
}

fn decode(bytes: &[u8]) -> Option<String> {
    let strictly = |encoding: &'static Encoding, bytes| {
        encoding.decode_without_bom_handling_and_without_replacement(bytes).map(String::from)
    };
    let text = match Encoding::for_bom(bytes) {
        Some((encoding, mark)) => strictly(encoding, &bytes[mark..]),
        // encoding_rs's EUC-KR is the WHATWG one, which is CP949.
        None => strictly(UTF_8, bytes).or_else(|| strictly(EUC_KR, bytes)),
    };
    text.filter(|text| !text.contains('\0'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_reads_the_same_in_every_encoding_that_korean_windows_saves() {
        let text = "name = \"똠방은행\"";
        let utf16: Vec<u8> =
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in
            [text.as_bytes(), format!("\u{feff}{text}").as_bytes(), &utf16, &EUC_KR.encode(text).0]
        {
            assert_eq!(decode(bytes).as_deref(), Some(text));
        }
        assert_eq!(decode(b"n\0a\0m\0e\0"), None);
    }

    #[test]
    fn a_toml_error_names_the_line_without_quoting_it() {
        let error = parse_toml::<toml::Table>("a = 1\nsecret = hunter2\n").unwrap_err().to_string();
        assert!(error.starts_with("line 2: ") && !error.contains("hunter2"), "{error}");
    }
}
