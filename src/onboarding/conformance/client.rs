//! The test's data calls: one page, or every page of a query.

use std::cell::Cell;
use std::collections::{BTreeMap, HashSet};
use std::num::NonZeroU32;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Response, StatusCode};
use jiff::Timestamp;
use jiff::civil::Date;
use serde_json::Value;

use super::report::Finding;
use crate::call::fields::Fields;
use crate::catalogue::{
    Api, Field, Kind, LIMIT, ListedAsset, NEXT_PAGE, ORG_CODE, Request, SEARCH_TIMESTAMP, Schema,
    ValueType,
};
use crate::config::ProviderConfig;
use crate::config::address::Address;
use crate::ids::{Ci, KnownAs, OwnId, TranId};
use crate::keys::store_keys::StoreKeys;
use crate::limits::Permit;
use crate::normalise::{
    Finding as ReplyFinding, FindingKind, Findings, Normalised, View, normalise,
};
use crate::provider::Provider;
use crate::refusal::Refusal;
use crate::relay::Setup;
use crate::time::korea;
use crate::{bounds, random};

pub const FULL_PAGE: usize = bounds::PAGE_ROWS as usize;
const MOST_TEST_PAGES: usize = 100;
const TEST_READING_BYTES: usize = 32 << 20;

/// How the provider knows a test customer.
#[derive(PartialEq)]
pub enum Customer {
    Ci(Ci),
    Own(OwnId),
}

/// A request without its paging fields. The type has no `Debug`, because it contains asset numbers.
#[derive(Clone)]
pub struct Query<'a> {
    pub api: &'a Api,
    pub fields: BTreeMap<String, String>,
}

/// What the pages of one query contained.
#[derive(Default)]
pub struct Reading {
    pub pages: Vec<Value>,
    pub rows: Vec<Value>,
    pub assets: Vec<Asset>,
    /// The rows of the page that had the most rows.
    pub longest_page: usize,
    /// What the relay would drop, cut or correct.
    pub changes: Vec<String>,
    bytes: usize,
}

#[derive(Clone)]
pub struct Asset {
    pub key: String,
    pub seqno: Option<String>,
    pub scopes: Vec<String>,
    /// The resource of the API that listed the asset, such as `/accounts`.
    pub list: String,
}

pub enum Fault {
    Call { refusal: Refusal, tran_id: TranId },
    RepeatedPage,
    Endless,
}

pub struct Client<'a> {
    pub setup: &'a Setup,
    pub provider: Provider,
    pub started: Timestamp,
    /// The first call whose reply had a wrong echo.
    pub wrong_echo: Cell<Option<TranId>>,
    store_keys: &'a StoreKeys,
}

impl Customer {
    pub fn known_as(&self) -> KnownAs<'_> {
        match self {
            Self::Ci(ci) => KnownAs::Ci(ci),
            Self::Own(id) => KnownAs::Own(id),
        }
    }

    /// A random identifier of the same kind, which is nobody's.
    pub(super) fn stranger(&self) -> Result<Self> {
        Ok(match self {
            Self::Ci(_) => Self::Ci(BASE64_STANDARD.encode(random::bytes::<64>()).parse()?),
            Self::Own(_) => Self::Own(hex::encode(random::bytes::<8>()).parse()?),
        })
    }
}

impl<'a> Client<'a> {
    /// The circuit breaker is off, so that one API's failures do not fail the next API. Maintenance
    /// windows are ignored, because an operator may keep a provider closed until it passes.
    pub fn new(setup: &'a Setup, configured: &Provider, store_keys: &'a StoreKeys) -> Result<Self> {
        let mut config = ProviderConfig { maintenance: Vec::new(), ..configured.config.clone() };
        config.breaker.failures = NonZeroU32::MAX;
        Self::with(setup, configured, &config, store_keys)
    }

    /// A client whose data calls all go to `address`.
    pub fn at(&self, address: &Address) -> Result<Self> {
        let data_endpoints = vec![address.clone()];
        let config = ProviderConfig { data_endpoints, ..self.provider.config.clone() };
        Self::with(self.setup, &self.provider, &config, self.store_keys)
    }

    fn with(
        setup: &'a Setup,
        like: &Provider,
        config: &ProviderConfig,
        store_keys: &'a StoreKeys,
    ) -> Result<Self> {
        let (header, bytes) = (setup.dialect.trace_header.clone(), setup.dialect.tran_id_bytes);
        let mut provider = Provider::new(like.org_code, config, &setup.catalogue, header, bytes)?;
        // All clients share one `$sequence`.
        provider.inherit(like);
        Ok(Self { setup, provider, started: Timestamp::now(), wrong_echo: None.into(), store_keys })
    }

    pub fn today(&self) -> Date {
        korea::date(self.started)
    }

