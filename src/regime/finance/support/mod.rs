//! The support APIs (ch. 7). This file has the relay's calls to the portal: 지원-001, 002, 003 and
//! 005.

mod lists;
pub mod served;
mod statistics;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use http::Request;
use http::header::CONTENT_TYPE;
use serde_json::Value;

use crate::call::JSON;
use crate::catalogue::{RSP_CODE, SEARCH_TIMESTAMP};
use crate::ids::{ClientId, OrgCode};
use crate::portal::json;
use crate::registry::{Changes, Entry, Institution, Registry, Service};
use crate::relay::{PortalClient, PortalProtocol, Setup};
use crate::stats::{Report, WeekFigures};

const SCOPE: &str = "manage";
const GRANT_TYPE: &str = "client_credentials";
/// The `search_timestamp` that asks for everything.
const FROM_THE_START: &str = "0";

pub struct Support;

#[async_trait]
impl PortalProtocol for Support {
    fn token_request(&self, portal: &PortalClient) -> Result<Request<Bytes>> {
        portal.link.token_request(Request::post("/mgmts/oauth/2.0/token"), SCOPE)
    }

    async fn institutions(
        &self,
        portal: &PortalClient<'_>,
        mark: Option<&str>,
    ) -> Result<Changes<OrgCode, Institution>> {
        changes(portal, "orgs", mark, lists::institutions).await
    }

    async fn services(
        &self,
        portal: &PortalClient<'_>,
        mark: Option<&str>,
    ) -> Result<Changes<ClientId, Service>> {
        changes(portal, "services", mark, lists::services).await
    }

    fn statistics(&self, report: Report, figures: &WeekFigures, _: &Setup, _: &Registry) -> Value {
        statistics::body(report, figures)
    }

    async fn send_statistics(&self, portal: &PortalClient<'_>, body: &Value) -> Result<()> {
        let request = Request::post(path(portal, "statistics/provider")).header(CONTENT_TYPE, JSON);
        portal.check_success(&portal.call(request.body(body.to_string().into())?).await?)
    }
}

async fn changes<K, V>(
    portal: &PortalClient<'_>,
    resource: &str,
    mark: Option<&str>,
    read: impl Fn(&Value) -> Result<Vec<Entry<K, V>>>,
) -> Result<Changes<K, V>> {
    let since = mark.unwrap_or(FROM_THE_START);
    let target = format!("{}?{SEARCH_TIMESTAMP}={since}", path(portal, resource));
    let body = portal.call(Request::get(target).body(Bytes::new())?).await?;
    // A portal may omit timestamps (ch. 2.1). The relay then asks for the whole list each time.
    let new_mark = json::text(&body, SEARCH_TIMESTAMP)?.filter(|it| it != FROM_THE_START);
    let is_timestamp = |it: &String| it.len() <= 14 && it.bytes().all(|byte| byte.is_ascii_digit());
    ensure!(
        new_mark.as_ref().is_none_or(is_timestamp),
        "{SEARCH_TIMESTAMP} is not a number of at most 14 digits"
    );
    if body[RSP_CODE] == *portal.setup.catalogue.codes.unchanged.code {
        let mark = new_mark.or(mark.map(str::to_owned));
        return Ok(Changes { mark, is_whole: false, entries: Vec::new() });
    }
    portal.check_success(&body)?;
    let entries = read(&body).context("the portal's reply is incomplete")?;
    Ok(Changes { mark: new_mark, is_whole: mark.is_none(), entries })
}

fn path(portal: &PortalClient, resource: &str) -> String {
    match &*portal.link.config.version {
        "" => format!("/mgmts/{resource}"),
        version => format!("/{version}/mgmts/{resource}"),
    }
}
