//! The identity agency (본인확인기관), which converts a resident registration number to a CI (p. 30).

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::uri::PathAndQuery;
use http::{HeaderValue, Request};
use serde::Deserialize;
use serde_json::Value;

use super::ResidentNumber;
use crate::bounds;
use crate::call::JSON;
use crate::catalogue::policies::Policies;
use crate::config::AgencyConfig;
use crate::files::{self, charset};
use crate::ids::{self, Ci, OrgCode, TranId};
use crate::outbound::{ClientTls, HttpPool};

pub struct Agency {
    pub config: AgencyConfig,
    api: Api,
    authorization: HeaderValue,
    pool: HttpPool,
}

/// `agency.toml`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Api {
    #[serde(deserialize_with = "ids::from_text")]
    path: PathAndQuery,
    request: RequestNames,
    reply: ReplyNames,
    codes: Codes,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RequestNames {
    tx_id: String,
    provider: String,
    number: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReplyNames {
    tx_id: String,
    code: String,
    ci: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Codes {
    converted: String,
    unknown_number: String,
}

impl Agency {
    pub fn load(config: &AgencyConfig, policies: &Policies) -> Result<Self> {
        ensure!(
            config.url.is_private(),
            "`url` must be https://, since resident registration numbers are sent to it"
        );
        let secret = files::read_secret(&config.client_secret_file)?;
        let credential =
            BASE64_STANDARD.encode(format!("{}:{}", config.client_id, secret.expose()));
        let mut authorization = HeaderValue::try_from(format!("Basic {credential}"))?;
        authorization.set_sensitive(true);
        let tls = config.tls.as_ref().map(ClientTls::load).transpose()?;
        Ok(Self {
            config: config.clone(),
            api: policies.file("agency.toml")?,
            authorization,
            pool: HttpPool::new(config.url.clone(), tls.as_ref())?,
        })
    }

    /// The CI, or `None` if the agency does not know the number. No error quotes the reply, because
    /// the reply could contain the number.
    pub async fn convert(
        &self,
        number: &ResidentNumber,
        provider: OrgCode,
        tran_id: TranId,
    ) -> Result<Option<Ci>> {
        let Api { path, request: asked, reply: told, codes } = &self.api;
        let others = [(&*asked.tx_id, tran_id.as_str()), (&asked.provider, provider.as_str())];
        let request = Request::post(path.clone())
            .header(CONTENT_TYPE, JSON)
            .header(AUTHORIZATION, &self.authorization)
            .body(number.in_json(&asked.number, &others))?;
        let exchange = self.pool.exchange(request, bounds::CA_REPLY_BYTES);
        let reply = tokio::time::timeout(self.config.timeout, exchange).await;
        let reply = reply.ok().context("the agency did not answer in time")??;

        let body: Value =
            serde_json::from_slice(&charset::unmarked(reply.body())).unwrap_or_default();
        let is_success = reply.status().is_success() && body[&told.code] == codes.converted;
        if !is_success && body[&told.code] != codes.unknown_number {
            bail!("the agency answered HTTP {} without a known code", reply.status().as_u16());
        }
        ensure!(
            body[&told.tx_id] == tran_id.as_str(),
            "the reply's {} does not match the request",
            told.tx_id
        );
        let ci = || body[&told.ci].as_str()?.parse().ok();
        is_success.then(|| ci().context("the reply has no valid CI")).transpose()
    }
}
