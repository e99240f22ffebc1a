//! A folder with a PKI shaped like Korea's: a root, an issuing CA, and a subject.

use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, LazyLock};

use jiff::Timestamp;
use openssl::ec::{EcGroup, EcKey};
use openssl::nid::Nid;
use openssl::rsa::Rsa;
use tempfile::TempDir;

use crate::config::OwnKeyConfig;
use crate::identity::Failure;
use crate::identity::x509::certificate::Certificate;
use crate::identity::x509::own_key::OwnKey;
use crate::identity::x509::path::{Path, Trust};

pub const POLICY: &str = "1.2.410.200005.1.1.1";
pub const CA: &str = "basicConstraints=critical,CA:true\nkeyUsage=critical,keyCertSign,cRLSign\n\
                      policyConstraints=critical,requireExplicitPolicy:0\n";
pub const SIGNER: &str = "keyUsage=critical,digitalSignature,nonRepudiation\n\
                          certificatePolicies=critical,1.2.410.200005.1.1.1\n\
                          crlDistributionPoints=URI:ldap://127.0.0.1/ou=dp1?certificateRevocationList\n";

static RSA_KEY: LazyLock<Vec<u8>> =
    LazyLock::new(|| Rsa::generate(2048).unwrap().private_key_to_pem().unwrap());

pub struct Lab(TempDir);

impl Lab {
    pub fn new() -> Self {
        let lab = Self(tempfile::tempdir().unwrap());
        lab.issue("root", "root", "basicConstraints=critical,CA:true");
        lab.issue("ca", "root", &format!("{CA}certificatePolicies=critical,2.5.29.32.0"));
        lab.write("subject.key", &*RSA_KEY);
        lab.issue("subject", "ca", SIGNER);
        lab
    }

    /// Makes `NAME.pem`, valid for 30 days, and an EC key unless `NAME.key` exists.
    pub fn issue(&self, name: &str, issuer: &str, extensions: &str) {
        if !self.file(&format!("{name}.key")).exists() {
            let key = EcKey::generate(&EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap());
            self.write(&format!("{name}.key"), key.unwrap().private_key_to_pem().unwrap());
        }
        self.write("extensions", extensions);
        let signer = if name == issuer {
            format!("-key {name}.key")
        } else {
            self.openssl(&format!("pkey -in {name}.key -pubout -out public"));
            format!("-force_pubkey public -CA {issuer}.pem -CAkey {issuer}.key")
        };
        self.openssl(&format!(
            "x509 -new -subj /C=kr/O=lab/CN={name} {signer} -extfile extensions -out {name}.pem"
        ));
    }

    /// Runs `openssl` in the folder, and returns its standard output.
    pub fn openssl(&self, arguments: &str) -> Vec<u8> {
        let mut command = Command::new("openssl");
        let output =
            command.args(arguments.split_whitespace()).current_dir(&self.0).output().unwrap();
        assert!(
            output.status.success(),
            "{arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        output.stdout
    }

    /// Writes the CA's database, in which the subject is valid (`V`), revoked (`R`) or absent.
    pub fn index(&self, state: Option<char>) {
        let serial = self.certificate("subject").x509.serial_number().to_bn().unwrap();
        let line = state.map(|state| {
            let revoked = if state == 'R' { "240101000000Z" } else { "" };
            format!(
                "{state}\t491231000000Z\t{revoked}\t{}\tunknown\t/CN=x\n",
                serial.to_hex_str().unwrap()
            )
        });
        self.write("index", line.unwrap_or_default());
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.file(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.file(name)).unwrap()
    }

    pub fn certificate(&self, name: &str) -> Arc<Certificate> {
        Certificate::load(&[self.file(&format!("{name}.pem"))]).unwrap().remove(0)
    }

    pub fn own_key(
        &self,
        key: &str,
        cert: Option<&str>,
        password: Option<&str>,
    ) -> anyhow::Result<OwnKey> {
        OwnKey::load(&OwnKeyConfig {
            key_file: self.file(key).into(),
            cert_file: cert.map(|name| self.file(name).into()),
            password_file: password.map(|name| self.file(name).into()),
        })
    }

    pub fn path(&self, end: &str, through: &[&str], now: Timestamp) -> Result<Path, Failure> {
        let intermediates = through.iter().map(|name| self.certificate(name)).collect();
        let trust = Trust { roots: vec![self.certificate("root")], intermediates };
        trust.verify(&self.certificate(end), &[], now)
    }
}
