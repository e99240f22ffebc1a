//! An institution's `serial_num`: a Subject serialNumber, up to three certificate fingerprints, or
//! both. The entries are stored as one string, joined by commas.

use anyhow::{Result, ensure};

use crate::bounds;
use crate::ids::{FINGERPRINT, bare_serial};

/// Joins entries that were given as a list.
pub fn join(entries: &[impl AsRef<str>]) -> Result<String> {
    let entries: Vec<_> = entries.iter().map(|entry| entry.as_ref().trim()).collect();
    let joined = entries.join(",");
    // A sole entry may itself be a joined string.
    if entries.len() > 1 {
        check_list(&entries)?;
    }
    Ok(joined)
}

/// Each entry in the form in which it is compared with a certificate.
pub fn entries(serial_num: &str) -> Result<Vec<String>> {
    // A serial number that was copied from a certificate viewer with a space would match no
    // certificate.
    ensure!(
        !serial_num.is_empty() && serial_num.trim() == serial_num,
        "`serial_num` is empty, or has spaces around it"
    );
    let parts: Vec<_> = serial_num.split(',').map(str::trim).collect();
    let is_number = |part: &&str| part.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-');
    // A serialNumber is free text, so a comma may be part of it.
    if has_fingerprints(serial_num) || parts.iter().all(is_number) {
        check_list(&parts)
    } else {
        Ok(vec![bare_serial(serial_num).into_owned()])
    }
}

/// Whether any entry was meant as a fingerprint.
pub fn has_fingerprints(serial_num: &str) -> bool {
    let is_listed_digest = |part: &str| serial_num.contains(',') && is_digest(part.trim());
    serial_num.split(',').any(|part| names_a_hash(part) || is_listed_digest(part))
}

fn check_list(parts: &[&str]) -> Result<Vec<String>> {
    let (mut serials, mut fingerprints) = (Vec::new(), Vec::new());
    for (part, position) in parts.iter().zip(1..) {
        ensure!(!part.is_empty(), "entry {position} of `serial_num` is empty");
        let digits = part.to_ascii_lowercase();
        if names_a_hash(part) || (parts.len() > 1 && is_digest(&digits)) {
            ensure!(
                digits.strip_prefix(FINGERPRINT).is_some_and(is_digest),
                "entry {position} of `serial_num` is not a fingerprint: write `{FINGERPRINT}` and \
                 64 hexadecimal digits, and put a comma between entries"
            );
            fingerprints.push(bare_serial(&digits).into_owned());
        } else {
            serials.push(bare_serial(part).into_owned());
        }
    }
    ensure!(
        serials.len() <= 1,
        "`serial_num` has {} serialNumbers, but only one is allowed",
        serials.len()
    );
    ensure!(
        fingerprints.len() <= bounds::FINGERPRINTS,
        "`serial_num` has {} fingerprints, but at most {} are allowed",
        fingerprints.len(),
        bounds::FINGERPRINTS
    );
    Ok([serials, fingerprints].concat())
}

/// Whether the entry was meant as a fingerprint, even if it is misspelt.
fn names_a_hash(entry: &str) -> bool {
    let entry = entry.to_ascii_lowercase();
    let marks = ["sha256:", "sha-256:", "sha256=", "sha1:", "sha-1:", "sha512:", "fingerprint="];
    marks.iter().any(|mark| entry.contains(mark))
}

fn is_digest(text: &str) -> bool {
    let digits = text.replace(':', "");
    digits.len() == 64 && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `A` to `D` stand for fingerprints, and `X` for 64 digits without a prefix.
    fn spelt(text: &str) -> String {
        let spell = |letter: char| match letter {
            'A'..='D' => format!("sha256:{}", letter.to_ascii_lowercase().to_string().repeat(64)),
            'X' => "e".repeat(64),
            other => other.to_string(),
        };
        text.chars().map(spell).collect()
    }

    #[test]
    fn a_serial_number_and_three_fingerprints_are_read_in_any_order() {
        for (given, read) in [
            ("123-45-67890", "1234567890"),
            ("A", "A"),
            ("A, 123-45-67890 ,B,C", "1234567890|A|B|C"),
            ("reg. 12, seoul", "reg. 12, seoul"),
            ("X", "X"),
        ] {
            assert_eq!(entries(&spelt(given)).unwrap().join("|"), spelt(read), "{given}");
        }
        let printed = format!("SHA256:{}", ["AA"; 32].join(":"));
        assert_eq!(entries(&printed).unwrap(), [spelt("A")]);
    }

    #[test]
    fn an_entry_that_could_match_nothing_is_an_error() {
        for (given, error) in [
            ("A,B,C,D", "has 4 fingerprints"),
            ("1,2", "has 2 serialNumbers"),
            ("one,A,two", "has 2 serialNumbers"),
            ("A,", "entry 2 of `serial_num` is empty"),
            ("A,X", "entry 2 of `serial_num` is not a fingerprint"),
            ("X,X", "entry 1 of `serial_num` is not a fingerprint"),
            ("1,X", "entry 2 of `serial_num` is not a fingerprint"),
            ("A B", "entry 1 of `serial_num` is not a fingerprint"),
            ("1;A", "entry 1 of `serial_num` is not a fingerprint"),
            ("A0", "is not a fingerprint"),
            ("sha256:12", "is not a fingerprint"),
            ("sha1:X", "is not a fingerprint"),
            ("", "is empty"),
        ] {
            let said = entries(&spelt(given)).unwrap_err().to_string();
            assert!(said.contains(error), "{given}: {said}");
        }
        assert!(join(&["one", "two"]).is_err());
    }
}
