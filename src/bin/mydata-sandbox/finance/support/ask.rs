//! The `portal` command: the portal's calls to the relay and to recipients. Each reply is validated
//! against its field table.

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use serde_json::{Value, json};
use url::Url;

use super::gate::TOKEN_PATH;
use super::table::{self, Field};
use super::tables;
use crate::manifest::{Caller, Manifest};
use crate::random;
use crate::web::{Call, Client};

#[derive(clap::Args)]
pub struct Options {
    /// The folder of a running sandbox
    #[arg(long)]
    dir: PathBuf,
    #[command(subcommand)]
    question: Question,
}

#[derive(clap::Subcommand)]
enum Question {
    /// Asks the relay whether a provider is available (지원-102)
    Status {
        #[arg(long, value_name = "ORG")]
        provider: String,
    },
    /// Asks a recipient for a subject's consents (지원-103)
    Consents {
        #[arg(long, value_name = "N", default_value_t = 0)]
        recipient: usize,
        #[arg(long, value_name = "N", default_value_t = 0)]
        subject: usize,
    },
    /// Asks for a week's statistics to be sent again (지원-104). They are logged in portal.jsonl
    Resend {
        /// The 기관코드 of a provider or a recipient
        #[arg(long, value_name = "ORG")]
        org: String,
        /// The Sunday after the week's last day
        #[arg(long, value_name = "YYYYMMDD")]
        inquiry_date: String,
        /// 1 for scheduled transfers, 2 for the others, 0 for both
        #[arg(long = "type", value_name = "TYPE", default_value = "0")]
        kind: String,
    },
}

/// A caller of support APIs, with its access token.
pub struct Session<'a> {
    client: Client,
    url: Url,
    caller: &'a Caller,
    kind: char,
    token: Option<String>,
}

pub async fn run(options: &Options) -> Result<()> {
    let manifest = Manifest::read(&options.dir)?;
    let (relay, recipients) = (&manifest.node()?.partner_url, &manifest.support.recipient_urls);
    let open = async |url| Session::open(&manifest, url, &manifest.portal, 'P').await;
    let reply = match &options.question {
        Question::Status { provider } => {
            open(relay).await?.get("status", &[("org_code", provider)], tables::STATUS_REPLY).await
        }
        Question::Consents { recipient, subject } => {
            let org_code = &manifest.recipient(*recipient)?.caller.org_code;
            let message =
                json!({ "org_code": org_code, "user_ci": manifest.subject(*subject)?.ci });
            let session = open(&recipients[*recipient]).await?;
            session.post("consents", &message, tables::CONSENTS_REPLY).await
        }
        Question::Resend { org, inquiry_date, kind } => {
            let number = manifest.recipients.iter().position(|it| it.caller.org_code == *org);
            let (url, org_type) = number.map_or((relay, "03"), |n| (&recipients[n], "01"));
            let query = [
                ("org_code", org.as_str()),
                ("org_type", org_type),
                ("inquiry_date", inquiry_date),
                ("type", kind),
            ];
            open(url).await?.get("req-statistics", &query, tables::PLAIN_REPLY).await
        }
    };
    Ok(writeln!(stdout(), "{}", reply?)?)
}

impl<'a> Session<'a> {
    /// Gets a token with 지원-001 or 지원-101.
    pub async fn open(
        manifest: &Manifest,
        url: &str,
        caller: &'a Caller,
        kind: char,
    ) -> Result<Self> {
        let client = Client::new(&manifest.tls_ca.cert, Some(&caller.identity))?;
        let session = Self { client, url: url.parse()?, caller, kind, token: None };
        let form = [
            ("grant_type", "client_credentials"),
            ("client_id", &caller.client_id),
            ("client_secret", &caller.client_secret),
            ("scope", "manage"),
        ];
        let call = Call::form(session.url.join(TOKEN_PATH)?, &form);
        let reply = session.send(call, tables::TOKEN_REPLY).await?;
        Ok(Self { token: Some(table::text(&reply, "access_token").into()), ..session })
    }

    pub async fn post(&self, resource: &str, message: &Value, reply: &[Field]) -> Result<Value> {
        self.send(Call::json(self.url_of(resource)?, message), reply).await
    }

    async fn get(&self, resource: &str, query: &[(&str, &str)], reply: &[Field]) -> Result<Value> {
        let mut url = self.url_of(resource)?;
        url.query_pairs_mut().extend_pairs(query);
        self.send(Call::get(url), reply).await
    }

    fn url_of(&self, resource: &str) -> Result<Url> {
        Ok(self.url.join(&format!("/v1/mgmts/{resource}"))?)
    }

    async fn send(&self, mut call: Call, table: &[Field]) -> Result<Value> {
        let (path, tran_id) =
            (call.url.path().to_owned(), random::tran_id(&self.caller.org_code, self.kind)?);
        if let Some(token) = &self.token {
            call = call.header("authorization", format!("Bearer {token}"));
        }
        let reply = self.client.send(call.header("x-api-tran-id", &tran_id)).await?;
        ensure!(reply.status.is_success(), "{path} answered {}", reply.excerpt());
        ensure!(
            reply.header("x-api-tran-id") == Some(&tran_id),
            "{path} did not echo the request's x-api-tran-id"
        );
        let body = reply.json()?;
        table::check(&body, table)
            .map_err(|fault| anyhow!("invalid reply from {path}: {fault}"))?;
        Ok(body)
    }
}
