//! CMS (RFC 5652): reading BER, verifying SignedData and opening EnvelopedData.

pub mod algorithm;
pub mod ber;
pub mod enveloped_data;
pub mod seed_cipher;
pub mod signed_data;
