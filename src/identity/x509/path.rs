//! Certification paths (RFC 5280 §6). OpenSSL builds and verifies the path. The policy steps are
//! implemented here, because OpenSSL's Rust binding cannot set the acceptable policies.

use std::sync::Arc;

use der::asn1::ObjectIdentifier as Oid;
use der::oid::db::rfc5280::ANY_POLICY;
use jiff::Timestamp;
use openssl::error::ErrorStack;
use openssl::stack::Stack;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::{X509VerifyFlags, X509VerifyParam};
use openssl::x509::{X509, X509StoreContext, X509VerifyResult};
use x509_cert::ext::pkix::{CertificatePolicies, InhibitAnyPolicy, PolicyMappings};

use super::certificate::Certificate;
use crate::refusal::signature::{Failure, OrFail, Reason};

const MAX_INTERMEDIATES: i32 = 4;
/// 112 bits of security: no SHA-1 and no RSA below 2048 bits anywhere on the path.
const SECURITY_LEVEL: i32 = 2;
const X509_V_ERR_CERT_NOT_YET_VALID: i32 = 9;
const X509_V_ERR_CERT_HAS_EXPIRED: i32 = 10;

/// The certificates that paths are built from.
pub struct Trust {
    pub roots: Vec<Arc<Certificate>>,
    /// Issuing CAs, which signers do not enclose. Listing a CA here does not make it trusted.
    pub intermediates: Vec<Arc<Certificate>>,
}

/// A verified path, from the end certificate to a root. Only [`Trust::verify`] makes one.
#[derive(Clone)]
pub struct Path(Vec<Arc<Certificate>>);

impl Trust {
    /// `enclosed` are further candidates for the path, in DER.
    pub fn verify(
        &self,
        end: &Arc<Certificate>,
        enclosed: &[Vec<u8>],
        now: Timestamp,
    ) -> Result<Path, Failure> {
        let mut candidates = self.intermediates.clone();
        for der in enclosed {
            if !candidates.iter().chain(&self.roots).chain([end]).any(|known| known.der == *der) {
                candidates.push(Certificate::from_der(der).or_fail(Reason::Untrusted)?);
            }
        }
        let chain = self.build(end, &candidates, now).or_fail(Reason::Untrusted)?;
        let chain = chain.map_err(|(error, depth)| {
            let reason = match (error.as_raw(), depth) {
                (X509_V_ERR_CERT_HAS_EXPIRED, 0) => Reason::Expired,
                (X509_V_ERR_CERT_NOT_YET_VALID, 0) => Reason::NotYetValid,
                _ => Reason::Untrusted,
            };
            let (from, until) = (end.not_before(), end.not_after());
            reason.because(format_args!(
                "{error} at depth {depth} (now {now}; the certificate runs from {from} to {until})"
            ))
        })?;
        let path = chain.iter().map(|link| {
            let mut known = [end].into_iter().chain(&self.roots).chain(&candidates);
            known.find(|known| known.x509 == *link).cloned()
        });
        let path = path.collect::<Option<Vec<_>>>().filter(|path| !path.is_empty());
        path.map(Path).ok_or("the path holds an unknown certificate").or_fail(Reason::Untrusted)
    }

    fn build(
        &self,
        end: &Certificate,
        candidates: &[Arc<Certificate>],
        now: Timestamp,
    ) -> Result<Result<Vec<X509>, (X509VerifyResult, u32)>, ErrorStack> {
        let mut parameters = X509VerifyParam::new()?;
        parameters.set_time(now.as_second());
        parameters.set_depth(MAX_INTERMEDIATES);
        parameters.set_auth_level(SECURITY_LEVEL);
        // Every certificate that the operator lists as a root is trusted, even if it is not
        // self-signed.
        parameters.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        let mut store = X509StoreBuilder::new()?;
        store.set_param(&parameters)?;
        for root in &self.roots {
            store.add_cert(root.x509.clone())?;
        }
        let mut untrusted = Stack::new()?;
        for candidate in candidates {
            untrusted.push(candidate.x509.clone())?;
        }
        X509StoreContext::new()?.init(&store.build(), &end.x509, &untrusted, |context| {
            if !context.verify_cert()? {
                drop(ErrorStack::get());
                return Ok(Err((context.error(), context.error_depth())));
            }
            Ok(Ok(context.chain().into_iter().flatten().map(ToOwned::to_owned).collect()))
        })
    }
}

impl Path {
    pub fn end(&self) -> &Arc<Certificate> {
        &self.0[0]
    }

    /// The end certificate's issuer. A self-signed root is its own issuer.
    pub fn issuer(&self) -> &Arc<Certificate> {
        self.0.get(1).unwrap_or(&self.0[0])
    }

    /// The paths of the CAs between the end certificate and the root.
    pub fn intermediates(&self) -> impl Iterator<Item = Self> {
        (1..self.0.len() - 1).map(|start| Self(self.0[start..].to_vec()))
    }

    /// One of the path's policies must exactly equal one of `allowed`. A child arc is a different
    /// policy.
    pub fn check_policy(&self, allowed: &[Oid]) -> Result<(), Failure> {
        let valid = self.policies();
        if valid.iter().any(|policy| allowed.contains(policy)) {
            return Ok(());
        }
        let valid: Vec<_> = valid.iter().map(Oid::to_string).collect();
        Err(Reason::Policy.because(format_args!("no allowed policy among [{}]", valid.join(", "))))
    }

    /// The end certificate's policies that every CA above it also allows. This is §6.1 with
    /// initial-explicit-policy and initial-policy-mapping-inhibit set, which is at least as strict
    /// as any policyConstraints.
    pub fn policies(&self) -> Vec<Oid> {
        let mut valid = asserted(self.end());
        valid.retain(|policy| *policy != ANY_POLICY);
        let mut any_policy_for = u32::MAX;
        for ca in self.0[1..].iter().rev().skip(1) {
            let asserted = asserted(ca);
            if any_policy_for == 0 || !asserted.contains(&ANY_POLICY) {
                valid.retain(|policy| asserted.contains(policy));
            }
            for mapping in ca.extension::<PolicyMappings>().into_iter().flat_map(|it| it.0) {
                valid.retain(|policy| *policy != mapping.issuer_domain_policy);
            }
            let inhibit = ca.extension::<InhibitAnyPolicy>().map_or(u32::MAX, |it| it.0);
            any_policy_for = any_policy_for.saturating_sub(1).min(inhibit);
        }
        valid
    }
}

fn asserted(certificate: &Certificate) -> Vec<Oid> {
    let policies = certificate.extension::<CertificatePolicies>().into_iter().flat_map(|it| it.0);
    policies.map(|policy| policy.policy_identifier).collect()
}