    /// Follows `next_page` to the end, with `limit` rows a page.
    pub async fn read(
        &self,
        customer: &Customer,
        query: &Query<'_>,
        limit: usize,
    ) -> Result<Reading, Fault> {
        let (mut reading, mut marker, mut seen) = (Reading::default(), None, HashSet::new());
        while reading.pages.len() < MOST_TEST_PAGES && reading.bytes <= TEST_READING_BYTES {
            match self.ask(customer, query, limit, marker, &mut reading).await? {
                None => return Ok(reading),
                Some(next) if !seen.insert(next.clone()) => return Err(Fault::RepeatedPage),
                next => marker = next,
            }
        }
        Err(Fault::Endless)
    }

    pub async fn first_page(
        &self,
        customer: &Customer,
        query: &Query<'_>,
    ) -> Result<Reading, Fault> {
        let mut reading = Reading::default();
        self.ask(customer, query, FULL_PAGE, None, &mut reading).await?;
        Ok(reading)
    }

    async fn ask(
        &self,
        customer: &Customer,
        query: &Query<'_>,
        limit: usize,
        marker: Option<String>,
        reading: &mut Reading,
    ) -> Result<Option<String>, Fault> {
        let tran_id = self.setup.new_tran_id();
        let page = async {
            let fields = self.fields(query, limit, marker)?;
            let permit = Permit::for_test(customer.known_as(), Request::check(query.api, &fields)?);
            self.page(&permit, tran_id, reading).await
        };
        page.await.map_err(|refusal| self.fault(refusal, tran_id))
    }

    /// The HTTP headers of the first page. Only for a provider without a mapping.
    pub async fn headers(
        &self,
        customer: &Customer,
        query: &Query<'_>,
    ) -> Result<HeaderMap, Fault> {
        let tran_id = self.setup.new_tran_id();
        let call = async {
            let fields = self.fields(query, 1, None)?;
            let permit = Permit::for_test(customer.known_as(), Request::check(query.api, &fields)?);
            self.fetch_as_it_is(&permit, tran_id).await
        };
        let reply = call.await.map_err(|refusal| self.fault(refusal, tran_id))?;
        Ok(reply.into_parts().0.headers)
    }

    pub fn fault(&self, refusal: Refusal, tran_id: TranId) -> Fault {
        // Both the header's check and a mapping's `echo` use these words.
        if matches!(&refusal, Refusal::Unconvertible(why) if why.contains("does not match the request"))
        {
            self.wrong_echo.set(self.wrong_echo.get().or(Some(tran_id)));
        }
        Fault::Call { refusal, tran_id }
    }

