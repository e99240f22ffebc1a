//! HTTP calls for a joint CA's OCSP responders and CRLs. The addresses may come from the CA's
//! certificates. Redirects are not followed, because a redirect's address is not trusted.

use std::sync::Arc;

use anyhow::{Result, ensure};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, Response, StatusCode, request};
use quick_cache::sync::Cache;
use url::{Position, Url};

use crate::bounds;
use crate::config::ClientTlsConfig;
use crate::outbound::{ClientTls, Fault, HttpPool};

pub struct CaHttp {
    tls: Option<ClientTls>,
    pools: Cache<String, Arc<HttpPool>>,
}

impl CaHttp {
    pub fn load(tls: Option<&ClientTlsConfig>) -> Result<Self> {
        let tls = tls.map(ClientTls::load).transpose()?;
        Ok(Self { tls, pools: Cache::new(bounds::CA_ADDRESSES) })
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
        let address = origin.parse().map_err(anyhow::Error::msg)?;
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
        let reply = ask(&pool, request, max_bytes).await?;
        ensure!(reply.status() == StatusCode::OK, "HTTP status {}", reply.status());
        Ok(reply.into_body())
    }
}

/// Sends a query, and retries once if the connection breaks. The CA may close a pooled connection
/// just as the relay reuses it. Unlike other POSTs, a query is safe to deliver twice.
pub async fn ask(
    pool: &HttpPool,
    request: Request<Bytes>,
    max_bytes: usize,
) -> Result<Response<Bytes>, Fault> {
    match pool.exchange(request.clone(), max_bytes).await {
        Err(Fault::Broken(_)) => pool.exchange(request, max_bytes).await,
        result => result,
    }
}

fn target(url: &Url) -> &str {
    &url[Position::BeforePath..Position::AfterQuery]
}
