//! Opens connections to one address: the look-up, TCP, the forward proxy and TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures_util::future::select_ok;
use rustls::AlertDescription;
use rustls::pki_types::ServerName;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::resolver::Resolver;
use super::{Address, ClientTls, Fault, Proxy};
use crate::bounds;

pub type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub struct Dialer {
    pub address: Address,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    proxy: Option<Proxy>,
    /// Resolves the proxy's host if there is a proxy. The proxy then resolves the party's host.
    pub(super) resolver: Arc<Resolver>,
}

impl Dialer {
    pub fn new(address: Address, tls: Option<&ClientTls>) -> Result<Self> {
        let tls = match (address.scheme.has_tls(), tls) {
            (true, Some(tls)) => Some((tls.connector.clone(), address.host.clone().try_into()?)),
            (true, None) => bail!("{address} needs `tls.ca_file`, the CA to trust"),
            (false, _) => None,
        };
        let proxy = address.proxy.as_deref().map(Proxy::load).transpose()?;
        let resolver = match &proxy {
            Some(proxy) => Resolver::new(&proxy.address),
            None => Resolver::new(&address),
        };
        Ok(Self { address, tls, proxy, resolver: resolver.into() })
    }

    pub async fn connect(&self) -> Result<Stream, Fault> {
        let (stream, _) = self.connect_within(bounds::CONNECT_TIMEOUT, &[]).await?;
        Ok(stream)
    }

    /// Opens a connection, and closes the connection again. In TLS 1.3 a server refuses a client's
    /// certificate only after the client's handshake is complete, so this waits for such a refusal.
    pub async fn reach(&self) -> Result<(), Fault> {
        let mut stream = self.connect().await?;
        if self.tls.is_none() {
            return Ok(());
        }
        match timeout(bounds::DOCTOR_ALERT_WAIT, stream.read_u8()).await {
            Ok(Err(error)) if alert(&error).is_some() => Err(Fault::Unreachable(error)),
            Ok(Err(_)) => Err(Fault::Broken("the peer closed after the TLS handshake".to_owned())),
            Ok(Ok(_)) | Err(_) => Ok(()),
        }
    }

    /// Connects to one of the host's IP addresses, except those in `skipped`.
    pub(super) async fn connect_within(
        &self,
        limit: Duration,
        skipped: &[SocketAddr],
    ) -> Result<(Stream, SocketAddr), Fault> {
        let silence = |_| Err(io::Error::other(format!("no answer within {limit:?}")));
        let connected = timeout(limit, self.race(skipped)).await.unwrap_or_else(silence);
        connected.map_err(|error| {
            self.resolver.expire();
            Fault::Unreachable(error)
        })
    }

    /// The first connection that is ready wins. The attempt on the next IP address starts when an
    /// attempt fails, or after `CONNECT_STAGGER`.
    async fn race(&self, skipped: &[SocketAddr]) -> io::Result<(Stream, SocketAddr)> {
        let mut peers = self.resolver.addresses().await.map_err(|error| self.on_the_way(error))?;
        peers.retain(|peer| !skipped.contains(peer));
        if peers.is_empty() {
            return Err(io::Error::other("the host has no other IP address"));
        }
        let (failed, mut start) = (&Notify::new(), Instant::now());
        let mut attempts = Vec::new();
        for (position, &peer) in peers.iter().enumerate() {
            attempts.push(Box::pin(async move {
                if position > 0 {
                    tokio::time::timeout_at(start.into(), failed.notified()).await.ok();
                }
                let stream = self.open(peer).await.inspect_err(|_| failed.notify_one())?;
                io::Result::Ok((stream, position))
            }));
            start += bounds::CONNECT_STAGGER;
        }
        let ((stream, winner), _) = select_ok(attempts).await?;
        peers[..winner].iter().for_each(|&peer| self.resolver.avoid(peer));
        self.resolver.stop_avoiding(peers[winner]);
        Ok((stream, peers[winner]))
    }

    async fn open(&self, peer: SocketAddr) -> io::Result<Stream> {
        let stream = self.open_tcp(peer).await.map_err(|error| self.on_the_way(error))?;
        Ok(match &self.tls {
            Some((tls, name)) => Either::Right(Box::new(tls.connect(name.clone(), stream).await?)),
            None => Either::Left(stream),
        })
    }

    async fn open_tcp(&self, peer: SocketAddr) -> io::Result<TcpStream> {
        let mut stream = TcpStream::connect(peer).await?;
        // Nagle's algorithm and delayed ACKs together would add 40 ms to small messages.
        stream.set_nodelay(true)?;
        if let Some(proxy) = &self.proxy {
            proxy.tunnel(&mut stream, &self.address).await?;
        }
        Ok(stream)
    }

    /// Names the proxy in an error that happened before the party was reached.
    fn on_the_way(&self, error: io::Error) -> io::Error {
        match &self.proxy {
            Some(proxy) => io::Error::other(format!("forward proxy {}: {error}", proxy.address)),
            None => error,
        }
    }
}

/// The TLS alert that the peer sent, if an alert caused `error`.
pub fn alert(error: &io::Error) -> Option<AlertDescription> {
    match error.get_ref()?.downcast_ref()? {
        rustls::Error::AlertReceived(alert) => Some(*alert),
        _ => None,
    }
}

/// Whether the peer refused the TLS handshake, and so has read no request (RFC 8446, section 6.2).
pub fn is_refused_handshake(error: &io::Error) -> bool {
    matches!(
        alert(error),
        Some(
            AlertDescription::AccessDenied
                | AlertDescription::BadCertificate
                | AlertDescription::CertificateExpired
                | AlertDescription::CertificateRequired
                | AlertDescription::CertificateRevoked
                | AlertDescription::CertificateUnknown
                | AlertDescription::DecryptError
                | AlertDescription::HandshakeFailure
                | AlertDescription::UnknownCA
                | AlertDescription::UnsupportedCertificate
        )
    )
}
