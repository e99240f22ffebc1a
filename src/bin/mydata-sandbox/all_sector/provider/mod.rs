//! An all-sector provider. It serves the provider link, and a login page if it has no CIs.

mod link;
mod login;
mod records;
mod telegram;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use openssl::sha::sha256;
use parking_lot::Mutex;
use serde_json::json;

use self::link::Link;
use self::login::{Login, SigningKey};
use crate::cast::{Identifier, Provider, SUBJECTS, Subject, Wire};
use crate::stage::{Servers, Stage};
use crate::web::tls;

/// State shared by one provider's servers.
struct Office {
    provider: &'static Provider,
    /// Only a provider without CIs issues ID tokens.
    key: Option<SigningKey>,
    /// The CIs received from the relay. Used only by a provider that stores resident numbers.
    linked: Mutex<HashSet<String>>,
    notices: PathBuf,
}

pub fn join(stage: &mut Stage, provider: &'static Provider) -> Result<()> {
    let org_code = provider.institution.org_code;
    let identity = stage.register(&provider.institution, "provider")?;
    let entry = stage.registry.institutions.last_mut().context("the provider is not registered")?;
    entry["identifier"] = json!(provider.identifier);
    let has_login = provider.identifier == Identifier::Own;
    let office = Arc::new(Office {
        provider,
        key: has_login.then(|| SigningKey::open(stage.folder, org_code)).transpose()?,
        linked: Mutex::default(),
        notices: stage.folder.path("notices.jsonl"),
    });
    let link_url = stage.serve(None, Link(office.clone()))?;
    let mut login_url = String::new();
    if has_login {
        let site = Login::new(stage, office.clone(), &identity)?;
        login_url = stage.serve(Some(tls::server(&identity, None)?), site)? + login::AUTHORIZE;
    }

    let mut own_format = None;
    if provider.wire == Wire::Telegram {
        let (url, server) = telegram::listen(office)?;
        stage.servers.spawn(server);
        own_format = Some((url, telegram::MAPPING));
    }
    stage.add_provider(provider, identity, Servers { link_url, login_url, own_format }).map(drop)
}

impl Office {
    /// Finds a member by CI. A provider without CIs uses its own identifier instead.
    fn member(&self, id: &str) -> Option<&'static Subject> {
        match self.provider.identifier {
            Identifier::Own => SUBJECTS.iter().find(|subject| self.own_id(subject) == id),
            Identifier::ResidentNumber if !self.linked.lock().contains(id) => None,
            Identifier::Ci | Identifier::ResidentNumber => Subject::with_ci(id),
        }
    }

    fn own_id(&self, subject: &Subject) -> String {
        format!("member-{:012x}", self.seed(subject.login) >> 16)
    }

    /// A seed that depends only on the provider and `text`, so every run gets the same value.
    fn seed(&self, text: &str) -> u64 {
        let hash = sha256(format!("{}/{text}", self.provider.institution.org_code).as_bytes());
        hash[..8].iter().fold(0, |seed, byte| seed << 8 | u64::from(*byte))
    }
}
