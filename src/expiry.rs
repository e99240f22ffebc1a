//! When the certificates that the configuration names run out.

use std::path::PathBuf;

use jiff::Timestamp;
use openssl::asn1::Asn1Time;
use openssl::x509::X509;
use serde::{Deserialize, Serialize};

use crate::config::{ClientTlsConfig, Config, FilePath};
use crate::tls;

/// The first end in one file.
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
    /// The relay shows it.
    Own,
    /// The relay judges others by it.
    Trusted,
    Crl,
}

#[derive(Default)]
struct Listing(Vec<Expiry>);

/// Read together with the rest of a setup, so it tells what is in force, not what is on disk now.
pub fn of_certificates(config: &Config) -> Vec<Expiry> {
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

impl Listing {
    /// A file that cannot be read is left out: whatever uses it refuses to load, and says why.
    fn add<'a>(&mut self, role: Role, key: &str, files: impl IntoIterator<Item = &'a FilePath>) {
        for file in files {
            if self.0.iter().any(|known| known.role == role && known.file == **file) {
                continue;
            }
            let certificates = tls::certificates(file).unwrap_or_default();
            if let Some((at, name)) = certificates.iter().filter_map(|der| end(der)).min() {
                self.0.push(Expiry { role, key: key.into(), file: file.to_path_buf(), name, at });
            }
        }
    }

    fn add_link(&mut self, table: &str, tls: Option<&ClientTlsConfig>) {
        if let Some(tls) = tls {
            self.add(Role::Own, &format!("{table}.tls.cert_file"), &tls.cert_file);
            self.add(Role::Trusted, &format!("{table}.tls.ca_file"), [&tls.ca_file]);
        }
    }
}

fn end(der: &[u8]) -> Option<(Timestamp, String)> {
    let certificate = X509::from_der(der).ok()?;
    let age = Asn1Time::from_unix(0).ok()?.diff(certificate.not_after()).ok()?;
    let at = Timestamp::from_second(i64::from(age.days) * 86_400 + i64::from(age.secs));
    Some((at.unwrap_or(Timestamp::MAX), tls::common_name(certificate.subject_name())))
}
