//! A provider's entries in the relay's configuration and in the manifest, for both regimes.

use anyhow::Result;
use serde_json::{Value, json};

use super::Stage;
use crate::cast::{Provider, Wire};
use crate::manifest::{self, Identity};

/// Where a provider's servers listen.
pub struct Servers {
    pub link_url: String,
    pub login_url: String,
    /// The address and the mapping, for a provider that does not use the standard's JSON.
    pub own_format: Option<(String, &'static str)>,
}

impl Stage<'_> {
    /// The `--backend` server, if that server gets this provider's data calls.
    pub fn backend_of(&self, provider: &Provider) -> Option<String> {
        let backend = self.backend.as_ref().filter(|_| provider.wire == Wire::Json);
        backend.map(|url| url.as_str().trim_end_matches('/').to_owned())
    }

    /// Returns the provider's table in the configuration, so that the regime can add its settings.
    pub fn add_provider(
        &mut self,
        provider: &Provider,
        identity: Identity,
        Servers { link_url, login_url, own_format }: Servers,
    ) -> Result<&mut Value> {
        let (org_code, backend) = (provider.institution.org_code, self.backend_of(provider));
        let mut config = json!({
            "industry": provider.industry,
            "endpoints": [link_url],
            "max_concurrent": 10_000,
            "max_queued": 10_000,
            "breaker": { "failures": 5, "open_for": "1s" },
        });
        if provider.mutual_tls || backend.as_ref().is_some_and(|url| url.starts_with("https:")) {
            let Identity { cert, key } = &self.manifest.relay.identity;
            let ca = &self.tls_ca.files.cert;
            config["tls"] = json!({ "ca_file": ca, "cert_file": cert, "key_file": key });
        }
        if let Some(backend) = backend {
            config["data_endpoints"] = json!([backend]);
            // Turn off health checks, so that the `--backend` server gets only data calls.
            config["health_interval"] = "0s".into();
        }
        if let Some((url, mapping)) = own_format {
            let name = format!("mappings/{org_code}.toml");
            self.folder.write(&name, mapping)?;
            config["adapter"] = json!(provider.wire);
            config["mapping_file"] = json!(self.folder.path(&name));
            config["data_endpoints"] = json!([url]);
        }
        self.manifest.providers.push(manifest::Provider {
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
        self.config["providers"][org_code] = config;
        Ok(&mut self.config["providers"][org_code])
    }
}
