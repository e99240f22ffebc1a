//! An HTTP/1.1 server on a free loopback port.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, LOCATION};
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::ServerConfig;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::{JSON, socket, tls};

const MAX_BODY_BYTES: usize = 1 << 20;
/// Applies to a TLS handshake, and separately to reading a request body.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

pub type Response = http::Response<Full<Bytes>>;

pub struct Request {
    pub method: String,
    pub path: String,
    pub query: String,
    pub body: Bytes,
    /// The serialNumber in the client's certificate.
    pub client: Option<String>,
    headers: HeaderMap,
}

pub trait Site: Send + Sync + 'static {
    /// An error becomes a 500 and a line on standard error.
    fn answer(&self, request: Request) -> impl Future<Output = Result<Response>> + Send;
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

/// Returns the server's URL, and the future that runs the server.
pub fn listen<S: Site>(
    tls: Option<Arc<ServerConfig>>,
    site: S,
) -> Result<(String, impl Future<Output = ()> + Send)> {
    let (scheme, site) = (if tls.is_some() { "https" } else { "http" }, Arc::new(site));
    let (address, server) = socket::accept(move |stream| open(stream, tls.clone(), site.clone()))?;
    Ok((format!("{scheme}://{address}"), server))
}

pub fn json(status: StatusCode, body: &Value) -> Response {
    response(status, JSON, body.to_string())
}

/// Sets a party's state from a JSON body.
pub fn replace<T: DeserializeOwned>(state: &Mutex<T>, body: &[u8]) -> Response {
    match serde_json::from_slice(body).map(|new| *state.lock() = new) {
        Ok(()) => json(StatusCode::OK, &serde_json::json!({})),
        Err(error) => {
            json(StatusCode::BAD_REQUEST, &serde_json::json!({ "error": error.to_string() }))
        }
    }
}

pub fn html(status: StatusCode, page: String) -> Response {
    let mut response = response(status, "text/html; charset=utf-8", page);
    let policy = HeaderValue::from_static("default-src 'none'; style-src 'unsafe-inline'");
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, policy);
    response
}

pub fn redirect(url: &str) -> Result<Response> {
    let builder = http::Response::builder().status(StatusCode::FOUND).header(LOCATION, url);
    Ok(builder.body(Full::default())?)
}

fn response(status: StatusCode, content_type: &'static str, body: String) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

async fn open(
    stream: TcpStream,
    tls: Option<Arc<ServerConfig>>,
    site: Arc<impl Site>,
) -> Result<()> {
    stream.set_nodelay(true)?;
    let Some(tls) = tls else { return converse(stream, None, &*site).await };
    let stream = timeout(READ_TIMEOUT, TlsAcceptor::from(tls).accept(stream)).await??;
    let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
    let client = chain.first().and_then(tls::serial_num);
    converse(stream, client, &*site).await
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    client: Option<String>,
    site: &impl Site,
) -> Result<()> {
    let service = service_fn(|request| answer(request, client.clone(), site));
    Ok(http1::Builder::new().serve_connection(TokioIo::new(stream), service).await?)
}

async fn answer(
    request: http::Request<Incoming>,
    client: Option<String>,
    site: &impl Site,
) -> Result<Response> {
    let (head, body) = request.into_parts();
    let body = timeout(READ_TIMEOUT, Limited::new(body, MAX_BODY_BYTES).collect()).await?;
    let request = Request {
        method: head.method.to_string(),
        path: head.uri.path().into(),
        query: head.uri.query().unwrap_or_default().into(),
        body: body.map_err(|error| anyhow!(error))?.to_bytes(),
        client,
        headers: head.headers,
    };
    Ok(site.answer(request).await.unwrap_or_else(|error| {
        eprintln!("a simulated party failed: {error:#}");
        let text = format!("{error:#}\n");
        response(StatusCode::INTERNAL_SERVER_ERROR, "text/plain; charset=utf-8", text)
    }))
}
