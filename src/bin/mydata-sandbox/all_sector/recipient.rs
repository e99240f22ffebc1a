//! A recipient's server: its entries in the registry, and its calls to the relay.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use url::Url;

use super::cast::{self, PROVIDERS};
use crate::manifest::{self, Credential, Manifest};
use crate::random;
use crate::stage::Stage;
use crate::web::{Call, Client, Reply};

/// The key of the support API credential in `credentials`. The other keys are provider codes.
pub const SUPPORT: &str = "support";

/// One recipient that calls one provider through the relay.
pub struct Recipient<'a> {
    pub manifest: &'a Manifest,
    pub entry: &'a manifest::Recipient,
    pub provider: &'a manifest::Provider,
    pub credential: &'a Credential,
    pub client: Client,
    pub relay: Url,
}

pub fn join(stage: &mut Stage, recipient: &cast::Recipient) -> Result<()> {
    let cast::Recipient { institution, class, service, service_cd, brand } = recipient;
    let redirect_uri = format!("https://{brand}.example/callback");
    let app_scheme = format!("{brand}://consent");
    let identity = stage.register(institution, "recipient")?;
    stage.registry.institutions.last_mut().context("the recipient is not registered")?["class"] =
        json!(class);

    let (mut credentials, mut first) = (BTreeMap::new(), None);
    for provider in PROVIDERS.iter().map(Some).chain([None]) {
        let mut entry = json!({
            "name": service,
            "service_cd": service_cd,
            "redirect_uris": [redirect_uri],
            "app_schemes": [app_scheme],
        });
        if let Some(provider) = provider {
            entry["provider"] = provider.institution.org_code.into();
            entry["api_groups"] = cast::scopes(provider.industry, true).into();
        }
        let key = provider.map_or(SUPPORT, |provider| provider.institution.org_code);
        let client_id = format!("{brand}-{}", key.to_lowercase());
        let caller = stage.register_service(institution, identity.clone(), &client_id, entry)?;
        let client_secret = caller.client_secret.clone();
        credentials.insert(key.to_owned(), Credential { client_id, client_secret });
        first.get_or_insert(caller);
    }
    let caller = first.context("the sandbox has no provider")?;
    let entry = manifest::Recipient { caller, redirect_uri, app_scheme, credentials };
    stage.manifest.recipients.push(entry);
    Ok(())
}

impl<'a> Recipient<'a> {
    pub fn new(manifest: &'a Manifest, number: usize, provider: &str) -> Result<Self> {
        let entry = manifest.recipient(number)?;
        Ok(Self {
            manifest,
            entry,
            provider: manifest.provider(provider)?,
            credential: entry
                .credentials
                .get(provider)
                .context("sandbox.json has no credential for this recipient and provider")?,
            client: Client::new(&manifest.tls_ca.cert, Some(&entry.caller.identity))?,
            relay: manifest.node()?.partner_url.parse()?,
        })
    }

    pub async fn refresh(&self, token: &str) -> Result<Reply> {
        let fields = [("grant_type", "refresh_token"), ("refresh_token", token)];
        self.with_credential(self.relay.join("/oauth/2.0/token")?, &fields).await
    }

    /// 전송요구-007.
    pub async fn revoke(&self, token: &str, csi: &str) -> Result<Reply> {
        let url = self.relay.join("/oauth/2.0/revoke")?;
        self.with_credential(url, &[("token", token), ("csi", csi)]).await
    }

    /// Calls a 정보요청 API of the provider's sector.
    pub async fn ask(&self, token: &str, resource: &str, body: &Value) -> Result<Reply> {
        let url = self.relay.join(&format!("/v1/{}/{resource}", self.provider.industry))?;
        let call = Call::json(url, body).header("authorization", format!("Bearer {token}"));
        self.send(call.header("x-api-type", "user-consent"), &self.provider.org_code).await
    }

    pub async fn with_credential(&self, url: Url, fields: &[(&str, &str)]) -> Result<Reply> {
        let Credential { client_id, client_secret } = self.credential;
        let credential = [("client_id", &**client_id), ("client_secret", client_secret)];
        self.send(Call::form(url, &[&credential, fields].concat()), &self.provider.org_code).await
    }

    /// Sends `call` with the headers that every call needs. `to` is the destination institution.
    pub async fn send(&self, call: Call, to: &str) -> Result<Reply> {
        let call = call.header("x-api-tx-id", random::tx_id()?).header("x-dst-inst-cd", to);
        self.client.send(call.header("x-src-inst-cd", &self.entry.caller.org_code)).await
    }
}
