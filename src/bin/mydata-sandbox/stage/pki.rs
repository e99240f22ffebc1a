//! Certificate authorities, and the P-256 certificates that they issue into `pki/`.
//!
//! A certificate from an earlier run is kept, because its holder may have installed it elsewhere.

use std::fs;

use anyhow::{Context, Result};
use openssl::asn1::Asn1Time;
use openssl::bn::{BigNum, MsbOption};
use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::x509::extension::{
    AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAlternativeName,
    SubjectKeyIdentifier,
};
use openssl::x509::{X509, X509Builder, X509Name};

use super::Folder;
use crate::cast::{Institution, Subject};
use crate::manifest::Identity;

/// Validity both before and after today, so that certificates still work when a test shifts the
/// relay's clock.
const VALID_SECONDS: i64 = 15 * 365 * 24 * 3600;

pub struct Authority<'a> {
    pub files: Identity,
    folder: &'a Folder,
    pair: Pair,
}

struct Pair {
    cert: X509,
    key: PKey<Private>,
}

impl<'a> Authority<'a> {
    pub fn open(folder: &'a Folder, file: &str, name: &str) -> Result<Self> {
        let files = files(folder, file);
        let pair = if files.cert.exists() {
            Pair::read(&files)?
        } else {
            let pair = Pair::make(&[(Nid::COMMONNAME, name)], None, |cert| {
                cert.append_extension(BasicConstraints::new().critical().ca().build()?)?;
                let usage = KeyUsage::new().critical().key_cert_sign().crl_sign().build()?;
                Ok(cert.append_extension(usage)?)
            })?;
            pair.write(folder, file)?;
            pair
        };
        Ok(Self { files, folder, pair })
    }

    /// The certificate is valid both for a loopback server and for a client.
    pub fn issue_for_tls(&self, holder: &Institution) -> Result<Identity> {
        let name = [
            (Nid::ORGANIZATIONNAME, holder.name),
            (Nid::SERIALNUMBER, holder.serial_num),
            (Nid::COMMONNAME, holder.org_code),
        ];
        self.issue(holder.org_code, &name, |cert| {
            cert.append_extension(KeyUsage::new().critical().digital_signature().build()?)?;
            cert.append_extension(ExtendedKeyUsage::new().server_auth().client_auth().build()?)?;
            let context = cert.x509v3_context(None, None);
            let hosts =
                SubjectAlternativeName::new().ip("127.0.0.1").dns("localhost").build(&context)?;
            Ok(cert.append_extension(hosts)?)
        })
    }

    pub fn issue_for_operator(&self, name: &str) -> Result<Identity> {
        self.issue(name, &[(Nid::COMMONNAME, name)], |cert| {
            cert.append_extension(KeyUsage::new().critical().digital_signature().build()?)?;
            Ok(cert.append_extension(ExtendedKeyUsage::new().client_auth().build()?)?)
        })
    }

    pub fn issue_for_signing(&self, file: &str, holder: &Subject) -> Result<Identity> {
        self.issue(file, &[(Nid::COMMONNAME, holder.name)], |cert| {
            let usage = KeyUsage::new().critical().digital_signature().non_repudiation().build()?;
            Ok(cert.append_extension(usage)?)
        })
    }

    fn issue(
        &self,
        file: &str,
        name: &[(Nid, &str)],
        extend: impl FnOnce(&mut X509Builder) -> Result<()>,
    ) -> Result<Identity> {
        let files = files(self.folder, file);
        let is_ours = |pair: Pair| pair.cert.verify(&self.pair.key).unwrap_or(false);
        if !Pair::read(&files).is_ok_and(is_ours) {
            Pair::make(name, Some(&self.pair), extend)?.write(self.folder, file)?;
        }
        Ok(files)
    }
}

impl Pair {
    /// Without an issuer, the certificate is self-signed.
    fn make(
        name: &[(Nid, &str)],
        issuer: Option<&Self>,
        extend: impl FnOnce(&mut X509Builder) -> Result<()>,
    ) -> Result<Self> {
        let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?;
        let key = PKey::from_ec_key(EcKey::generate(&curve)?)?;
        let mut subject = X509Name::builder()?;
        subject.append_entry_by_nid(Nid::COUNTRYNAME, "KR")?;
        for (part, text) in name {
            subject.append_entry_by_nid(*part, text)?;
        }
        let subject = subject.build();
        let mut serial = BigNum::new()?;
        serial.rand(120, MsbOption::ONE, false)?;
        let now = jiff::Timestamp::now().as_second();

        let mut cert = X509::builder()?;
        cert.set_version(2)?;
        cert.set_serial_number(&*serial.to_asn1_integer()?)?;
        cert.set_subject_name(&subject)?;
        cert.set_issuer_name(issuer.map_or(&subject, |issuer| issuer.cert.subject_name()))?;
        cert.set_not_before(&*Asn1Time::from_unix(now - VALID_SECONDS)?)?;
        cert.set_not_after(&*Asn1Time::from_unix(now + VALID_SECONDS)?)?;
        cert.set_pubkey(&key)?;
        let own_id = SubjectKeyIdentifier::new().build(&cert.x509v3_context(None, None))?;
        cert.append_extension(own_id)?;
        if let Some(issuer) = issuer {
            let context = cert.x509v3_context(Some(&issuer.cert), None);
            let issuer_id = AuthorityKeyIdentifier::new().keyid(true).build(&context)?;
            cert.append_extension(issuer_id)?;
            cert.append_extension(BasicConstraints::new().critical().build()?)?;
        }
        extend(&mut cert)?;
        cert.sign(issuer.map_or(&key, |issuer| &issuer.key), MessageDigest::sha256())?;
        Ok(Self { cert: cert.build(), key })
    }

    fn read(files: &Identity) -> Result<Self> {
        let read = || {
            let cert = X509::from_pem(&fs::read(&files.cert)?)?;
            anyhow::Ok(Self { cert, key: PKey::private_key_from_pem(&fs::read(&files.key)?)? })
        };
        read().with_context(|| format!("cannot read {} and its key", files.cert.display()))
    }

    /// Writes the key first, so that an interrupted start never leaves a certificate without its
    /// key.
    fn write(&self, folder: &Folder, file: &str) -> Result<()> {
        folder.write(&format!("pki/{file}.key"), self.key.private_key_to_pem_pkcs8()?)?;
        folder.write(&format!("pki/{file}.pem"), self.cert.to_pem()?)
    }
}

fn files(folder: &Folder, file: &str) -> Identity {
    let path = |extension| folder.path(&format!("pki/{file}.{extension}"));
    Identity { cert: path("pem"), key: path("key") }
}
