//! Pooled HTTP/1.1 connections to one address, plain or over TLS.
//!
//! A connection returns to the pool only once its reply has been read whole. A call that is dropped
//! closes its connection, so a late reply can never reach the next caller.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use http::header::HOST;
use http::{HeaderValue, Method, Request, Response, Uri};
use http_body_util::Full;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use thread_local::ThreadLocal;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;

use super::{Address, Scheme};
use crate::body::{self, BodyFault};
use crate::config::ClientTlsConfig;
use crate::{bounds, tls};

pub struct Pool {
    address: Address,
    host: HeaderValue,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    /// Each thread keeps its own connections, so a call never crosses to another worker.
    idle: ThreadLocal<RefCell<Vec<(Sender, Instant)>>>,
}

/// Whom the relay trusts as a server, and the certificate that it shows.
#[derive(Clone)]
pub struct ClientTls(TlsConnector);

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// Nothing was sent, so the request may go elsewhere.
    #[error("cannot connect: {0}")]
    Unreachable(io::Error),
    /// The request may have been acted on.
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
}

type Sender = SendRequest<Full<Bytes>>;

impl ClientTls {
    pub fn load(config: &ClientTlsConfig) -> Result<Self> {
        let builder = ClientConfig::builder_with_provider(tls::crypto())
            .with_protocol_versions(tls::VERSIONS)?
            .with_root_certificates(tls::roots(&[&config.ca_file]).context("`ca_file`")?);
        let client = match (&config.cert_file, &config.key_file) {
            (Some(cert), Some(key)) => builder.with_client_cert_resolver(tls::identity(cert, key)?),
            (None, None) => builder.with_no_client_auth(),
            _ => bail!("tls.cert_file and tls.key_file go together"),
        };
        Ok(Self(Arc::new(client).into()))
    }
}

impl Pool {
    pub fn new(address: Address, tls: Option<&ClientTls>) -> Result<Self> {
        ensure!(address.scheme != Scheme::Tcp, "{address} must be http:// or https://");
        let tls = match (address.scheme, tls) {
            (Scheme::Https, Some(tls)) => Some((tls.0.clone(), address.host.clone().try_into()?)),
            (Scheme::Https, None) => bail!("{address} needs `tls.ca_file`, the CA to trust"),
            _ => None,
        };
        Ok(Self { host: address.authority.parse()?, address, tls, idle: ThreadLocal::new() })
    }

    /// Sends `request`, whose URI is a path, and reads the whole reply. The caller sets the deadline.
    ///
    /// The other side may close a pooled connection just as it is reused. The request then goes
    /// again on a new one if it had not left yet or is a GET. A POST is never delivered twice.
    pub async fn exchange(
        &self,
        request: Request<Bytes>,
        max_reply_bytes: usize,
    ) -> Result<Response<Bytes>, Fault> {
        let mut request = self.addressed(request)?;
        if let Some(mut sender) = self.reuse().await {
            let spare = (request.method() == Method::GET).then(|| request.clone());
            match sender.try_send_request(request).await {
                Ok(reply) => return self.finish(sender, reply, max_reply_bytes).await,
                Err(mut error) => {
                    let again = error.take_message().or(spare);
                    request = again.ok_or_else(|| broken(&error.into_error()))?;
                }
            }
        }
        // Boxed because a TLS handshake is large, and would be part of every call's future.
        let mut sender = Box::pin(self.connect()).await.map_err(Fault::Unreachable)?;
        let reply = sender.send_request(request).await.map_err(|error| broken(&error))?;
        self.finish(sender, reply, max_reply_bytes).await
    }

    fn addressed(&self, mut request: Request<Bytes>) -> Result<Request<Full<Bytes>>, Fault> {
        if !self.address.prefix.is_empty() {
            let uri = format!("{}{}", self.address.prefix, request.uri());
            *request.uri_mut() =
                Uri::try_from(uri).map_err(|error| Fault::Unreachable(io::Error::other(error)))?;
        }
        request.headers_mut().insert(HOST, self.host.clone());
        Ok(request.map(Full::new))
    }

    async fn reuse(&self) -> Option<Sender> {
        loop {
            let (mut sender, since) = self.idle.get()?.borrow_mut().pop()?;
            if since.elapsed() < bounds::POOL_IDLE_TIME && sender.ready().await.is_ok() {
                return Some(sender);
            }
        }
    }

    async fn connect(&self) -> io::Result<Sender> {
        let connecting = async {
            let stream = self.address.connect().await?;
            match &self.tls {
                Some((tls, name)) => start_http(tls.connect(name.clone(), stream).await?).await,
                None => start_http(stream).await,
            }
        };
        tokio::time::timeout(bounds::CONNECT_TIMEOUT, connecting).await?
    }

    async fn finish(
        &self,
        sender: Sender,
        reply: Response<hyper::body::Incoming>,
        max_bytes: usize,
    ) -> Result<Response<Bytes>, Fault> {
        let (head, body) = reply.into_parts();
        let body = body::read(body, max_bytes).await.map_err(|fault| match fault {
            BodyFault::TooLarge => Fault::TooLarge(max_bytes),
            BodyFault::Broken | BodyFault::Late => Fault::Broken(fault.to_string()),
        })?;
        let mut idle = self.idle.get_or_default().borrow_mut();
        if idle.len() < bounds::POOL_IDLE_CONNECTIONS {
            idle.push((sender, Instant::now()));
        }
        Ok(Response::from_parts(head, body))
    }
}

async fn start_http(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> io::Result<Sender> {
    let (sender, connection) =
        http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    // The connection's error also reaches the call that is using it, which reports it.
    tokio::spawn(async move { connection.await.ok() });
    Ok(sender)
}

fn broken(error: &hyper::Error) -> Fault {
    let cause = std::error::Error::source(error);
    Fault::Broken(cause.map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}")))
}
