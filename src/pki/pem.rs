//! Finds the DER values in a file of certificates, keys or CRLs, whether PEM, base64 or binary.
//!
//! Every value is either read or refused, and never silently skipped. This matters for files that
//! were concatenated manually: two markers may share a line, or a byte-order mark may appear in the
//! middle.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use der::{AnyRef, Decode, Reader, SliceReader};
use zeroize::Zeroizing;

use crate::files::{self, charset};

const BEGIN: &str = "-----BEGIN ";
const DASHES: &str = "-----";
const SEQUENCE: u8 = 0x30;

pub struct Block {
    /// Such as `CERTIFICATE`. Empty for DER, or for base64 without markers.
    pub label: String,
    /// The header lines in which OpenSSL's older format describes a key's encryption.
    pub headers: String,
    pub der: Zeroizing<Vec<u8>>,
}

/// Every value in the file, in order.
pub fn blocks(path: &Path) -> Result<Vec<Block>> {
    let bytes = Zeroizing::new(files::read_bytes(path)?);
    // The text around the values may be in any encoding.
    let (encoding, unmarked) = charset::marked(&bytes).unwrap_or((encoding_rs::UTF_8, &bytes));
    let text = Zeroizing::new(encoding.decode_without_bom_handling(unmarked).0.into_owned());
    if text.contains(BEGIN) {
        return marked(&text).with_context(|| format!("{} is damaged PEM", path.display()));
    }
    Ok(bare(&from_base64(&text).unwrap_or(bytes)))
}

/// The values whose label ends in `label`, and the values without a label. Finding none is an
/// error.
pub fn read<T: From<Vec<u8>>>(path: &Path, label: &str, what: &str) -> Result<Vec<T>> {
    let is_wanted = |block: &Block| block.label.is_empty() || block.label.ends_with(label);
    let wanted = blocks(path)?.into_iter().filter(is_wanted);
    let found: Vec<T> = wanted.map(|block| block.der.to_vec().into()).collect();
    ensure!(!found.is_empty(), "{} holds no {what} in PEM or DER form", path.display());
    Ok(found)
}

fn marked(text: &str) -> Result<Vec<Block>> {
    let (mut blocks, mut rest) = (Vec::new(), text);
    while let Some((before, after)) = rest.split_once(BEGIN) {
        let start = text.len() - after.len();
        let line = || text[..start].matches('\n').count() + 1;
        let lead = before.rsplit(['\r', '\n']).next().unwrap_or_default().trim_matches(is_blank);
        rest = after;
        if lead.starts_with('#') {
            continue;
        }
        ensure!(lead.is_empty(), "line {} has text before its BEGIN", line());
        let (label, after) = after.split_once(DASHES).unwrap_or((after, ""));
        let Some((inside, after)) = after.split_once(&format!("-----END {label}{DASHES}")) else {
            bail!("the BEGIN in line {} has no END", line());
        };
        let (headers, digits): (Vec<_>, Vec<_>) =
            inside.split(['\r', '\n']).map(str::trim).partition(|line| line.contains(':'));
        let der = from_base64(&Zeroizing::new(digits.concat()));
        let der = der.with_context(|| format!("the block at line {} is not base64", line()))?;
        blocks.push(Block { label: label.to_owned(), headers: headers.join("\n"), der });
        rest = after;
    }
    Ok(blocks)
}

/// Splits consecutive DER values. Bytes that are not DER stay in one block, for the caller to
/// validate.
fn bare(mut bytes: &[u8]) -> Vec<Block> {
    let mut blocks = Vec::new();
    while bytes.first() == Some(&SEQUENCE) || !(blocks.is_empty() || bytes.trim_ascii().is_empty())
    {
        let measure = |mut reader: SliceReader| {
            AnyRef::decode(&mut reader).and_then(|_| usize::try_from(reader.position()))
        };
        let length = SliceReader::new(bytes).and_then(measure).unwrap_or(bytes.len());
        let der = bytes.split_off(..length).unwrap_or_default().to_vec().into();
        blocks.push(Block { label: String::new(), headers: String::new(), der });
    }
    blocks
}

fn from_base64(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    BASE64_STANDARD.decode(Zeroizing::new(text.replace(is_blank, ""))).ok().map(Zeroizing::new)
}

fn is_blank(c: char) -> bool {
    c.is_whitespace() || c == '\u{feff}'
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_passed_over_only_if_it_is_commented_out() {
        let one = "-----BEGIN A-----\nMAA=\n-----END A-----";
        let count = |text: &str| marked(text).map(|all| all.len()).map_err(|e| e.to_string());
        for between in ["", "\n", "\r", " ", "\r\n\u{feff}", "\nsubject=x\n  "] {
            assert_eq!(count(&[one, one].join(between)), Ok(2), "{between:?}");
        }
        assert_eq!(count(&format!("# {}\n{one}", one.replace('\n', "\n# "))), Ok(1));
        for (text, cause) in [
            (format!("{one}\nold{one}"), "line 4 has text before"),
            (format!("{one}\n{}", &one[..25]), "line 4 has no END"),
            (format!("{}\n{one}", &one[..22]), "line 1 is not base64"),
        ] {
            assert!(count(&text).unwrap_err().contains(cause), "{text}");
        }
    }
}
