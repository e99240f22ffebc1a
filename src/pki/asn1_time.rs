//! The times in certificates, CRLs, signatures and OCSP responses.

use jiff::Timestamp;

pub fn instant(time: der::DateTime) -> Timestamp {
    // 99991231235959Z means "no expiry", and is slightly later than jiff's maximum timestamp.
    Timestamp::try_from(time.to_system_time()).unwrap_or(Timestamp::MAX)
}
