//! Finding the CRL that covers a certificate, by HTTP, LDAP or file, and keeping it while it holds.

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
use crate::identity::ca_guard::Line;
use crate::identity::ca_http::Web;
use crate::identity::signing_time::after;
use crate::identity::verifier_threads::Pool;
use crate::identity::x509::certificate::{self, Certificate};
use crate::identity::x509::path::Path;
use crate::pki::tls;
use crate::refusal::signature::{Failure, OrFail, Reason};

pub struct Crls {
    config: CrlConfig,
    skew: Duration,
    /// By where the CRL is and the DER of the certificate that verified it.
    slots: Cache<(Place, Vec<u8>), Arc<Slot>>,
    calls: CallsConfig,
    web: Web,
    pool: Pool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Place {
    Url(Url),
    File(PathBuf),
}

struct Slot {
    line: Line,
    /// The CRL and when it was fetched. The lock is held during a fetch, so a crowd makes only one.
    kept: Mutex<Option<(Arc<Crl>, Timestamp)>>,
}

impl Crls {
    pub fn load(ca: &JointCaConfig, skew: Duration, pool: &Pool) -> anyhow::Result<Self> {
        let web = Web::load(ca.tls.as_ref())?;
        for source in ca.crl.sources.iter().chain(&ca.crl.issuer_sources) {
            match source {
                CrlSource::Url(url) if url.scheme() != "ldap" => drop(web.pool(url)?),
                CrlSource::File(path) => drop(read_file(path)?),
                CrlSource::Url(_) | CrlSource::Certificate => {}
            }
        }
        Ok(Self {
            config: ca.crl.clone(),
            skew,
            slots: Cache::new(bounds::CACHED_CRLS),
            calls: ca.calls,
            web,
            pool: pool.clone(),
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

    /// The first source that answers decides.
    async fn look_up(
        &self,
        sources: &[CrlSource],
        path: &Path,
        now: Timestamp,
    ) -> Result<Status, Failure> {
        let mut last = Reason::CrlUnreachable.because("the certificate names no CRL");
        for place in places(sources, path.end()) {
            let crl = self.current(&place, path.issuer(), now).await;
            match crl.and_then(|crl| crl.status(path.end())) {
                Ok(status) => return Ok(status),
                Err(failure) => {
                    last = failure.reason.because(format!("{place}: {}", failure.detail));
                }
            }
        }
        Err(last)
    }

    async fn current(
        &self,
        place: &Place,
        issuer: &Arc<Certificate>,
        now: Timestamp,
    ) -> Result<Arc<Crl>, Failure> {
        let slot = self.slots.get_or_insert_with(&(place.clone(), issuer.der.clone()), || {
            let line = Line::new(self.calls, Reason::CrlUnreachable);
            Ok::<_, Failure>(Arc::new(Slot { line, kept: Mutex::new(None) }))
        })?;
        // Long enough for the fetch ahead to time out, and leave the kept CRL to this call.
        let kept = tokio::time::timeout(self.calls.timeout * 2, slot.kept.lock()).await;
        let mut kept = kept.or_fail(Reason::CrlUnreachable)?;
        let usable = kept.clone().filter(|(crl, _)| crl.check_fresh(now, self.skew).is_ok());
        if let Some((crl, fetched)) = &usable
            && now.max(*fetched) < after(*fetched, self.config.refresh)
        {
            return Ok(Arc::clone(crl));
        }
        let crl = match (self.fetch(&slot.line, place, issuer, now).await, usable) {
            // An older CRL, served again, must not undo a revocation.
            (Ok(new), Some((old, _))) if new.this_update < old.this_update => old,
            (Ok(new), _) => Arc::new(new),
            (Err(failure), Some((old, _))) => {
                tracing::warn!(%place, %failure, "a CRL was not refreshed; the last one still holds");
                old
            }
            (Err(failure), None) => return Err(failure),
        };
        *kept = Some((Arc::clone(&crl), now));
        Ok(crl)
    }

    async fn fetch(
        &self,
        line: &Line,
        place: &Place,
        issuer: &Arc<Certificate>,
        now: Timestamp,
    ) -> Result<Crl, Failure> {
        let download = async {
            let bytes = match place.clone() {
                Place::Url(url) if url.scheme() == "ldap" => ldap::fetch(&url).await,
                Place::Url(url) => self.web.get(&url, bounds::CRL_BYTES).await,
                Place::File(path) => tokio::task::spawn_blocking(move || read_file(&path))
                    .await
                    .unwrap_or_else(|error| Err(error.into())),
            };
            bytes.or_fail(Reason::CrlUnreachable)
        };
        let (bytes, issuer) = (line.call(download).await?, Arc::clone(issuer));
        let crl = self.pool.run(move || Crl::verify(&bytes, &issuer)).await?;
        crl.check_fresh(now, self.skew)?;
        Ok(crl)
    }
}

fn places(sources: &[CrlSource], certificate: &Certificate) -> Vec<Place> {
    let mut places = Vec::new();
    for source in sources {
        match source {
            CrlSource::Url(url) => places.push(Place::Url(url.clone())),
            CrlSource::File(path) => places.push(Place::File(path.to_path_buf())),
            // A `file:` URL in a certificate stays a URL, which nothing here can open.
            CrlSource::Certificate => places.extend(
                certificate
                    .distribution_points()
                    .iter()
                    .filter_map(certificate::url)
                    .map(Place::Url),
            ),
        }
    }
    places
}

fn read_file(path: &std::path::Path) -> anyhow::Result<Bytes> {
    let mut crls = tls::crls(path)?;
    anyhow::ensure!(crls.len() == 1, "{} holds several CRLs; give each a file", path.display());
    Ok(crls.swap_remove(0).to_vec().into())
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Url(url) => url.fmt(f),
            Self::File(path) => path.display().fmt(f),
        }
    }
}
