//! The relay's calls to the platform: a token, the lists (전송지원-002, 003) and the statistics (005).

mod lists;
mod statistics;

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::uri::PathAndQuery;
use http::{Request, request};
use serde::Deserialize;
use serde_json::Value;

use super::headers::{DESTINATION, SOURCE};
use super::wire::Wire;
use crate::bounds;
use crate::call::JSON;
use crate::ids::{self, ClientId, OrgCode};
use crate::portal::json;
use crate::registry::{Changes, Entry, Institution, Registry, Service};
use crate::relay::{PortalClient, PortalProtocol, Setup};
use crate::stats::{Report, WeekFigures};

pub struct Platform;

/// The `platform` table of `wire.toml`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Paths {
    #[serde(deserialize_with = "ids::from_text")]
    token: PathAndQuery,
    #[serde(deserialize_with = "ids::from_text")]
    institutions: PathAndQuery,
    #[serde(deserialize_with = "ids::from_text")]
    services: PathAndQuery,
    #[serde(deserialize_with = "ids::from_text")]
    statistics: PathAndQuery,
}

#[async_trait]
impl PortalProtocol for Platform {
    fn token_request(&self, portal: &PortalClient) -> Result<Request<Bytes>> {
        let wire = Wire::of(portal.setup);
        let request = addressed(Request::post(wire.platform.token.path()), portal)?;
        portal.link.token_request(request, wire.name("platform_scope"))
    }

    async fn institutions(
        &self,
        portal: &PortalClient<'_>,
        _: Option<&str>,
    ) -> Result<Changes<OrgCode, Institution>> {
        let path = &Wire::of(portal.setup).platform.institutions;
        whole_list(portal, path, "institutions", lists::institution).await
    }

    async fn services(
        &self,
        portal: &PortalClient<'_>,
        _: Option<&str>,
    ) -> Result<Changes<ClientId, Service>> {
        let path = &Wire::of(portal.setup).platform.services;
        whole_list(portal, path, "credentials", lists::credential).await
    }

    fn statistics(
        &self,
        report: Report,
        figures: &WeekFigures,
        setup: &Setup,
        registry: &Registry,
    ) -> Value {
        statistics::body(report, figures, Wire::of(setup), registry)
    }

    async fn send_statistics(&self, portal: &PortalClient<'_>, body: &Value) -> Result<()> {
        let path = Wire::of(portal.setup).platform.statistics.path();
        let request = addressed(Request::post(path), portal)?.header(CONTENT_TYPE, JSON);
        portal.check_success(&portal.call(request.body(body.to_string().into())?).await?)
    }
}

/// Fetches the whole list, page by page (p. 108). The guideline describes no way to fetch only the
/// changes.
async fn whole_list<K, V>(
    portal: &PortalClient<'_>,
    path: &PathAndQuery,
    list: &'static str,
    read: impl Fn(&Value, &Wire) -> Entry<K, V>,
) -> Result<Changes<K, V>> {
    let wire = Wire::of(portal.setup);
    let (mut entries, mut next_page) = (Vec::new(), None::<String>);
    for _ in 0..bounds::PORTAL_LIST_PAGES {
        let query = form_urlencoded::Serializer::new(String::new())
            .append_pair(wire.name("limit"), &bounds::PAGE_ROWS.to_string())
            .extend_pairs(next_page.map(|start| (wire.name("next_page"), start)))
            .finish();
        let request = addressed(Request::get(format!("{}?{query}", path.path())), portal)?;
        let body = portal.call(request.body(Bytes::new())?).await?;
        portal.check_success(&body)?;
        let name = wire.name(list);
        let rows = body[name].as_array().with_context(|| format!("the reply has no {name}"))?;
        entries.extend(rows.iter().map(|row| read(row, wire)));
        next_page = json::text(&body, wire.name("next_page"))?;
        if next_page.is_none() {
            return Ok(Changes { mark: None, is_whole: true, entries });
        }
    }
    bail!("the platform's list has more than {} pages", bounds::PORTAL_LIST_PAGES)
}

/// Adds the source and destination headers (p. 107).
fn addressed(request: request::Builder, portal: &PortalClient) -> Result<request::Builder> {
    let platform = portal.link.config.org_code.context("`portal.org_code` is missing")?;
    let relay = portal.setup.config.org_code;
    Ok(request.header(SOURCE, relay.as_str()).header(DESTINATION, platform.as_str()))
}
