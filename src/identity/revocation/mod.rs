//! Whether a joint certificate is revoked, by OCSP or by CRL.

pub mod crl;
pub mod crl_sources;
pub mod ldap;
pub mod ocsp;
pub mod ocsp_response;
