//! How a connection is authenticated, and what that proves about the caller of each call.
//!
//! The proof is computed for each call, so that a reload also applies to open connections.

use std::net::IpAddr;

use http::HeaderMap;
use jiff::Timestamp;

use super::certificate::ClientCertificate;
use super::{Listener, ListenerKind, forwarded};
use crate::call::{Handler, Peer, Proof};
use crate::ids::bare_serial;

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
    pub(super) fn peer(
        &self,
        auth: &PeerAuth,
        ip: IpAddr,
        headers: &HeaderMap,
        now: Timestamp,
    ) -> Peer {
        let without_lapse = |proof| Peer { ip, proof, lapse: None };
        match (auth, self.kind) {
            (PeerAuth::Certificate(certificate), ListenerKind::Admin) => {
                Peer { ip, proof: certificate.operator(), lapse: certificate.lapse(now) }
            }
            (PeerAuth::Certificate(certificate), _) => {
                Peer { ip, proof: certificate.institution(), lapse: certificate.lapse(now) }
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
            let own = own.filter(|own| own.serial().map(bare_serial) == Some(bare_serial(serial)));
            let own = own.ok_or("the accelerator's certificate does not match its `serial_num`")?;
            if let Some(lapse) = own.lapse(now) {
                return Err(format!("the accelerator's own certificate is not valid: {lapse}"));
            }
        }
        let ip = forwarded::address(headers, &accelerator.address_header)?;
        let certificate = self.forwarded.get(headers, &accelerator.certificate_header, trust)?;
        match certificate.lapse(now) {
            Some(lapse) => Err(format!("the certificate of {ip} is not valid: {lapse}")),
            None => Ok(Peer { ip, proof: certificate.institution(), lapse: None }),
        }
    }
}
