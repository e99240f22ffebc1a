//! The report of `mydata-relay signature inspect`: every check that needs no network and no request.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE, Engine};
use der::asn1::ObjectIdentifier as Oid;
use jiff::Timestamp;
use serde_json::{Map, Value, json};
use x509_cert::ext::pkix::CertificatePolicies;

use super::cms::ber::Element;
use super::cms::signed_data::Signed;
use super::joint::content::{Consent, IdentityRequest};
use super::signing_time::SigningWindow;
use super::x509::certificate::{self, Certificate};
use super::x509::path::Trust;
use crate::config::SignaturesConfig;
use crate::files;
use crate::pki::pem;
use crate::refusal::signature::{Failure, Reason};

pub struct Inspection<'a> {
    pub file: &'a Path,
    /// Roots and issuing CAs. Without any, the path is not checked.
    pub trust: &'a [PathBuf],
    /// The allowed policies. Without any, the policy is not checked.
    pub policies: &'a [Oid],
    pub at: Timestamp,
}

/// The report, and true if no check failed.
pub fn inspect(inspection: &Inspection<'_>) -> Result<(Value, bool)> {
    let Inspection { file, trust, policies, at } = *inspection;
    let roots = Certificate::load(trust)?;
    let cms = read(file)?;
    let certificate = cms.signer_certificate();
    let signer = certificate.as_ref().ok();
    let signed_at = cms.signing_time();

    let path = signer.filter(|_| !roots.is_empty()).map(|signer| {
        Trust { roots, intermediates: Vec::new() }.verify(signer, &cms.certificates, at)
    });
    let good_path = path.as_ref().and_then(|path| path.as_ref().ok());
    let window = SigningWindow::of(&SignaturesConfig::default());
    let checks = [
        ("signature", Some(certificate.clone().and_then(|it| cms.verify(&it)))),
        ("signed_attributes", Some(cms.check_attributes())),
        ("validity", signer.map(|signer| check_validity(signer, at))),
        ("path", path.clone().map(|path| path.map(drop))),
        ("key_usage", signer.map(|signer| signer.check_key_usage())),
        ("policy", good_path.filter(|_| !policies.is_empty()).map(|it| it.check_policy(policies))),
        ("signing_time", signed_at.as_ref().ok().map(|time| window.check(*time, at))),
        ("revocation", None),
    ];
    let passed = checks.iter().all(|(_, result)| !matches!(result, Some(Err(_))));
    let checks: Map<_, _> =
        checks.into_iter().map(|(name, it)| (name.into(), verdict(it))).collect();
    let report = json!({
        "passed": passed,
        "checked_at": format!("{at:.0}"),
        "signed_at": signed_at.ok(),
        "digest_algorithm": name(cms.signer.digest_alg.oid),
        "signature_algorithm": name(cms.signer.signature_algorithm.oid),
        "signer": signer.map(|signer| describe_signer(signer)),
        "content": describe_content(&cms.content),
        "checks": checks,
    });
    Ok((report, passed))
}

/// Reads DER, BER, PEM, base64 or URL-safe base64. Base64 copied from a form may be
/// percent-encoded.
fn read(file: &Path) -> Result<Signed> {
    let bytes = files::read_bytes(file)?;
    let text = Element::read(&bytes).is_err().then(|| files::read_text(file).ok()).flatten();
    let cms = match text {
        Some(text) if text.contains("-----BEGIN ") => Signed::read(
            &pem::blocks(file)?.first().context("the file's PEM block is commented out")?.der,
        ),
        Some(text) => {
            let digits: String = text.split_whitespace().collect();
            let digits = percent_encoding::percent_decode_str(digits.trim_matches('"'));
            Signed::read_base64(&digits.collect::<Vec<u8>>())
        }
        None => Signed::read(&bytes),
    };
    cms.with_context(|| format!("{} is not a CMS SignedData in DER, BER or base64", file.display()))
}

fn check_validity(signer: &Certificate, at: Timestamp) -> Result<(), Failure> {
    let (from, until) = (signer.not_before(), signer.not_after());
    Reason::NotYetValid.unless(from <= at, format_args!("it starts at {from}"))?;
    Reason::Expired.unless(at <= until, format_args!("it ended at {until}"))
}

fn verdict(result: Option<Result<(), Failure>>) -> Value {
    match result {
        None => json!({ "verdict": "not_checked" }),
        Some(Ok(())) => json!({ "verdict": "pass" }),
        Some(Err(Failure { reason, detail, .. })) => {
            json!({ "verdict": "fail", "reason": reason.name(), "detail": detail })
        }
    }
}

fn describe_signer(signer: &Certificate) -> Value {
    let fields = signer.fields();
    let policies = signer.extension::<CertificatePolicies>().into_iter().flat_map(|it| it.0);
    let points = signer.distribution_points();
    json!({
        "subject": fields.subject.to_string(),
        "issuer": fields.issuer.to_string(),
        "serial_number": hex::encode(fields.serial_number.as_bytes()),
        "not_before": signer.not_before(),
        "not_after": signer.not_after(),
        "key_bits": signer.key.bits(),
        "policies": policies.map(|it| it.policy_identifier.to_string()).collect::<Value>(),
        "ocsp": signer.ocsp_url().map(String::from),
        "crls": points.iter().filter_map(certificate::url).map(String::from).collect::<Value>(),
    })
}

fn describe_content(signed: &[u8]) -> Value {
    if let Ok(Consent { document, nonce }) = Consent::read(signed) {
        let consent = serde_json::from_str(&document).unwrap_or(Value::String(document));
        json!({ "kind": "consent", "nonce": nonce, "consent": consent })
    } else if let Ok(request) = IdentityRequest::read(signed) {
        let nonce = BASE64_URL_SAFE.encode(&request.nonce);
        json!({ "kind": "identity_request", "nonce": nonce, "request": request })
    } else if let Ok(text) = str::from_utf8(signed) {
        json!({ "kind": "text", "text": text })
    } else {
        json!({ "kind": "bytes", "base64": BASE64_STANDARD.encode(signed) })
    }
}

fn name(oid: Oid) -> String {
    der::oid::db::DB.by_oid(&oid).map_or_else(|| oid.to_string(), str::to_owned)
}
