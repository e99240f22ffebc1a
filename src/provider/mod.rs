//! The providers behind the relay: the APIs that each provider serves, and the calls to providers.

mod bulkhead;
mod data_call;
mod endpoints;
mod health_once;
mod json;
mod keys;
mod link;
mod mapped;
mod operation;
mod slow_operations;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{HeaderName, Response};
use jiff::Timestamp;
use prometheus::Histogram;
use tokio::time::Instant;

use crate::bounds;
use crate::catalogue::{Answer, Api, Catalogue, Industry};
use crate::config::address::Address;
use crate::config::{AdapterKind, ProviderConfig};
use crate::ids::{OrgCode, TranId};
use crate::keys::store_keys::StoreKeys;
use crate::limits::{ApiType, Permit};
use crate::normalise::Findings;
use crate::outbound::{CallOptions, ClientTls, HttpPool, Proxy};
use crate::refusal::Refusal;
use crate::telemetry::metrics::METRICS;
use bulkhead::{Bulkhead, Permits};
use data_call::DataCall;
use endpoints::Endpoints;
use keys::SigningKeys;
use mapped::{Mapped, Protocol};
pub use mapped::{Mapping, SequenceSource};
use operation::Operation;
#[cfg(any(test, feature = "fuzz"))]
pub use {json::target_and_body, mapped::fuzz};

pub struct Provider {
    pub org_code: OrgCode,
    pub industry: Arc<Industry>,
    pub config: ProviderConfig,
    pub wait_seconds: Histogram,
    /// The header that carries a transaction id in this regime.
    trace_header: HeaderName,
    link: Arc<Endpoints<HttpPool>>,
    data: Arc<Endpoints<HttpPool>>,
    /// `None` if the provider uses the standard's JSON.
    mapped: Option<Mapped>,
    bulkhead: Arc<Bulkhead>,
    /// `tls` and `proxy` are kept so that a reload notices a change in their files.
    tls: Option<ClientTls>,
    proxy: Option<Proxy>,
    signing_keys: SigningKeys,
}

impl Provider {
    pub fn new(
        org_code: OrgCode,
        config: &ProviderConfig,
        catalogue: &Catalogue,
        trace_header: HeaderName,
        tran_id_bytes: usize,
    ) -> Result<Self> {
        let industry = Arc::clone(catalogue.industry(&config.industry)?);
        ensure!(!config.versions.is_empty(), "`versions` is empty; list at least one API version");
        for version in &config.versions {
            let known = industry.apis.iter().any(|api| api.version == *version);
            ensure!(known, "industry {} has no version {version:?}", industry.name);
        }
        for code in config.apis.iter().flatten() {
            industry.api(*code, None)?;
        }
        ensure!(
            config.maintenance.iter().all(|m| m.from < m.until),
            "a `maintenance` window ends before it starts"
        );

        let tls = config.tls.as_ref().map(ClientTls::load).transpose()?;
        let pools = |addresses: &[Address]| {
            Endpoints::new(addresses, config.breaker, |address| {
                HttpPool::new(address.clone(), tls.as_ref())
            })
            .map(Arc::new)
        };
        let link = pools(&config.endpoints)?;
        let protocol = Protocol::of(config.adapter);
        let data = if config.data_endpoints.is_empty() || !protocol.transport.has_http_endpoints() {
            Arc::clone(&link)
        } else {
            pools(&config.data_endpoints)?
        };
        let provider = Self {
            org_code,
            industry,
            config: config.clone(),
            wait_seconds: METRICS.provider_seconds.with_label_values(&[org_code.as_str()]),
            trace_header,
            link,
            data,
            mapped: None,
            bulkhead: Bulkhead::new(config.max_concurrent, config.max_queued).into(),
            tls,
            proxy: config.proxy.as_deref().map(Proxy::load).transpose()?,
            signing_keys: SigningKeys::default(),
        };
        let Some(path) = &config.mapping_file else {
            ensure!(protocol.is_standard, "this `adapter` needs a `mapping_file`");
            return Ok(provider);
        };
        let (industry, codes) = (&provider.industry, &catalogue.codes);
        let mapping = Mapping::load(path, industry, &config.versions, codes, tran_id_bytes)?;
        let served =
            industry.apis.iter().map(Arc::as_ref).filter(|api| provider.serves(api).is_ok());
        let mapped = Mapped::new(org_code, mapping, config, served)
            .with_context(|| path.display().to_string())?;
        Ok(Self { mapped: Some(mapped), ..provider })
    }

    /// On a reload, takes over state from the `old` provider. The bulkhead is kept if its limits
    /// are unchanged. Connections, circuit breakers and health status are kept if the connection
    /// settings are unchanged.
    pub fn inherit(&mut self, old: &Self) {
        let (now, was) = (&self.config, &old.config);
        if (now.max_concurrent, now.max_queued) == (was.max_concurrent, was.max_queued) {
            self.bulkhead = Arc::clone(&old.bulkhead);
        }
        let is_same_route = (&now.endpoints, &now.data_endpoints, now.adapter, now.breaker, &self.tls)
            == (&was.endpoints, &was.data_endpoints, was.adapter, was.breaker, &old.tls)
            && self.proxy == old.proxy
            // If a reload turned health checks off, an unhealthy address would never be tried
            // again.
            && now.health_interval == was.health_interval;
        if is_same_route {
            (self.link, self.data) = (Arc::clone(&old.link), Arc::clone(&old.data));
        }
        if let (Some(mapped), Some(old)) = (&mut self.mapped, &old.mapped) {
            mapped.inherit(old, is_same_route);
        }
    }

