//! Establishes who signed a consent. docs/recipients/signed-consents.md describes each check.
//!
//! The relay verifies a joint certificate (공동인증서) itself, and asks the CA for the CI. A simple
//! certificate (간편인증) is verified by its CA. Each regime's `signatures.toml` has the details that
//! differ between regimes.

mod agency;
mod ca_guard;
mod ca_http;
mod cms;
mod codes;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod id_token;
mod inspect;
mod joint;
mod nonce;
mod resident_number;
mod revocation;
mod signing_time;
mod simple;
#[cfg(test)]
mod tests;
mod verifier_threads;
mod x509;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context;
use serde::Deserialize;
use subtle::ConstantTimeEq;

pub use crate::refusal::signature::{Failure, Reason};
pub use agency::Agency;
pub use id_token::IdToken;
pub use inspect::{Inspection, inspect};
pub use joint::{JointCa, JointSignatures};
pub use resident_number::ResidentNumber;
pub use simple::{SimpleCa, SimpleSignature};

use crate::catalogue::policies::Policies;
use crate::config::{OwnKeyConfig, SignaturesConfig};
use crate::ids::{Ci, OrgCode};
use codes::Codes;
use signing_time::SigningWindow;
use verifier_threads::VerifierThreads;

/// The CAs whose certificates the relay accepts.
pub struct Authorities {
    pub codes: Codes,
    joint: BTreeMap<OrgCode, Arc<JointCa>>,
    simple: BTreeMap<OrgCode, SimpleCa>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PolicyFile {
    formats: Formats,
    codes: Codes,
}

/// The parts of the CAs' messages that no public document specifies.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Formats {
    person_info: joint::person_info::Layout,
    simple_ca: simple::Api,
}

impl Authorities {
    pub fn load(config: &SignaturesConfig, policies: &Policies) -> anyhow::Result<Self> {
        let PolicyFile { formats, codes } = policies.file("signatures.toml")?;
        codes.validate().context("signatures.toml")?;
        let mut joint = BTreeMap::new();
        if !config.joint_cas.is_empty() {
            cms::seed_cipher::load_provider()?;
            let threads = match config.threads {
                0 => std::thread::available_parallelism()?.get().div_ceil(2),
                threads => threads.into(),
            };
            let threads = VerifierThreads::start(threads, config.max_queued.get().into())?;
            for (code, ca) in &config.joint_cas {
                let ca =
                    JointCa::load(ca, SigningWindow::of(config), formats.person_info, &threads);
                let ca = ca.with_context(|| format!("signatures.joint_cas.{code}"))?;
                joint.insert(*code, Arc::new(ca));
            }
        }
        let mut simple = BTreeMap::new();
        for (code, ca) in &config.simple_cas {
            let ca = SimpleCa::load(ca, &formats.simple_ca);
            simple.insert(*code, ca.with_context(|| format!("signatures.simple_cas.{code}"))?);
        }
        Ok(Self { codes, joint, simple })
    }

    pub fn joint(&self, code: OrgCode) -> Result<&Arc<JointCa>, Failure> {
        self.joint.get(&code).ok_or_else(|| Reason::UnknownCa.because("no such joint CA"))
    }

    pub fn simple(&self, code: OrgCode) -> Result<&SimpleCa, Failure> {
        self.simple.get(&code).ok_or_else(|| Reason::UnknownCa.because("no such simple CA"))
    }
}

/// The DER of the certificate that belongs to one of the relay's own keys.
pub fn own_certificate(config: &OwnKeyConfig) -> anyhow::Result<Vec<u8>> {
    Ok(x509::own_key::OwnKey::load(config)?.certificate.der.clone())
}

/// The last check for both kinds of certificate: the signer must be the subject that the recipient
/// named (pp. 38-39).
pub fn check_subject(signer: &Ci, named: &Ci) -> Result<(), Failure> {
    let same = signer.expose().as_bytes().ct_eq(named.expose().as_bytes());
    Reason::CiMismatch.unless(same.into(), "the signer's CI is not the one in the request")
}