    fn fields(
        &self,
        query: &Query,
        limit: usize,
        marker: Option<String>,
    ) -> Result<Fields<'static>, Refusal> {
        let mut fields = Fields::default();
        fields.add(ORG_CODE.into(), self.provider.org_code.to_string().into())?;
        fields.add(LIMIT.into(), limit.to_string().into())?;
        for (name, value) in &query.fields {
            fields.add(name.clone().into(), value.clone().into())?;
        }
        // Only the first page has a `search_timestamp`, unless the API requires the field.
        let timestamp = query.api.request.fields.iter().find(|it| it.name == SEARCH_TIMESTAMP);
        if let Some(field) = timestamp.filter(|field| marker.is_none() || !field.optional) {
            let is_dashed = matches!(field.kind, Kind::Value(ValueType::DashedDate));
            let never = if is_dashed { "1970-01-01" } else { "0" };
            fields.add(SEARCH_TIMESTAMP.into(), never.into())?;
        }
        if let Some(marker) = marker {
            fields.add(NEXT_PAGE.into(), marker.into())?;
        }
        Ok(fields)
    }

    /// Adds one page to `reading`, and returns the marker of the next page.
    async fn page(
        &self,
        permit: &Permit<'_>,
        tran_id: TranId,
        reading: &mut Reading,
    ) -> Result<Option<String>, Refusal> {
        let api = permit.request().api;
        if api.pass_through.is_some() {
            return self.page_in_own_format(permit, tran_id, reading).await;
        }
        let mut findings = Findings::new(self.provider.config.drop_invalid_values);
        let reply = self
            .provider
            .fetch(permit, tran_id, self.store_keys, Timestamp::now(), &mut findings)
            .await?;
        let normalised = self.normalise(api, &reply, &mut reading.assets, &mut findings)?;
        // A filter and an optional field that is absent are the mapping's own choices.
        let is_expected =
            |kind| matches!(kind, FindingKind::FilteredRow | FindingKind::UnmatchedPath);
        reading.changes.extend(
            findings.iter().filter(|it| !is_expected(it.kind)).map(ReplyFinding::without_data),
        );
        match normalised {
            Normalised::Data { body, next_page } => {
                reading.add(&body, list_of(api).map(|(list, _)| &*list.name));
                Ok(next_page)
            }
            Normalised::Refused(code) => Err(Refusal::ProviderRefused(code)),
            Normalised::Unchanged { .. } => {
                Err(Refusal::Unconvertible("data that was never read is unchanged".to_owned()))
            }
        }
    }

    /// The relay does not read such a reply. The test counts only the entries of a FHIR bundle.
    async fn page_in_own_format(
        &self,
        permit: &Permit<'_>,
        tran_id: TranId,
        reading: &mut Reading,
    ) -> Result<Option<String>, Refusal> {
        let (api, reply) = (permit.request().api, self.fetch_as_it_is(permit, tran_id).await?);
        let header = |name: &str| reply.headers().get(name).and_then(|value| value.to_str().ok());
        let given = header(CONTENT_TYPE.as_str()).unwrap_or_default();
        let media_type = given.split(';').next().unwrap_or_default().trim().as_bytes();
        let is_own =
            api.pass_through.iter().any(|it| it.as_bytes().eq_ignore_ascii_case(media_type));
        if is_own && reply.status() == StatusCode::OK {
            reading.add(reply.body(), Some("entry"));
            return Ok(header("x-next-page").map(str::to_owned));
        }
        Err(match self.normalise(api, reply.body(), &mut Vec::new(), &mut Findings::default()) {
            Ok(Normalised::Refused(code)) => Refusal::ProviderRefused(code),
            _ => Refusal::Unconvertible("it is no 200 with the API's media type".to_owned()),
        })
    }

    async fn fetch_as_it_is(
        &self,
        permit: &Permit<'_>,
        tran_id: TranId,
    ) -> Result<Response<Bytes>, Refusal> {
        self.provider.fetch_as_it_is(permit, tran_id, Timestamp::now()).await
    }

    /// Assumes every opt-in, so that sensitive fields are checked too.
    fn normalise(
        &self,
        api: &Api,
        reply: &[u8],
        assets: &mut Vec<Asset>,
        findings: &mut Findings,
    ) -> Result<Normalised, Refusal> {
        let opt_ins: Vec<_> =
            self.provider.industry.opt_ins.iter().map(|opt_in| opt_in.name.clone()).collect();
        let mut note = |listed: &ListedAsset| {
            assets.push(Asset {
                key: listed.key().to_owned(),
                seqno: listed.seqno().map(str::to_owned),
                scopes: listed.scopes().map(str::to_owned).collect(),
                list: api.resource.clone(),
            });
            true
        };
        let view = View { opt_ins: &opt_ins, is_consented: &mut note, page: None };
        Ok(normalise(api, &self.setup.catalogue.codes, reply, view, findings)?)
    }
}

impl Reading {
    fn add(&mut self, body: &[u8], list: Option<&str>) {
        let page: Value = serde_json::from_slice(body).unwrap_or_default();
        if let Some(rows) = list.and_then(|list| page[list].as_array()) {
            self.longest_page = self.longest_page.max(rows.len());
            self.rows.extend_from_slice(rows);
        }
        self.bytes += body.len();
        self.pages.push(page);
    }
}

impl Fault {
    /// `during` says which call of the check failed.
    pub fn finding(&self, during: &str) -> Finding {
        match self {
            Self::Call { refusal, tran_id } => {
                let what = match refusal {
                    Refusal::ProviderDown(_) => "연결하지 못했거나 서버 오류를 받았습니다.",
                    Refusal::ProviderLate => "제한 시간 안에 응답이 오지 않았습니다.",
                    Refusal::ProviderRefused(_) => "오류 응답코드를 받았습니다.",
                    Refusal::Unconvertible(_) => "응답이 규격에 맞지 않습니다.",
                    _ => "요청을 보내지 못했습니다.",
                };
                Finding::fail(format!("{during}: {what}"))
                    .with("원인", refusal)
                    .with("거래고유번호", tran_id)
            }
            Self::RepeatedPage => Finding::fail(format!(
                "{during}: 같은 next_page가 다시 와서 마지막 페이지에 도달할 수 없습니다."
            )),
            Self::Endless => Finding::fail(format!(
                "{during}: {MOST_TEST_PAGES}페이지 또는 {} MiB를 읽어도 마지막 페이지가 나오지 않습니다.",
                TEST_READING_BYTES >> 20
            )),
        }
    }
}

/// The list that the API's pages divide, with the schema of its rows.
pub fn list_of(api: &Api) -> Option<(&Field, &Schema)> {
    api.reply.fields.iter().find_map(|field| match &field.kind {
        Kind::List { rows, .. } => Some((field, rows)),
        _ => None,
    })
}