    /// Must be called before the first call, if the mapping sends `$sequence`.
    pub fn take_numbers_from(&self, source: &Arc<dyn SequenceSource>) {
        self.mapped.iter().for_each(|mapped| mapped.take_numbers_from(source));
    }

    /// Sends the mapping's sign-off, if it has one.
    pub async fn sign_off(&self) {
        if let Some(mapped) = &self.mapped
            && tokio::time::timeout(bounds::SIGN_OFF_TIME, mapped.sign_off()).await.is_err()
        {
            tracing::warn!(provider = %self.org_code, "the provider did not answer the sign-off in time");
        }
    }

    pub fn serves(&self, api: &Api) -> Result<(), Refusal> {
        if api.industry != self.industry.name {
            return Err(Refusal::ApiNotServed);
        }
        if !self.config.versions.contains(&api.version) {
            return Err(Refusal::VersionNotServed);
        }
        let is_listed = self.config.apis.as_ref().is_none_or(|codes| codes.contains(&api.code));
        if is_listed || api.answer != Answer::Provider {
            Ok(())
        } else {
            Err(Refusal::ApiNotServed)
        }
    }

    /// Each API that the provider serves, at the oldest served version.
    pub fn apis(&self) -> Vec<&Api> {
        let mut apis: Vec<&Api> = Vec::new();
        for api in self.industry.apis.iter().filter(|api| self.serves(api).is_ok()) {
            if apis.iter().all(|earlier| earlier.code != api.code) {
                apis.push(api);
            }
        }
        apis
    }

    /// Whether a consent to `scope` would allow any API that the provider serves.
    pub fn has_scope(&self, scope: &str) -> bool {
        self.industry
            .apis
            .iter()
            .any(|api| api.scope.as_deref() == Some(scope) && self.serves(api).is_ok())
    }

    pub fn is_up(&self) -> bool {
        match &self.mapped {
            Some(mapped) => mapped.is_up(&self.data),
            None => self.data.any_up(),
        }
    }

    /// The time left in the maintenance window that contains `now`.
    pub fn maintenance(&self, now: Timestamp) -> Option<Duration> {
        let window = self
            .config
            .maintenance
            .iter()
            .find(|window| (window.from..window.until).contains(&now))?;
        Some(now.duration_until(window.until).unsigned_abs())
    }

    pub fn is_open(&self, now: Timestamp) -> Result<(), Refusal> {
        self.maintenance(now)
            .map_or(Ok(()), |retry_after| Err(Refusal::Maintenance { retry_after }))
    }

    /// Makes a data call. The reply is JSON in the standard's shape, still to be normalised.
    pub async fn fetch(
        &self,
        permit: &Permit<'_>,
        tran_id: TranId,
        store_keys: &StoreKeys,
        now: Timestamp,
        findings: &mut Findings,
    ) -> Result<Bytes, Refusal> {
        let (call, _permit) = self.begin(permit, tran_id, now).await?;
        match &self.mapped {
            None => Ok(json::fetch(&call).await?.into_body()),
            // Boxed, so that the mapped call's state does not enlarge the future of a standard JSON
            // call.
            Some(mapped) => Box::pin(mapped.fetch(&call, store_keys, now, findings)).await,
        }
    }

    /// Makes a data call whose reply is in the sector's own format.
    pub async fn fetch_as_it_is(
        &self,
        permit: &Permit<'_>,
        tran_id: TranId,
        now: Timestamp,
    ) -> Result<Response<Bytes>, Refusal> {
        let (call, _permit) = self.begin(permit, tran_id, now).await?;
        json::fetch(&call).await
    }

    /// Waits for the bulkhead. The call holds the returned semaphore permits until it ends.
    async fn begin<'a>(
        &'a self,
        permit: &'a Permit<'a>,
        tran_id: TranId,
        now: Timestamp,
    ) -> Result<(DataCall<'a>, Permits<'a>), Refusal> {
        self.is_open(now)?;
        let deadline = self.deadline();
        let operation = Operation::Data(permit.request().api.code);
        let is_scheduled = permit.api_type() == ApiType::Scheduled;
        let held = self.bulkhead.acquire(operation, is_scheduled, deadline).await?;
        let ProviderConfig { endpoints, data_endpoints, .. } = &self.config;
        let addresses = if data_endpoints.is_empty() { endpoints } else { data_endpoints };
        let options = CallOptions {
            max_reply_bytes: self.config.max_reply_bytes,
            may_resend: self.resends_data_calls(),
            connect_timeout: self.connect_timeout(addresses),
        };
        let call = DataCall {
            provider: self.org_code,
            permit,
            tran_id,
            deadline,
            operation,
            options,
            trace_header: &self.trace_header,
            http: &self.data,
        };
        Ok((call, held))
    }

    /// By default, a request with a 전문번호 is not sent again, because a bank refuses a repeated number.
    fn resends_data_calls(&self) -> bool {
        let is_numbered = self.config.adapter == AdapterKind::Telegram
            || self.mapped.as_ref().is_some_and(Mapped::sends_sequence);
        self.config.resend_data_calls.unwrap_or(!is_numbered)
    }

    /// Whether the mapping's reply for `api` must echo the call's id.
    pub fn maps_an_echo(&self, api: &Api) -> bool {
        self.mapped.as_ref().is_some_and(|mapped| mapped.has_echo(api))
    }

    /// With several addresses, a silent address must leave time to call the next address.
    fn connect_timeout(&self, addresses: &[Address]) -> Duration {
        if addresses.len() > 1 {
            bounds::CONNECT_TIMEOUT.min(self.config.timeout / 2)
        } else {
            bounds::CONNECT_TIMEOUT
        }
    }

    fn deadline(&self) -> Instant {
        Instant::now() + self.config.timeout
    }
}
