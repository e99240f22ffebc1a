//! X.509 certificates, their paths, and the relay's own joint certificates.

pub mod certificate;
pub mod own_key;
pub mod path;
