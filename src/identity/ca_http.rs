//! HTTP calls for a joint CA's OCSP responders and CRLs. The addresses may come from the CA's
//! certificates. Redirects are not followed, because a redirect's address is not trusted.

use std::sync::Arc;

use anyhow::{Result, ensure};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, StatusCode, request};
use quick_cache::sync::Cache;
use url::{Position, Url};

use crate::bounds;
use crate::config::JointCaConfig;
use crate::config::address::ProxyConfig;
use crate::outbound::{Address, CallOptions, ClientTls, HttpPool};

pub struct CaHttp {
    tls: Option<ClientTls>,
    pub proxy: Option<Arc<ProxyConfig>>,
    pools: Cache<String, Arc<HttpPool>>,
}

impl CaHttp {
    pub fn load(ca: &JointCaConfig) -> Result<Self> {
        let tls = ca.tls.as_ref().map(ClientTls::load).transpose()?;
        Ok(Self { tls, proxy: ca.proxy.clone(), pools: Cache::new(bounds::CA_ADDRESSES) })
    }

    pub async fn get(&self, url: &Url, max_bytes: usize) -> Result<Bytes> {
        self.send(url, Request::get(target(url)), Bytes::new(), max_bytes).await
    }

    pub async fn post(&self, url: &Url, kind: &str, body: Bytes) -> Result<Bytes> {
        let request = Request::post(target(url)).header(CONTENT_TYPE, kind);
        self.send(url, request, body, bounds::CA_REPLY_BYTES).await
    }

    /// Fails if `url` cannot be called at all, such as an `https://` URL without a trusted CA.
    pub fn pool(&self, url: &Url) -> Result<Arc<HttpPool>> {
        let origin = &url[..Position::AfterPort];
        if let Some(pool) = self.pools.get(origin) {
            return Ok(pool);
        }
        let address = Address::of_url(url, self.proxy.as_ref())?;
        let pool = Arc::new(HttpPool::new(address, self.tls.as_ref())?);
        self.pools.insert(origin.to_owned(), Arc::clone(&pool));
        Ok(pool)
    }

    async fn send(
        &self,
        url: &Url,
        request: request::Builder,
        body: Bytes,
        max_bytes: usize,
    ) -> Result<Bytes> {
        let (pool, request) = (self.pool(url)?, request.body(body)?);
        // OCSP and CRL requests only read.
        let options = CallOptions { may_resend: true, ..CallOptions::once(max_bytes) };
        let reply = pool.exchange_with(request, options).await?;
        ensure!(reply.status() == StatusCode::OK, "HTTP status {}", reply.status());
        Ok(reply.into_body())
    }
}

fn target(url: &Url) -> &str {
    &url[Position::BeforePath..Position::AfterQuery]
}
