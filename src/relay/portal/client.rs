//! The HTTP client for the portal, and the token that the relay authenticates with.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Request, Response, StatusCode, request};
use serde_json::Value;
use tokio::sync::Mutex;

use crate::bounds;
use crate::catalogue::RSP_CODE;
use crate::config::PortalConfig;
use crate::files::{self, charset};
use crate::ids::Secret;
use crate::outbound::{ClientTls, HttpPool, IssuedToken, TokenCache};
use crate::relay::Setup;

/// The most characters of the portal's text that an error quotes.
const QUOTED_CHARACTERS: usize = 200;
/// The minimum length of a quoted word that is treated as a possible secret.
const SECRET_BYTES: usize = 10;

pub struct Link {
    pub config: PortalConfig,
    client_secret: Secret,
    pool: HttpPool,
    token: Arc<TokenCache>,
    /// `syncing` is locked during a registry sync, and `sending` during a round of the outbox. An
    /// operator's command can start either while the background task is running.
    pub syncing: Arc<Mutex<()>>,
    pub sending: Arc<Mutex<()>>,
}

/// Makes calls to the portal with one setup.
pub struct PortalClient<'a> {
    pub setup: &'a Setup,
    pub link: &'a Link,
}

impl Link {
    pub fn load(config: &PortalConfig) -> Result<Self> {
        ensure!(
            config.version.bytes().all(|byte| byte.is_ascii_alphanumeric()),
            "`version` must be letters and digits, such as \"v1\", or empty"
        );
        let tls = config.tls.as_ref().map(ClientTls::load).transpose()?;
        Ok(Self {
            config: config.clone(),
            client_secret: files::read_secret(&config.client_secret_file)?,
            pool: HttpPool::new(config.url.clone(), tls.as_ref())?,
            token: Arc::default(),
            syncing: Arc::default(),
            sending: Arc::default(),
        })
    }

    /// Shares the locks of `old` on a reload. Keeps the token if the URL and the credential are
    /// unchanged.
    pub fn inherit(&mut self, old: &Self) {
        (self.syncing, self.sending) = (Arc::clone(&old.syncing), Arc::clone(&old.sending));
        if (&self.config.url, &self.config.client_id, self.client_secret.expose())
            == (&old.config.url, &old.config.client_id, old.client_secret.expose())
        {
            self.token = Arc::clone(&old.token);
        }
    }

    /// Completes `request` with the form of RFC 6749, section 4.4.
    pub fn token_request(&self, request: request::Builder, scope: &str) -> Result<Request<Bytes>> {
        let form = IssuedToken::form(self.config.client_id.as_str(), &self.client_secret, scope);
        Ok(request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(form)?)
    }
}

impl<'a> PortalClient<'a> {
    pub fn new(setup: &'a Setup) -> Result<Self> {
        Ok(Self { setup, link: setup.portal.as_ref().context("no `portal` is configured")? })
    }

    /// Sends `request` with the token, and returns the JSON of a 2xx reply. If the portal refuses
    /// the token, gets a new token and retries once.
    pub async fn call(&self, request: Request<Bytes>) -> Result<Value> {
        let with = |token: &HeaderValue| {
            let mut request = request.clone();
            request.headers_mut().insert(AUTHORIZATION, token.clone());
            request
        };
        let token = self.token(None).await?;
        let mut reply = self.exchange(with(&token)).await?;
        if reply.status() == StatusCode::UNAUTHORIZED {
            reply = self.exchange(with(&self.token(Some(&token)).await?)).await?;
        }
        self.read(&reply)
    }

    /// Checks that the portal accepts the relay's credential.
    pub async fn log_in(&self) -> Result<()> {
        self.token(None).await.map(drop)
    }

    pub fn check_success(&self, body: &Value) -> Result<()> {
        let is_success = body[RSP_CODE] == *self.setup.catalogue.codes.success.code;
        ensure!(is_success, "the portal answered {}", self.quote(body));
        Ok(())
    }

    /// The portal's error text, made safe for the log. The portal may repeat a token or a secret in
    /// any encoding, so every long word that contains a digit is hidden.
    fn quote(&self, body: &Value) -> String {
        let parts = ["rsp_code", "rsp_msg", "error", "error_description"];
        let words: Vec<_> = parts.iter().filter_map(|name| body[name].as_str()).collect();
        let words = words.join(" ").replace(self.link.client_secret.expose(), "..");
        let is_secret = |word: &str| word.len() >= SECRET_BYTES && word.contains(char::is_numeric);
        let words = words.split(' ').map(|word| if is_secret(word) { ".." } else { word });
        let words = words.collect::<Vec<_>>().join(" ");
        format!("{:?}", words.chars().take(QUOTED_CHARACTERS).collect::<String>())
    }

    async fn token(&self, refused: Option<&HeaderValue>) -> Result<HeaderValue> {
        let fetch = async {
            let request = self.setup.dialect.portal.token_request(self)?;
            let body = self.read(&self.exchange(request).await?)?;
            IssuedToken::read(&body).map_err(anyhow::Error::msg)
        };
        self.link.token.get(refused, fetch).await.context("cannot get a token from the portal")
    }

    async fn exchange(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>> {
        let (trace_header, tran_id) = (&self.setup.dialect.trace_header, self.setup.new_tran_id());
        request.headers_mut().insert(trace_header, tran_id.as_str().try_into()?);
        let PortalConfig { url, timeout, .. } = &self.link.config;
        let what = format!("{} {url}{} ({tran_id})", request.method(), request.uri().path());
        let exchange = self.link.pool.exchange(request, bounds::PORTAL_REPLY_BYTES);
        let Ok(reply) = tokio::time::timeout(*timeout, exchange).await else {
            bail!("{what}: no answer within {timeout:?}");
        };
        let reply = reply.with_context(|| what.clone())?;
        ensure!(
            reply.headers().get_all(trace_header).iter().all(|echo| echo == tran_id.as_str()),
            "{what}: the reply's {trace_header} differs from the request's"
        );
        Ok(reply)
    }

    fn read(&self, reply: &Response<Bytes>) -> Result<Value> {
        let body = serde_json::from_slice(&charset::unmarked(reply.body()));
        if !reply.status().is_success() {
            let words = body.map(|body| self.quote(&body)).unwrap_or_default();
            bail!("the portal answered HTTP {} {words}", reply.status().as_u16());
        }
        body.context("the portal's reply is not JSON")
    }
}
