//! Certificates and private keys in files, the TLS settings built from them, and their expiry.

pub mod asn1_time;
pub mod expiry;
pub mod key_file;
pub mod pem;
pub mod tls;
