//! Who may call the relay: institutions, their services and their credentials.
//!
//! A registry has three layers. The portal's lists are the base, and the registry file overrides
//! the lists. The portal's deletions and the operators' blocks override both. A `Registry` is
//! immutable: every change builds a new `Registry`.

mod caller;
mod entries;
pub mod firewall;
mod local;
pub mod serial_num;
mod stored;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};

pub use caller::{Caller, Identified};
pub use entries::{Identifier, Institution, RecipientClass, Role, SecretHash, Service};
pub use local::Local;
pub use stored::{Block, Change, Changes, Entry, Roll, Stored, Target, Update};

use crate::ids::{ClientId, OrgCode};
use crate::refusal::Refusal;

#[derive(Default)]
pub struct Registry {
    institutions: HashMap<OrgCode, Institution>,
    services: HashMap<ClientId, Service>,
    /// By serialNumber and by fingerprint. A company in several industries has one institution code
    /// per industry, but only one certificate.
    by_serial: HashMap<String, Vec<OrgCode>>,
    by_owner: HashMap<OrgCode, Vec<ClientId>>,
    deleted: BTreeSet<OrgCode>,
    blocked_institutions: HashSet<OrgCode>,
    blocked_services: HashSet<ClientId>,
    /// One line for each entry that has no effect, with the reason.
    pub unused: Vec<String>,
    /// No registry sync has succeeded yet, and the registry file alone allows no recipient to call.
    pub awaits_portal: bool,
}

impl Registry {
    pub fn compose(local: &Local, stored: &Stored) -> Self {
        let nothing = Stored::default();
        let listed = if local.has_portal { stored } else { &nothing };
        let mut registry = Self::default();
        registry.add_institutions(local, &listed.institutions);
        registry.add_services(local, &listed.services);
        for target in stored.blocks.keys() {
            match target {
                Target::Institution(code) => registry.blocked_institutions.insert(*code),
                Target::Service(id) => registry.blocked_services.insert(id.clone()),
            };
        }
        let is_recipient = |code| registry.institutions[code].acts_as(Role::Recipient);
        registry.awaits_portal = local.has_portal
            && stored.synced_at.is_none()
            && !registry.by_owner.keys().any(is_recipient);
        registry
    }

    pub fn institution(&self, code: OrgCode) -> Option<&Institution> {
        self.institutions.get(&code)
    }

    pub fn service(&self, id: &ClientId) -> Option<&Service> {
        self.services.get(id)
    }

    /// Sorted by institution code.
    pub fn institutions(&self) -> Vec<&Institution> {
        let mut all: Vec<_> = self.institutions.values().collect();
        all.sort_by_key(|institution| institution.org_code);
        all
    }

    /// The credentials for `provider`'s data, sorted by client id.
    pub fn credentials_for(&self, provider: OrgCode) -> Vec<&Service> {
        let is_for = |service: &&Service| service.provider == Some(provider);
        let mut all: Vec<_> = self.services.values().filter(is_for).collect();
        all.sort_by_key(|service| &service.client_id);
        all
    }

    pub fn services_of(&self, code: OrgCode) -> &[ClientId] {
        self.by_owner.get(&code).map_or(&[], Vec::as_slice)
    }

    /// Infers the credential that institution `code` uses at `provider`. The result is the
    /// institution's only credential, or else its only credential for `provider`.
    pub fn sole_credential(&self, code: OrgCode, provider: OrgCode) -> Option<&ClientId> {
        let held = self.services_of(code);
        let is_there = |id: &&ClientId| self.services[*id].provider == Some(provider);
        let mut meant = held.iter().filter(|id| held.len() == 1 || is_there(id));
        meant.next().filter(|_| meant.next().is_none())
    }

    /// The institution's display name, or its code if the institution is not registered.
    pub fn name_of(&self, code: OrgCode) -> String {
        self.institution(code).map_or_else(|| code.to_string(), |known| known.name.clone())
    }

    pub fn size(&self) -> (usize, usize) {
        (self.institutions.len(), self.services.len())
    }

    pub fn is_deleted(&self, code: OrgCode) -> bool {
        self.deleted.contains(&code)
    }

    pub fn not_blocked(&self, code: OrgCode) -> Result<(), Refusal> {
        if self.blocked_institutions.contains(&code) { Err(Refusal::Blocked) } else { Ok(()) }
    }

    /// Succeeds only if neither the service nor its institution is blocked.
    pub fn service_not_blocked(&self, service: &Service) -> Result<(), Refusal> {
        if self.blocked_services.contains(&service.client_id) {
            return Err(Refusal::Blocked);
        }
        self.not_blocked(service.org_code)
    }

    fn add_institutions(&mut self, local: &Local, listed: &Roll<OrgCode, Institution>) {
        let mut all = listed.entries.clone();
        for entry in &local.institutions {
            let code = entry.org_code;
            match entry.over(all.get(&code).cloned()) {
                _ if listed.deleted.contains(&code) => {
                    self.unused.push(format!("institution {code}: the portal has deleted it"));
                }
                Ok(whole) => _ = all.insert(code, whole),
                Err(error) => {
                    self.unused.push(format!("institution {code}: {}", local.unusable(&error)));
                }
            }
        }
        for (code, institution) in &all {
            match institution.serial_num.as_deref().map(serial_num::entries) {
                Some(Ok(names)) => {
                    for name in names {
                        self.by_serial.entry(name).or_default().push(*code);
                    }
                }
                // An earlier release may have stored this entry.
                Some(Err(error)) => {
                    self.unused.push(format!("institution {code} cannot call: {error}"));
                }
                None => {}
            }
        }
        self.institutions.extend(all);
        self.deleted.clone_from(&listed.deleted);
    }

    fn add_services(&mut self, local: &Local, listed: &Roll<ClientId, Service>) {
        let mut all = listed.entries.clone();
        for entry in &local.services {
            let id = &entry.client_id;
            match entry.over(all.get(id)) {
                _ if listed.deleted.contains(id) => {
                    self.unused.push(format!("service {id}: the portal has deleted it"));
                }
                Ok(whole) => _ = all.insert(id.clone(), whole),
                Err(error) => self.unused.push(format!("service {id}: {}", local.unusable(&error))),
            }
        }
        for (id, service) in all {
            let owner = service.org_code;
            if self.institution(owner).is_some_and(Institution::may_hold_services) {
                self.by_owner.entry(owner).or_default().push(id.clone());
                self.services.insert(id, service);
            } else {
                self.unused.push(format!(
                    "service {id} belongs to {owner}, which is not listed as a recipient or the portal"
                ));
            }
        }
    }
}
