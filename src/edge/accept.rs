//! Accepts a connection, up to its first HTTP byte: the PROXY header and the TLS handshake.
//!
//! Only the listener and the TCP peer's address decide the ingress. The bytes that the peer sends
//! do not. The one exception is the admin listener, where TLS only adds access to the console.

use std::fmt::Display;
use std::net::SocketAddr;

use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

use super::handshakes::source_of;
use super::peer::PeerAuth;
use super::{Listener, ListenerKind, proxy_protocol};
use crate::bounds;
use crate::budget::{Holder, Purpose};
use crate::call::Handler;

/// The first byte of a TLS handshake. No HTTP method starts with this byte.
const TLS_HANDSHAKE: u8 = 0x16;

pub(super) enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

pub(super) enum NotAdmitted {
    /// A health check that closed the connection before sending anything.
    Probe,
    Refused {
        reason: &'static str,
        cause: String,
    },
}

#[derive(Clone, Copy, PartialEq)]
enum Ingress {
    Direct,
    Balancer,
    Accelerator { tls: bool },
    LeasedLine { tls: bool },
}

impl<H: Handler> Listener<H> {
    /// Behind a load balancer, `from` is replaced with the caller's address.
    pub(super) async fn admit(
        &self,
        mut stream: TcpStream,
        from: &mut SocketAddr,
    ) -> Result<(Stream, PeerAuth), NotAdmitted> {
        let ingress = self.ingress(*from)?;
        if ingress == Ingress::Balancer {
            first_byte(&stream).await?;
            let source =
                proxy_protocol::source(&mut stream).await.map_err(refused("bad_proxy_header"))?;
            *from = source.unwrap_or(*from);
        }
        let most = self.edge.config.max_handshakes_per_address;
        let cause = "this address has reached `edge.max_handshakes_per_address`";
        let _handshake = match ingress {
            // An accelerator carries many callers, and has already handled the unknown callers.
            Ingress::Accelerator { .. } => None,
            _ => Some(
                (self.handshakes.begin(from.ip(), most))
                    .ok_or_else(|| refused("too_many_handshakes")(cause))?,
            ),
        };
        // Until the handshake has ended, only the address tells callers apart.
        let account = self.budget.account(Holder::Address(source_of(from.ip())));
        let _charge = account
            .charge(bounds::CONNECTION_BYTES, Purpose::Call)
            .map_err(refused("no_memory"))?;
        let Some(trust) = &self.trust else { return Ok((Stream::Plain(stream), PeerAuth::Nobody)) };
        match ingress {
            Ingress::Direct if self.kind != ListenerKind::Admin => {}
            Ingress::Direct if first_byte(&stream).await? != TLS_HANDSHAKE => {
                return Ok((Stream::Plain(stream), PeerAuth::Nobody));
            }
            Ingress::Accelerator { tls: false } => {
                return Ok((Stream::Plain(stream), PeerAuth::Accelerator(None)));
            }
            Ingress::LeasedLine { tls: false } => {
                return Ok((Stream::Plain(stream), PeerAuth::LeasedLine { tls: false }));
            }
            Ingress::LeasedLine { tls: true } => {
                let stream =
                    trust.accept_anyone(stream).await.map_err(refused("handshake_failed"))?;
                return Ok((Stream::Tls(Box::new(stream)), PeerAuth::LeasedLine { tls: true }));
            }
            _ => _ = first_byte(&stream).await?,
        }
        let accepted = trust.accept(stream).await;
        let (stream, certificate) = accepted.map_err(|rejection| {
            refused("handshake_failed")(self.explain(&rejection, from.ip()))
        })?;
        let auth = match ingress {
            Ingress::Accelerator { .. } => PeerAuth::Accelerator(certificate),
            _ => certificate.map_or(PeerAuth::Nobody, PeerAuth::Certificate),
        };
        Ok((Stream::Tls(Box::new(stream)), auth))
    }

    fn ingress(&self, from: SocketAddr) -> Result<Ingress, NotAdmitted> {
        let (dmz, ip) = (self.handler.dmz(), from.ip());
        Ok(match self.kind {
            ListenerKind::Partner if dmz.partner_balancers.contains(ip) => Ingress::Balancer,
            ListenerKind::Pages if dmz.pages_balancers.contains(ip) => Ingress::Balancer,
            ListenerKind::Partner => dmz
                .accelerator(ip)
                .map_or(Ingress::Direct, |it| Ingress::Accelerator { tls: it.tls }),
            ListenerKind::Pages | ListenerKind::Admin => Ingress::Direct,
            ListenerKind::Leased(at) => {
                let cause =
                    "no entry of `dmz.leased_lines` matches this listener and source address";
                let line =
                    dmz.lines(at, ip).next().ok_or_else(|| refused("no_leased_line")(cause))?;
                let (org_code, tls) = (line.org_code.as_str(), line.tls);
                tracing::info!(%from, org_code, tls, "a leased line connects without a certificate");
                Ingress::LeasedLine { tls }
            }
        })
    }
}

/// Waits for the first byte, without consuming it.
async fn first_byte(stream: &TcpStream) -> Result<u8, NotAdmitted> {
    let mut byte = [0];
    match stream.peek(&mut byte).await {
        Ok(1) => Ok(byte[0]),
        _ => Err(NotAdmitted::Probe),
    }
}

fn refused<E: Display>(reason: &'static str) -> impl FnOnce(E) -> NotAdmitted {
    move |cause| NotAdmitted::Refused { reason, cause: cause.to_string() }
}
