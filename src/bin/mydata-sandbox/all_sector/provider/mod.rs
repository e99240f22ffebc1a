//! An all-sector provider: its link for the relay and, if it holds no CI, its own login.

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
use crate::manifest;
use crate::stage::Stage;
use crate::web::tls;

/// What a provider's servers share.
struct Office {
    provider: &'static Provider,
    /// Only a provider without CIs issues ID tokens.
    key: Option<SigningKey>,
    /// At a provider that holds resident numbers: the CIs that it has been given.
    linked: Mutex<HashSet<String>>,
    notices: PathBuf,
}

pub fn join(stage: &mut Stage, provider: &'static Provider) -> Result<()> {
    let org_code = provider.institution.org_code;
    let identity = stage.register(&provider.institution, "provider")?;
    let entry = stage.registry.institutions.last_mut().context("not registered")?;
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

    let mut config = json!({
        "industry": provider.industry,
        "endpoints": [link_url],
        "max_concurrent": 10_000,
        "max_queued": 10_000,
        "breaker": { "failures": 5, "open_for": "1s" },
    });
    if provider.wire == Wire::Telegram {
        let (url, server) = telegram::listen(office)?;
        stage.servers.spawn(server);
        let name = format!("mappings/{org_code}.toml");
        stage.folder.write(&name, telegram::MAPPING)?;
        config["adapter"] = json!(provider.wire);
        config["mapping_file"] = json!(stage.folder.path(&name));
        config["data_endpoints"] = json!([url]);
    } else if let Some(backend) = &stage.backend {
        config["data_endpoints"] = json!([backend.as_str().trim_end_matches('/')]);
        // The user's server should get nothing but data calls.
        config["health_interval"] = "0s".into();
        if backend.scheme() == "https" {
            let (ca, relay) = (&stage.tls_ca.files.cert, &stage.manifest.relay.identity);
            config["tls"] =
                json!({ "ca_file": ca, "cert_file": relay.cert, "key_file": relay.key });
        }
    }
    stage.config["providers"][org_code] = config;
    stage.manifest.providers.push(manifest::Provider {
        org_code: org_code.into(),
        name: provider.institution.name.into(),
        industry: provider.industry.into(),
        adapter: provider.wire,
        flow: provider.flow,
        identifier: provider.identifier,
        link_url,
        login_url,
        identity,
    });
    Ok(())
}

impl Office {
    /// The member whom a CI names, or at a provider without CIs its own identifier.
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

    /// The same for the same `text` at the same provider, in every run.
    fn seed(&self, text: &str) -> u64 {
        let hash = sha256(format!("{}/{text}", self.provider.institution.org_code).as_bytes());
        hash[..8].iter().fold(0, |seed, byte| seed << 8 | u64::from(*byte))
    }
}
