//! Identifies a call's registered institution by the certificate and the source address (ch. 3.1).

use super::{Institution, Registry, Role, Service};
use crate::call::fields::Fields;
use crate::call::{Peer, Proof};
use crate::ids::{self, ClientId, OrgCode};
use crate::refusal::Refusal;

/// A call whose certificate or leased line belongs to a registered institution. From this point on,
/// the call is recorded in the history.
pub struct Identified<'a> {
    registry: &'a Registry,
    peer: &'a Peer,
    /// Never empty.
    holders: &'a [OrgCode],
    /// The holders of the certificate's fingerprint, if its serialNumber is registered too.
    more_holders: &'a [OrgCode],
}

/// An institution that presented its own, currently valid certificate from a registered address.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    registry: &'a Registry,
    institution: &'a Institution,
}

impl Registry {
    pub fn identify<'a>(&'a self, peer: &'a Peer) -> Result<Identified<'a>, Refusal> {
        let holders_of = |name: &str| self.by_serial.get(name).map(Vec::as_slice);
        let lists = match &peer.proof {
            Proof::Certificate(id) => {
                let by_serial = id.serial.as_ref().and_then(|it| holders_of(&ids::bare_serial(it)));
                [by_serial, holders_of(&id.fingerprint)]
            }
            Proof::LeasedLine(codes) => [Some(codes.as_slice()), None],
            Proof::Nothing | Proof::BadForward(_) | Proof::Operator { .. } => [None, None],
        };
        let mut lists = lists.into_iter().flatten().filter(|codes| !codes.is_empty());
        let holders = lists.next().ok_or(Refusal::SerialMismatch)?;
        let more_holders = lists.next().unwrap_or_default();
        Ok(Identified { registry: self, peer, holders, more_holders })
    }
}

impl<'a> Identified<'a> {
    /// The institution to record: `claimed` if the certificate belongs to that institution, and
    /// otherwise the certificate's first holder.
    pub fn org_code(&self, claimed: Option<OrgCode>) -> OrgCode {
        let is_holder = |claimed: &OrgCode| self.all_holders().any(|code| code == claimed);
        claimed.filter(is_holder).unwrap_or(self.holders[0])
    }

    /// Whether any holder of the certificate has registered the caller's address.
    pub fn is_at_own_address(&self) -> bool {
        let mut holders = self.all_holders().filter_map(|code| self.registry.institution(*code));
        holders.any(|holder| holder.calls_from(self.peer.ip))
    }

    pub fn admit(&self, claimed: Result<OrgCode, Refusal>) -> Result<Caller<'a>, Refusal> {
        if let Some(lapse) = &self.peer.lapse {
            return Err(Refusal::CertificateInvalid(lapse.clone()));
        }
        let holder = self.registry.institution(self.org_code(claimed.as_ref().ok().copied()));
        let institution = holder.ok_or(Refusal::SerialMismatch)?;
        // A leased line has private addresses, which the portal does not list.
        let is_on_line = matches!(self.peer.proof, Proof::LeasedLine(_));
        if !is_on_line && !institution.calls_from(self.peer.ip) {
            return Err(Refusal::AddressNotAllowed);
        }
        if claimed? != institution.org_code {
            return Err(Refusal::SerialMismatch);
        }
        self.registry.not_blocked(institution.org_code)?;
        Ok(Caller { registry: self.registry, institution })
    }

    fn all_holders(&self) -> impl Iterator<Item = &'a OrgCode> {
        self.holders.iter().chain(self.more_holders)
    }
}

impl<'a> Caller<'a> {
    pub fn org_code(self) -> OrgCode {
        self.institution.org_code
    }

    pub fn institution(self) -> &'a Institution {
        self.institution
    }

    pub fn acting_as(self, role: Role) -> Result<Self, Refusal> {
        if self.institution.acts_as(role) { Ok(self) } else { Err(Refusal::WrongRole) }
    }

    /// Returns one of the caller's own services. A caller that names another institution's service
    /// is treated as claiming to be that institution.
    pub fn service(self, id: &ClientId) -> Result<&'a Service, Refusal> {
        let service = self.registry.service(id).ok_or(Refusal::UnknownClient)?;
        if service.org_code != self.org_code() {
            return Err(Refusal::SerialMismatch);
        }
        self.registry.service_not_blocked(service).map(|()| service)
    }

    /// The service that a token was issued to. The tokens of a service that was removed from the
    /// registry are refused.
    pub fn service_of_token(self, id: &ClientId) -> Result<&'a Service, Refusal> {
        self.service(id).map_err(|refusal| match refusal {
            Refusal::Blocked => refusal,
            _ => Refusal::TokenMisdirected,
        })
    }

    /// The service that `client_id` names.
    pub fn named_service(self, fields: &Fields) -> Result<&'a Service, Refusal> {
        self.service(&fields.require("client_id")?.parse().map_err(|_| Refusal::UnknownClient)?)
    }

    /// The service that `client_id` and `client_secret` authenticate.
    pub fn proven_service(self, fields: &Fields) -> Result<&'a Service, Refusal> {
        let service = self.named_service(fields)?;
        if service.has_secret(fields.require("client_secret")?) {
            Ok(service)
        } else {
            Err(Refusal::WrongSecret)
        }
    }
}
