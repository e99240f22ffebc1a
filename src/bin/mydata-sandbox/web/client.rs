//! An HTTP/1.1 client that makes one connection for each call.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use url::{Position, Url};

use super::{JSON, tls};
use crate::manifest::Identity;

const CALL_TIMEOUT: Duration = Duration::from_mins(1);
const MAX_REPLY_BYTES: usize = 16 << 20;
const EXCERPT_CHARACTERS: usize = 400;

pub struct Client(TlsConnector);

#[derive(Clone)]
pub struct Call {
    pub url: Url,
    method: Method,
    pub headers: Vec<(&'static str, String)>,
    pub body: String,
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: String,
}

impl Client {
    pub fn new(ca: &Path, identity: Option<&Identity>) -> Result<Self> {
        Ok(Self(tls::client(ca, identity)?.into()))
    }

    pub async fn send(&self, call: Call) -> Result<Reply> {
        let what = format!("{} {}", call.method, &call.url[..Position::AfterPath]);
        let reply = timeout(CALL_TIMEOUT, self.connect_and_send(call)).await;
        reply.unwrap_or_else(|_| Err(anyhow!("no reply within {CALL_TIMEOUT:?}"))).context(what)
    }

    async fn connect_and_send(&self, call: Call) -> Result<Reply> {
        let host = call.url.host_str().context("the URL has no host")?.replace(['[', ']'], "");
        let port = call.url.port_or_known_default().context("the URL has no port")?;
        let stream = TcpStream::connect((host.as_str(), port)).await?;
        stream.set_nodelay(true)?;
        if call.url.scheme() == "https" {
            exchange(self.0.connect(host.try_into()?, stream).await?, call).await
        } else {
            exchange(stream, call).await
        }
    }
}

impl Call {
    pub fn get(url: Url) -> Self {
        Self { url, method: Method::GET, headers: Vec::new(), body: String::new() }
    }

    pub fn json(url: Url, body: &Value) -> Self {
        Self::post(url, JSON, body.to_string())
    }

    pub fn form(url: Url, fields: &[(&str, &str)]) -> Self {
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        Self::post(url, "application/x-www-form-urlencoded", body)
    }

    pub fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    fn post(url: Url, content_type: &str, body: String) -> Self {
        Self { method: Method::POST, body, ..Self::get(url) }.header("content-type", content_type)
    }
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn json(&self) -> Result<Value> {
        serde_json::from_str(&self.body)
            .with_context(|| format!("the reply is not JSON: {}", self.excerpt()))
    }

    /// The status and the start of the body, for an error message. A page's `<head>` is skipped.
    pub fn excerpt(&self) -> String {
        let text = self.body.split_once("<body").map_or(&*self.body, |(_, visible)| visible);
        let words: Vec<_> = text.split_whitespace().collect();
        let start: String = words.join(" ").chars().take(EXCERPT_CHARACTERS).collect();
        format!("{} {start}", self.status)
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    call: Call,
) -> Result<Reply> {
    let mut request = http::Request::builder()
        .method(call.method)
        .uri(&call.url[Position::BeforePath..Position::AfterQuery])
        .header("host", &call.url[Position::BeforeHost..Position::AfterPort]);
    for (name, value) in call.headers {
        request = request.header(name, value);
    }
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    // The task ends when `sender` is dropped.
    tokio::spawn(connection);
    let reply = sender.send_request(request.body(Full::<Bytes>::from(call.body))?).await?;
    let (head, body) = reply.into_parts();
    let body =
        Limited::new(body, MAX_REPLY_BYTES).collect().await.map_err(|error| anyhow!(error))?;
    let body = String::from_utf8_lossy(&body.to_bytes()).into_owned();
    Ok(Reply { status: head.status, headers: head.headers, body })
}
