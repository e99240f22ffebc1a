//! Calls to the relay with a support token. The `platform` command makes such a call as the
//! platform.

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use url::Url;

use crate::all_sector::consent::text;
use crate::all_sector::recipient::{Recipient, SUPPORT};
use crate::manifest::{Caller, Manifest};
use crate::random;
use crate::web::{Call, Client, Reply};

#[derive(clap::Args)]
pub struct Options {
    /// The folder of a running all-sector sandbox
    #[arg(long)]
    dir: PathBuf,
    #[command(subcommand)]
    question: Question,
}

#[derive(clap::Subcommand)]
enum Question {
    /// Lists a subject's consents (전송지원-101)
    Consents {
        #[arg(long, value_name = "N", default_value_t = 0)]
        subject: usize,
    },
    /// Counts the calls made under a consent (전송지원-102)
    Calls { consent: String },
    /// Withdraws a consent (전송지원-103)
    Withdraw { consent: String },
    /// Lists a consent's third-party consents (전송지원-104)
    ThirdParties { consent: String },
    /// Lists a provider's APIs
    Apis { provider: String },
    /// Asks whether a provider is available
    Status { provider: String },
}

/// The platform or a recipient, holding a support token.
pub struct Asker<'a> {
    manifest: &'a Manifest,
    org_code: String,
    client: Client,
    token: Option<String>,
}

pub async fn run(options: &Options) -> Result<()> {
    let manifest = Manifest::read(&options.dir)?;
    let platform = Asker::platform(&manifest).await?;
    let about = |consent| json!({ "csi": consent, "limit": 500 });
    let reply = match &options.question {
        Question::Consents { subject } => {
            let body = json!({ "ci": manifest.subject(*subject)?.ci, "limit": 500 });
            platform.post("/v1/consents", &body).await
        }
        Question::Calls { consent } => platform.post("/v1/transfers", &about(consent)).await,
        Question::Withdraw { consent } => platform.post("/v1/withdrawal", &about(consent)).await,
        Question::ThirdParties { consent } => {
            platform.post("/v1/third-party-history", &about(consent)).await
        }
        Question::Apis { provider } => platform.get("/v1/apis", provider).await,
        Question::Status { provider } => platform.get("/v1/status", provider).await,
    }?;
    ensure!(reply.status.is_success(), "the relay answered {}", reply.excerpt());
    Ok(writeln!(stdout(), "{:#}", reply.json()?)?)
}

impl<'a> Asker<'a> {
    pub async fn platform(manifest: &'a Manifest) -> Result<Self> {
        Self::new(manifest, &manifest.portal).await
    }

    pub async fn recipient(recipient: &Recipient<'a>) -> Result<Self> {
        let support = recipient
            .entry
            .credentials
            .get(SUPPORT)
            .context("sandbox.json has no support credential for this recipient")?;
        let (client_id, client_secret) = (support.client_id.clone(), support.client_secret.clone());
        let caller = Caller { client_id, client_secret, ..recipient.entry.caller.clone() };
        Self::new(recipient.manifest, &caller).await
    }

    pub async fn post(&self, path: &str, body: &Value) -> Result<Reply> {
        self.post_to(&self.manifest.relay.org_code, path, body).await
    }

    /// Calls an API that the relay answers on behalf of `provider`.
    pub async fn post_to(&self, provider: &str, path: &str, body: &Value) -> Result<Reply> {
        self.send(Call::json(self.url(path)?, body), provider).await
    }

    async fn get(&self, path: &str, provider: &str) -> Result<Reply> {
        let mut url = self.url(path)?;
        url.query_pairs_mut().append_pair("org_code", provider);
        self.send(Call::get(url), &self.manifest.relay.org_code).await
    }

    async fn new(manifest: &'a Manifest, caller: &Caller) -> Result<Self> {
        let client = Client::new(&manifest.tls_ca.cert, Some(&caller.identity))?;
        let asker = Self { manifest, org_code: caller.org_code.clone(), client, token: None };
        let form = [
            ("grant_type", "client_credentials"),
            ("client_id", &caller.client_id),
            ("client_secret", &caller.client_secret),
        ];
        let call = Call::form(asker.url("/oauth/2.0/token")?, &form);
        let reply = asker.send(call, &manifest.relay.org_code).await?;
        let token = text(&reply.json()?, "access_token").with_context(|| reply.excerpt())?;
        Ok(Self { token: Some(token), ..asker })
    }

    fn url(&self, path: &str) -> Result<Url> {
        Ok(Url::parse(&self.manifest.node()?.partner_url)?.join(path)?)
    }

    async fn send(&self, mut call: Call, to: &str) -> Result<Reply> {
        call.headers
            .extend(self.token.as_ref().map(|it| ("authorization", format!("Bearer {it}"))));
        let call = call.header("x-api-tx-id", random::tx_id()?).header("x-dst-inst-cd", to);
        self.client.send(call.header("x-src-inst-cd", &self.org_code)).await
    }
}
