//! How a connection is authenticated, and what that proves about the caller of each call.
//!
//! The proof is computed for each call, so that a reload also applies to open connections.

use std::net::IpAddr;

use http::HeaderMap;
use jiff::Timestamp;

use super::certificate::{self, ClientCertificate};
use super::verifier::Rejection;
use super::{Listener, ListenerKind, forwarded};
use crate::budget::Holder;
use crate::call::{Handler, Peer, Proof};

pub(super) enum PeerAuth {
    Nobody,
    Certificate(ClientCertificate),
    /// Contains the accelerator's own certificate, if the accelerator connected with TLS.
    Accelerator(Option<ClientCertificate>),
    LeasedLine {
        tls: bool,
    },
}

impl<H: Handler> Listener<H> {
    /// Whose share of the memory budget a caller with a certificate uses. A certificate alone must not
    /// spend an institution's share, and many certificates must not get many shares.
    pub(super) fn holder(&self, peer: &Peer) -> Holder {
        match &peer.proof {
            Proof::Certificate(id) if self.handler.is_registered(peer) => {
                Holder::Certificate(id.name())
            }
            _ => Holder::Unregistered,
        }
    }

    pub(super) fn peer(
        &self,
        auth: &PeerAuth,
        ip: IpAddr,
        headers: &HeaderMap,
        now: Timestamp,
    ) -> Peer {
        let without_lapse = |proof| Peer { ip, proof, lapse: None };
        let lapse = |it: &ClientCertificate| it.lapse(now).map(|lapse| self.explain(&lapse, ip));
        match (auth, self.kind) {
            (PeerAuth::Certificate(certificate), ListenerKind::Admin) => {
                Peer { ip, proof: certificate.operator(), lapse: lapse(certificate) }
            }
            (PeerAuth::Certificate(certificate), _) => {
                Peer { ip, proof: certificate.institution(), lapse: lapse(certificate) }
            }
            (PeerAuth::Accelerator(own), _) => (self.forwarded(own.as_ref(), ip, headers, now))
                .unwrap_or_else(|cause| without_lapse(Proof::BadForward(cause))),
            (PeerAuth::LeasedLine { tls }, ListenerKind::Leased(at)) => {
                let dmz = self.handler.dmz();
                let lines = dmz.lines(at, ip).filter(|line| *tls || !line.tls);
                without_lapse(Proof::LeasedLine(lines.map(|line| line.org_code).collect()))
            }
            (PeerAuth::Nobody | PeerAuth::LeasedLine { .. }, _) => without_lapse(Proof::Nothing),
        }
    }

    /// Says why a certificate is refused. Every web server has a certificate for serverAuth, so the
    /// setting is named only if it would have let this caller in.
    pub(super) fn explain(&self, rejection: &Rejection, ip: IpAddr) -> String {
        let would_help = self.kind == ListenerKind::Partner
            && rejection.server_only.as_ref().is_some_and(|leaf| {
                let (id, dmz) = (certificate::id_of(leaf), self.handler.dmz());
                let device = dmz.accelerator(ip).and_then(|device| device.serial_num.as_ref());
                let is_device = device.is_some_and(|serial| id.is(serial));
                let peer = Peer { ip, proof: Proof::Certificate(id.into()), lapse: None };
                is_device || self.handler.is_registered(&peer)
            });
        if would_help {
            format!(
                "{rejection}; `partner.accept_server_certificates = true` would admit this caller"
            )
        } else {
            rejection.to_string()
        }
    }

    /// The accelerator has verified that the caller has the private key. Everything else is
    /// verified again here. An invalid certificate identifies no institution, because a direct
    /// connection with that certificate would have failed at the handshake.
    fn forwarded(
        &self,
        own: Option<&ClientCertificate>,
        from: IpAddr,
        headers: &HeaderMap,
        now: Timestamp,
    ) -> Result<Peer, String> {
        let dmz = self.handler.dmz();
        let listed = dmz.accelerator(from).zip(self.trust.as_ref());
        let (accelerator, trust) =
            listed.ok_or("the accelerator is no longer in `dmz.accelerators`")?;
        if let Some(serial) = &accelerator.serial_num {
            let own = own.filter(|own| own.id.is(serial));
            let own = own.ok_or("the accelerator's certificate does not match its `serial_num`")?;
            if let Some(lapse) = own.lapse(now) {
                let lapse = self.explain(&lapse, from);
                return Err(format!("the accelerator's own certificate is not valid: {lapse}"));
            }
        }
        let ip = forwarded::address(headers, &accelerator.address_header)?;
        let certificate = self.forwarded.get(headers, &accelerator.certificate_header, trust)?;
        match certificate.lapse(now) {
            Some(lapse) => {
                Err(format!("the certificate of {ip} is not valid: {}", self.explain(&lapse, ip)))
            }
            None => Ok(Peer { ip, proof: certificate.institution(), lapse: None }),
        }
    }
}
