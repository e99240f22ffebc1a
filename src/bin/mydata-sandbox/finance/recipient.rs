//! A recipient's server: its entry in the registry, and its calls to the relay (ch. 5).

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use url::Url;

use super::support::ledger::Ledger;
use crate::manifest::{self, Manifest};
use crate::stage::Stage;
use crate::web::{Call, Client, Reply};
use crate::{cast, random};

/// One recipient that calls one provider through the relay.
pub struct Recipient<'a> {
    pub entry: &'a manifest::Recipient,
    pub provider: &'a manifest::Provider,
    /// The transaction id of each call made, oldest first.
    pub tran_ids: Vec<String>,
    client: Client,
    relay: Url,
    ledger: Ledger,
}

pub fn join(stage: &mut Stage, recipient: &cast::Recipient) -> Result<()> {
    let cast::Recipient { institution, service, brand } = recipient;
    let redirect_uri = format!("https://{brand}.example/callback");
    let app_scheme = format!("{brand}://consent");
    let identity = stage.register(institution, "recipient")?;
    let service =
        json!({ "name": service, "redirect_uris": [redirect_uri], "app_schemes": [app_scheme] });
    let client_id = format!("{brand}client");
    let caller = stage.register_service(institution, identity, &client_id, service)?;
    stage.manifest.recipients.push(manifest::Recipient {
        caller,
        redirect_uri,
        app_scheme,
        credentials: [].into(),
    });
    Ok(())
}

impl<'a> Recipient<'a> {
    pub fn new(manifest: &'a Manifest, number: usize, provider: &str) -> Result<Self> {
        let entry = manifest.recipient(number)?;
        let dir = manifest.node()?.config.parent().context("the sandbox has no folder")?;
        Ok(Self {
            ledger: Ledger::of(dir, &entry.caller.org_code),
            entry,
            provider: manifest.provider(provider)?,
            tran_ids: Vec::new(),
            client: Client::new(&manifest.tls_ca.cert, Some(&entry.caller.identity))?,
            relay: manifest.node()?.partner_url.parse()?,
        })
    }

    /// 개별인증-001.
    pub async fn authorize(&mut self, ci: &str, state: &str) -> Result<Reply> {
        let mut url = self.relay.join("/oauth/2.0/authorize")?;
        url.query_pairs_mut().extend_pairs([
            ("org_code", self.provider.org_code.as_str()),
            ("response_type", "code"),
            ("client_id", &self.entry.caller.client_id),
            ("redirect_uri", &self.entry.redirect_uri),
            ("app_scheme", &self.entry.app_scheme),
            ("state", state),
        ]);
        self.send(Call::get(url).header("x-user-ci", ci)).await
    }

    /// 개별인증-002.
    pub async fn redeem(&mut self, code: &str) -> Result<Value> {
        let fields = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &self.entry.redirect_uri),
        ];
        let reply = self.with_credential("/oauth/2.0/token", &fields).await?;
        ensure!(reply.status.is_success(), "the relay issued no token: {}", reply.excerpt());
        reply.json()
    }

    /// 통합인증-002.
    pub async fn post_signed(&mut self, fields: &[(&str, String)]) -> Result<Reply> {
        let fields: Vec<_> = fields.iter().map(|(name, value)| (*name, value.as_str())).collect();
        self.with_credential("/oauth/2.0/token", &fields).await
    }

    /// 개별인증-004.
    pub async fn revoke(&mut self, token: &str) -> Result<Reply> {
        self.with_credential("/oauth/2.0/revoke", &[("token", token)]).await
    }

    /// 정보제공-공통-002.
    pub async fn terms(&mut self, token: &str) -> Result<Reply> {
        let mut url = self.relay.join(&format!("/v1/{}/consents", self.provider.industry))?;
        url.query_pairs_mut().append_pair("org_code", &self.provider.org_code);
        self.with_token(token, Call::get(url)).await
    }

    /// A list API's first page.
    pub async fn list(&mut self, token: &str, path: &str) -> Result<Reply> {
        let mut url = self.relay.join(path)?;
        let org_code = self.provider.org_code.as_str();
        let query = [("org_code", org_code), ("search_timestamp", "0"), ("limit", "500")];
        url.query_pairs_mut().extend_pairs(query);
        self.with_token(token, Call::get(url)).await
    }

    pub async fn post(&mut self, token: &str, path: &str, mut body: Value) -> Result<Reply> {
        body["org_code"] = self.provider.org_code.as_str().into();
        self.with_token(token, Call::json(self.relay.join(path)?, &body)).await
    }

    async fn with_token(&mut self, token: &str, call: Call) -> Result<Reply> {
        let call = call.header("authorization", format!("Bearer {token}"));
        self.send(call.header("x-api-type", "user-consent")).await
    }

    async fn with_credential(&mut self, path: &str, fields: &[(&str, &str)]) -> Result<Reply> {
        let credential = [
            ("org_code", self.provider.org_code.as_str()),
            ("client_id", &self.entry.caller.client_id),
            ("client_secret", &self.entry.caller.client_secret),
        ];
        self.send(Call::form(self.relay.join(path)?, &[&credential, fields].concat())).await
    }

    async fn send(&mut self, call: Call) -> Result<Reply> {
        let tran_id = random::tran_id(&self.entry.caller.org_code, 'M')?;
        self.tran_ids.push(tran_id.clone());
        let (call, sent_at) = (call.header("x-api-tran-id", tran_id), Instant::now());
        let reply = self.client.send(call.clone()).await.context("cannot reach the relay")?;
        self.ledger.note(&self.provider.org_code, &call, &reply, sent_at.elapsed())?;
        Ok(reply)
    }
}
