//! The expiry times of the certificates that the configuration names.

use std::path::{Path, PathBuf};

use der::Decode;
use jiff::Timestamp;
use openssl::x509::X509;
use serde::{Deserialize, Serialize};
use x509_cert::Certificate;

use super::{asn1_time, tls};
use crate::config::{ClientTlsConfig, Config, FilePath};

/// The earliest expiry in one file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Expiry {
    pub role: Role,
    /// The first setting that names the file.
    pub key: String,
    pub file: PathBuf,
    /// The common name of a certificate, or of a CRL's issuer.
    pub name: String,
    pub at: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// The relay presents this certificate to other parties.
    Own,
    /// The relay uses this certificate to verify other parties.
    Trusted,
    Crl,
}

/// A certificate file, and the first setting that names the file in this role.
pub struct Named<'a> {
    pub role: Role,
    pub key: String,
    pub file: &'a Path,
}

#[derive(Default)]
struct Listing<'a>(Vec<Named<'a>>);

/// Called when a `Setup` is loaded. So the result describes the certificates in use, even if the
/// files change later.
///
/// An unreadable file is omitted. The component that uses the file fails to load, and reports why.
pub fn of_certificates(config: &Config) -> Vec<Expiry> {
    let first_end = |Named { role, key, file }: Named| {
        let (at, name) = tls::certificates(file, config.settings.password_file(&key))
            .ok()?
            .iter()
            .filter_map(|der| end(der))
            .min()?;
        Some(Expiry { role, key, file: file.to_owned(), name, at })
    };
    certificate_files(config).into_iter().filter_map(first_end).collect()
}

pub fn certificate_files(config: &Config) -> Vec<Named<'_>> {
    let mut all = Listing::default();
    all.add(Role::Own, "partner.cert_file", [&config.partner.cert_file]);
    all.add(Role::Trusted, "partner.client_ca_files", &config.partner.client_ca_files);
    all.add(Role::Own, "pages.cert_file", [&config.pages.cert_file]);
    if let Some(console) = &config.admin.console {
        all.add(Role::Own, "admin.console.cert_file", [&console.cert_file]);
        all.add(Role::Trusted, "admin.console.client_ca_files", &console.client_ca_files);
    }
    all.add_link("portal", config.portal.as_ref().and_then(|portal| portal.tls.as_ref()));
    all.add_link("identity_agency", config.identity_agency.as_ref().and_then(|it| it.tls.as_ref()));
    all.add_link("postgres", config.postgres.as_ref().and_then(|it| it.tls.as_ref()));
    for (code, provider) in &config.providers {
        all.add_link(&format!("providers.{code}"), provider.tls.as_ref());
    }
    for (code, ca) in &config.signatures.joint_cas {
        let table = format!("signatures.joint_cas.{code}");
        all.add(Role::Own, &format!("{table}.signing_key"), &ca.signing_key.cert_file);
        all.add(Role::Own, &format!("{table}.encryption_key"), &ca.encryption_key.cert_file);
        for (key, files) in [
            ("root_files", &ca.root_files),
            ("intermediate_files", &ca.intermediate_files),
            ("ocsp.responder_files", &ca.ocsp.responder_files),
            ("ucpid.signer_files", &ca.ucpid.signer_files),
        ] {
            all.add(Role::Trusted, &format!("{table}.{key}"), files);
        }
        all.add_link(&table, ca.tls.as_ref());
    }
    for (code, ca) in &config.signatures.simple_cas {
        all.add_link(&format!("signatures.simple_cas.{code}"), ca.tls.as_ref());
    }
    all.0
}

impl Role {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Own => "own",
            Self::Trusted => "trusted",
            Self::Crl => "crl",
        }
    }
}

impl<'a> Listing<'a> {
    fn add(&mut self, role: Role, key: &str, files: impl IntoIterator<Item = &'a FilePath>) {
        for file in files.into_iter().map(AsRef::<Path>::as_ref) {
            if !self.0.iter().any(|known| known.role == role && known.file == file) {
                self.0.push(Named { role, key: key.into(), file });
            }
        }
    }

    fn add_link(&mut self, table: &str, tls: Option<&'a ClientTlsConfig>) {
        if let Some(tls) = tls {
            self.add(Role::Own, &format!("{table}.tls.cert_file"), &tls.cert_file);
            self.add(Role::Trusted, &format!("{table}.tls.ca_file"), [&tls.ca_file]);
        }
    }
}

fn end(der: &[u8]) -> Option<(Timestamp, String)> {
    let at = Certificate::from_der(der).ok()?.tbs_certificate.validity.not_after;
    let name = tls::common_name(X509::from_der(der).ok()?.subject_name());
    Some((asn1_time::instant(at.to_date_time()), name))
}
