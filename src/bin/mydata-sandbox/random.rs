//! Values that must not be guessed or repeated.

use anyhow::Result;

/// `bytes` random bytes, as twice as many hexadecimal digits.
pub fn hex(bytes: usize) -> Result<String> {
    let mut value = vec![0; bytes];
    openssl::rand::rand_bytes(&mut value)?;
    Ok(hex::encode(value))
}

/// An `X-Api-Tx-Id`: a UUID of version 7.
pub fn tx_id() -> Result<String> {
    let (time, rest) = (format!("{:012x}", jiff::Timestamp::now().as_millisecond()), hex(9)?);
    Ok(format!("{}-{}-7{}-8{}-{}", &time[..8], &time[8..], &rest[..3], &rest[3..6], &rest[6..]))
}

/// An `x-api-tran-id` (첨부14). `role` is `M` for a recipient and `S` for a provider.
pub fn tran_id(org_code: &str, role: char) -> Result<String> {
    Ok(format!("{org_code}{role}{}", hex(7)?.to_uppercase()))
}
