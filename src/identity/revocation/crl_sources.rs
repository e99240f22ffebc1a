//! Fetches the CRL that covers a certificate by HTTP, LDAP or file, and caches the CRL while it is
//! valid.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use quick_cache::sync::Cache;
use tokio::sync::Mutex;
use url::Url;

use super::crl::Crl;
use super::ldap;
use super::ocsp_response::Status;
use crate::bounds;
use crate::config::{CallsConfig, CrlConfig, CrlSource, JointCaConfig};
use crate::identity::ca_guard::CaGuard;
use crate::identity::ca_http::CaHttp;
use crate::identity::signing_time::after;
use crate::identity::verifier_threads::VerifierThreads;
use crate::identity::x509::certificate::{self, Certificate};
use crate::identity::x509::path::Path;
use crate::pki::tls;
use crate::refusal::signature::{Failure, OrFail, Reason};

pub struct Crls {
    config: CrlConfig,
    skew: Duration,
    /// Keyed by the CRL's location and the DER of the certificate that verified the CRL.
    slots: Cache<(Location, Vec<u8>), Arc<Slot>>,
    calls: CallsConfig,
    http_client: CaHttp,
    threads: VerifierThreads,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Location {
    Url(Url),
    File(PathBuf),
}

struct Slot {
    guard: CaGuard,
    /// The CRL and the time of its fetch. The lock is held during a fetch, so that concurrent
    /// callers share one fetch.
    kept: Mutex<Option<(Arc<Crl>, Timestamp)>>,
}

impl Crls {
    pub fn load(
        ca: &JointCaConfig,
        skew: Duration,
        threads: &VerifierThreads,
    ) -> anyhow::Result<Self> {
        let http_client = CaHttp::load(ca)?;
        for source in ca.crl.sources.iter().chain(&ca.crl.issuer_sources) {
            match source {
                CrlSource::Url(url) if url.scheme() != "ldap" => drop(http_client.pool(url)?),
                CrlSource::File(path) => drop(read_file(path)?),
                CrlSource::Url(_) | CrlSource::Certificate => {}
            }
        }
        Ok(Self {
            config: ca.crl.clone(),
            skew,
            slots: Cache::new(bounds::CACHED_CRLS),
            calls: ca.calls,
            http_client,
            threads: threads.clone(),
        })
    }

    pub fn has_sources(&self) -> bool {
        !self.config.sources.is_empty()
    }

    pub async fn status(&self, path: &Path, now: Timestamp) -> Result<Status, Failure> {
        self.look_up(&self.config.sources, path, now).await
    }

    /// Checks the CAs between the end certificate and the root, if their CRLs are configured.
    pub async fn check_issuers(&self, path: &Path, now: Timestamp) -> Result<(), Failure> {
        if self.config.issuer_sources.is_empty() {
            return Ok(());
        }
        for ca in path.intermediates() {
            let status = self.look_up(&self.config.issuer_sources, &ca, now).await;
            let status = status.map_err(|failure| match failure.reason {
                Reason::Busy => failure,
                Reason::CrlUnreachable => Reason::IssuerCrlUnreachable.because(failure.detail),
                _ => Reason::IssuerCrlRefused.because(failure),
            })?;
            Reason::IssuerRevoked.unless(status == Status::Good, "the issuing CA is revoked")?;
        }
        Ok(())
    }

    /// Tries the sources in order, and uses the first usable CRL.
    async fn look_up(
        &self,
        sources: &[CrlSource],
        path: &Path,
        now: Timestamp,
    ) -> Result<Status, Failure> {
        let mut last = Reason::CrlUnreachable.because("the certificate names no CRL");
        for location in locations(sources, path.end()) {
            let crl = self.current(&location, path.issuer(), now).await;
            match crl.and_then(|crl| crl.status(path.end())) {
                Ok(status) => return Ok(status),
                Err(failure) => {
                    last = failure.reason.because(format!("{location}: {}", failure.detail));
                }
            }
        }
        Err(last)
    }

    async fn current(
        &self,
        location: &Location,
        issuer: &Arc<Certificate>,
        now: Timestamp,
    ) -> Result<Arc<Crl>, Failure> {
        let slot =
            self.slots.get_or_insert_with(&(location.clone(), issuer.der.clone()), || {
                let guard = CaGuard::new(self.calls, Reason::CrlUnreachable);
                Ok::<_, Failure>(Arc::new(Slot { guard, kept: Mutex::new(None) }))
            })?;
        // Wait long enough for a running fetch to time out, so that this call can still use the
        // cached CRL.
        let kept = tokio::time::timeout(self.calls.timeout * 2, slot.kept.lock()).await;
        let mut kept = kept.or_fail(Reason::CrlUnreachable)?;
        let usable = kept.clone().filter(|(crl, _)| crl.check_fresh(now, self.skew).is_ok());
        if let Some((crl, fetched)) = &usable
            && now.max(*fetched) < after(*fetched, self.config.refresh)
        {
            return Ok(Arc::clone(crl));
        }
        let crl = match (self.fetch(&slot.guard, location, issuer, now).await, usable) {
            // If the server returns an older CRL, that CRL must not undo a revocation.
            (Ok(new), Some((old, _))) if new.this_update < old.this_update => old,
            (Ok(new), _) => Arc::new(new),
            (Err(failure), Some((old, _))) => {
                tracing::warn!(%location, %failure, "new revocations may be missed: \
                    a CRL was not refreshed; using the cached CRL");
                old
            }
            (Err(failure), None) => return Err(failure),
        };
        *kept = Some((Arc::clone(&crl), now));
        Ok(crl)
    }

    async fn fetch(
        &self,
        guard: &CaGuard,
        location: &Location,
        issuer: &Arc<Certificate>,
        now: Timestamp,
    ) -> Result<Crl, Failure> {
        let download = async {
            let bytes = match location.clone() {
                Location::Url(url) if url.scheme() == "ldap" => {
                    ldap::fetch(&url, self.http_client.proxy.as_ref()).await
                }
                Location::Url(url) => self.http_client.get(&url, bounds::CRL_BYTES).await,
                Location::File(path) => tokio::task::spawn_blocking(move || read_file(&path))
                    .await
                    .unwrap_or_else(|error| Err(error.into())),
            };
            bytes.or_fail(Reason::CrlUnreachable)
        };
        let (bytes, issuer) = (guard.call(download).await?, Arc::clone(issuer));
        let crl = self.threads.run(move || Crl::verify(&bytes, &issuer)).await?;
        crl.check_fresh(now, self.skew)?;
        Ok(crl)
    }
}

fn locations(sources: &[CrlSource], certificate: &Certificate) -> Vec<Location> {
    let mut locations = Vec::new();
    for source in sources {
        match source {
            CrlSource::Url(url) => locations.push(Location::Url(url.clone())),
            CrlSource::File(path) => locations.push(Location::File(path.to_path_buf())),
            // A `file:` URL in a certificate stays a `Location::Url`, so it never opens a local
            // file.
            CrlSource::Certificate => locations.extend(
                certificate
                    .distribution_points()
                    .iter()
                    .filter_map(certificate::url)
                    .map(Location::Url),
            ),
        }
    }
    locations
}

fn read_file(path: &std::path::Path) -> anyhow::Result<Bytes> {
    let mut crls = tls::crls(path)?;
    anyhow::ensure!(
        crls.len() == 1,
        "{} contains several CRLs; put each CRL in its own file",
        path.display()
    );
    Ok(crls.swap_remove(0).to_vec().into())
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Url(url) => url.fmt(f),
            Self::File(path) => path.display().fmt(f),
        }
    }
}
