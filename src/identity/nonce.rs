//! Base64 as signers write it, and the nonces that tie a signature to one request.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::refusal::signature::{Failure, Reason};

/// Decodes standard or URL-safe base64, with or without padding and line breaks.
pub fn decode_base64(text: &[u8]) -> Option<Vec<u8>> {
    let mut digits = Vec::with_capacity(text.len());
    for &digit in text {
        match digit {
            b'+' => digits.push(b'-'),
            b'/' => digits.push(b'_'),
            b'\r' | b'\n' => {}
            _ => digits.push(digit),
        }
    }
    let unpadded = digits.strip_suffix(b"==").or_else(|| digits.strip_suffix(b"="));
    URL_SAFE_NO_PAD.decode(unpadded.unwrap_or(&digits)).ok()
}

/// Checks a signed nonce against the request's nonce, and returns the value that may be used only
/// once.
///
/// The request carries base64 text. Some signers sign that text, and others sign the decoded bytes.
/// The result depends only on the signed value, so re-encoding the request's nonce cannot hide a
/// replay.
pub fn check(signed: &[u8], sent: &str) -> Result<Vec<u8>, Failure> {
    let canonical = |nonce: &[u8]| decode_base64(nonce).unwrap_or_else(|| nonce.to_vec());
    let (once, sent) = (canonical(signed), canonical(sent.as_bytes()));
    Reason::NonceMismatch.unless(
        !sent.is_empty() && (sent == once || sent == signed),
        "the signed nonce is not the request's",
    )?;
    Ok(once)
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES: &[u8] = b"\xfb\xff\xfe0123456789abc";
    const TEXT: &str = "-__-MDEyMzQ1Njc4OWFiYw";

    #[test]
    fn every_spelling_of_a_nonce_is_the_same_nonce() {
        let spellings = [TEXT, "-__-MDEyMzQ1Njc4OWFiYw==", "+//+MDEyMzQ1Njc4OWFiYw=="];
        for sent in spellings {
            for signed in spellings.map(str::as_bytes).into_iter().chain([BYTES]) {
                assert_eq!(check(signed, sent).unwrap(), BYTES);
            }
        }
    }

    #[test]
    fn a_nonce_that_is_not_base64_is_compared_as_text() {
        assert_eq!(check(b"nonce.1", "nonce.1").unwrap(), b"nonce.1");
        assert!(check(b"nonce.1", "nonce.2").is_err());
    }

    #[test]
    fn a_part_of_a_nonce_or_a_near_miss_is_refused() {
        for sent in [&TEXT[..20], &TEXT[4..], "-__-MDEyMzQ1Njc4OWFiYx", "", "=="] {
            assert!(check(TEXT.as_bytes(), sent).is_err(), "{sent}");
            assert!(check(BYTES, sent).is_err(), "{sent}");
        }
        assert!(check(b"", "").is_err());
    }
}
