//! Unpredictable values, from the cryptographic library's generator.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts rather than fail to give random bytes");
    bytes
}

/// 256 bits as URL-safe text.
pub fn text() -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes::<32>())
}
