//! Who may call the relay: institutions, their services and their credentials.
//!
//! A registry never changes. A new one replaces it whole.

mod caller;
mod entries;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;
use serde::Deserialize;

pub use caller::{Caller, Identified};
pub use entries::{Institution, Role, Service};

use crate::files;
use crate::names::{ClientId, OrgCode};

#[derive(Default)]
pub struct Registry {
    institutions: HashMap<OrgCode, Institution>,
    services: HashMap<ClientId, Service>,
    /// A company in several industries has a code for each, and one certificate.
    by_serial: HashMap<String, Vec<OrgCode>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    institutions: Vec<Institution>,
    #[serde(default)]
    services: Vec<Service>,
}

impl Registry {
    pub fn load(path: &Path) -> Result<Self> {
        let File { institutions, services } = files::read_toml(path)?;
        Self::new(institutions, services).with_context(|| path.display().to_string())
    }

    pub fn new(institutions: Vec<Institution>, services: Vec<Service>) -> Result<Self> {
        let mut registry = Self::default();
        for institution in institutions {
            let code = institution.org_code;
            institution.validate().with_context(|| format!("institution {code}"))?;
            if let Some(serial) = &institution.serial_num {
                registry.by_serial.entry(serial.clone()).or_default().push(code);
            }
            let earlier = registry.institutions.insert(code, institution);
            ensure!(earlier.is_none(), "institution {code} is listed twice");
        }
        for service in services {
            let (id, owner) = (service.client_id.clone(), service.org_code);
            service.validate().with_context(|| format!("service {id}"))?;
            ensure!(
                registry.institution(owner).is_some_and(|owner| owner.role != Role::Provider),
                "service {id} belongs to {owner}, which is not listed as a recipient or the portal"
            );
            ensure!(
                registry.services.insert(id.clone(), service).is_none(),
                "service {id} is listed twice"
            );
        }
        Ok(registry)
    }

    pub fn institution(&self, code: OrgCode) -> Option<&Institution> {
        self.institutions.get(&code)
    }

    pub fn service(&self, id: &ClientId) -> Option<&Service> {
        self.services.get(id)
    }

    /// An institution's name for people, or else its code.
    pub fn name_of(&self, code: OrgCode) -> String {
        self.institution(code).map_or_else(|| code.to_string(), |known| known.name.clone())
    }

    pub fn size(&self) -> (usize, usize) {
        (self.institutions.len(), self.services.len())
    }
}
