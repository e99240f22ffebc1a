//! Checks every certificate and CRL that the configuration names: the dates, the name and the purpose.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use der::Decode;
use der::oid::db::rfc5280::ID_KP_CLIENT_AUTH;
use jiff::{SignedDuration, Timestamp};
use rustls::pki_types::ServerName;
use x509_cert::Certificate;
use x509_cert::crl::CertificateList;
use x509_cert::ext::pkix::ExtendedKeyUsage;

use super::Finding;
use crate::config::Config;
use crate::identity;
use crate::pki::expiry::{self, Named, Role};
use crate::pki::{asn1_time, tls};
use crate::time::korea;

/// Enough time to order a certificate and have it issued.
const NOTICE: SignedDuration = SignedDuration::from_hours(30 * 24);

pub fn examine(config: &Config, now: Timestamp) -> Vec<Finding> {
    let or_unreadable = |key: &str, finding: Result<Finding>| {
        finding.unwrap_or_else(|error| {
            Finding::new(key, format!("{error:#}"))
                .fails("put a readable PEM or DER file at this path")
        })
    };
    let mut findings = Vec::new();
    for Named { role, key, file } in expiry::certificate_files(config) {
        let is_own = role == Role::Own;
        let finding = tls::certificates(file, config.settings.password_file(&key))
            .and_then(|all| dates(file, &all, is_own, now));
        findings.push(or_unreadable(&key, finding));
    }
    let crl_files = config.settings.files().iter().filter(|(key, _)| key.ends_with("crl_files"));
    findings.extend(crl_files.map(|(key, file)| or_unreadable(key, crls(file, now))));
    // A PKCS#12 file contains its own certificate. The configuration check reports an unreadable
    // PKCS#12 file.
    let cas = config.signatures.joint_cas.values();
    for key in cas.flat_map(|ca| [&ca.signing_key, &ca.encryption_key]) {
        if key.cert_file.is_none() {
            let own = identity::own_certificate(key);
            findings.extend(own.and_then(|der| dates(&key.key_file, &[der], true, now)));
        }
    }
    findings.extend(public_name(config));
    findings.extend(client_purposes(config));
    if config.partner.crl_files.is_empty() {
        findings.push(
            Finding::new(
                "partner.crl_files",
                "revoked client certificates are accepted, because no CRL is configured",
            )
            .warns("fetch the CRL of each client CA regularly, and list the files in this key"),
        );
    }
    findings
}

/// Every certificate in the relay's own chain must be valid. In a bundle of trusted CAs, one valid
/// certificate is enough.
fn dates(path: &Path, all: &[impl AsRef<[u8]>], is_own: bool, now: Timestamp) -> Result<Finding> {
    let mut spans = Vec::new();
    for der in all {
        let fields = Certificate::from_der(der.as_ref())
            .with_context(|| format!("{} contains a damaged certificate", path.display()))?
            .tbs_certificate;
        let [from, until] = [fields.validity.not_before, fields.validity.not_after]
            .map(|time| asn1_time::instant(time.to_date_time()));
        spans.push((from..=until, fields.subject));
    }
    let any_holds = spans.iter().any(|(span, _)| span.contains(&now));
    let worst = spans.iter().min_by_key(|(span, _)| (span.contains(&now), *span.end()));
    let (span, subject) = worst.context("there is no certificate")?;
    let finding = |what, when: &Timestamp| {
        let about = format!("certificate {}", path.display());
        Finding::new(about, format!("{subject} {what} {}", korea::date(*when)))
    };
    let lapsed = if is_own || !any_holds { Finding::fails } else { Finding::warns };
    let renew = "put a renewed certificate in the file, and run `mydata-relay reload`";
    Ok(if now < *span.start() {
        lapsed(finding("is not valid before", span.start()), "check this server's clock")
    } else if now > *span.end() {
        lapsed(finding("expired on", span.end()), renew)
    } else if now + NOTICE > *span.end() {
        finding("expires soon, on", span.end()).warns(renew)
    } else {
        finding("is valid until", span.end())
    })
}

fn crls(path: &Path, now: Timestamp) -> Result<Finding> {
    let mut spans = Vec::new();
    for der in tls::crls(path)? {
        let list = CertificateList::from_der(&der)?.tbs_cert_list;
        let end = list.next_update.context("a CRL has no nextUpdate")?;
        spans.push([end, list.this_update].map(|time| asn1_time::instant(time.to_date_time())));
    }
    let [end, start] = spans.into_iter().min().context("there is no CRL")?;
    let finding = |what| {
        let when = end.display_with_offset(korea::OFFSET);
        Finding::new(format!("CRL {}", path.display()), format!("{what} {when}"))
    };
    let fetch = "a stale CRL makes the relay refuse every caller of this CA: fetch a new CRL";
    Ok(if now > end {
        finding("went stale at").fails(fetch)
    } else if now.duration_until(end) < start.duration_until(end) / 10 {
        finding("goes stale soon, at").warns(fetch)
    } else {
        finding("holds until")
    })
}

/// `None` if the certificate cannot be read. Another finding already reports that error.
fn public_name(config: &Config) -> Option<Finding> {
    let (pages, about) = (&config.pages, "pages.public_url");
    let chain = tls::certificates(&pages.cert_file, pages.password_file.as_deref()).ok()?;
    let mut chain = chain.iter().filter_map(|der| webpki::EndEntityCert::try_from(der).ok());
    let host = pages.public_url.host.as_str();
    let is_named = ServerName::try_from(host)
        .is_ok_and(|name| chain.any(|it| it.verify_is_valid_for_subject_name(&name).is_ok()));
    Some(if is_named {
        Finding::new(about, format!("`pages.cert_file` is for {host}"))
    } else {
        Finding::new(about, format!("`pages.cert_file` is not for {host}")).warns(
            "browsers will refuse the certificate, unless a load balancer terminates TLS: \
             get a certificate with this host among its subjectAltNames",
        )
    })
}

/// A warning for each file that the relay presents as a client, and that is not for clientAuth.
fn client_purposes(config: &Config) -> Vec<Finding> {
    let mut keys_of = BTreeMap::<&Path, Vec<&str>>::new();
    for (key, file) in config.settings.files() {
        if key.ends_with(".tls.cert_file") {
            keys_of.entry(file).or_default().push(key);
        }
    }
    let mut findings = Vec::new();
    for (file, keys) in keys_of {
        // Another finding already reports a file that cannot be read.
        let chain = tls::certificates(file, config.settings.password_file(keys[0]));
        let Some(subject) = chain.unwrap_or_default().iter().find_map(|it| without_client_auth(it))
        else {
            continue;
        };
        let found = format!(
            "servers may refuse the relay: {subject} lacks clientAuth in its extended key usage, \
             and is a client certificate in `{}`",
            keys.join("`, `")
        );
        findings.push(Finding::new(format!("certificate {}", file.display()), found).warns(
            "get a certificate with clientAuth, or confirm that each of these servers takes one without",
        ));
    }
    findings
}

/// The certificate's subject, if it states its purposes and clientAuth is not among them.
fn without_client_auth(der: &[u8]) -> Option<String> {
    let fields = Certificate::from_der(der).ok()?.tbs_certificate;
    let (_, ExtendedKeyUsage(purposes)) = fields.get().ok()??;
    (!purposes.contains(&ID_KP_CLIENT_AUTH)).then(|| fields.subject.to_string())
}
