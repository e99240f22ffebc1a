//! The providers' customer data, and their replies to data calls.
//!
//! Nothing is stored. Each value is computed from the templates in `products/`, the provider, the
//! subject and the time. This module has no wire format, so the JSON, XML and telegram servers can
//! all use it.

mod holding;
mod ledger;
mod products;
mod request;
mod seed;
mod template;
#[cfg(test)]
mod tests;

use anyhow::Context;
use jiff::civil::{DateTime, Time};
use serde_json::{Map, Value, json};

use self::holding::Holding;
use self::products::{Api, Products};
pub use self::request::Request;
use self::seed::Seed;
use self::template::put_list;
use crate::cast::{Provider, Subject};

/// One provider's customer records.
pub struct Records {
    seed: Seed,
    /// Keyed by path prefix, such as `/v1/bank`.
    products: Vec<(String, Products)>,
}

/// The reason that a provider returns no data.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("요청 항목 {0}의 값이 없거나 올바르지 않습니다")]
    BadField(&'static str),
    #[error("{0} 헤더가 없습니다")]
    MissingHeader(&'static str),
    #[error("중계기관의 인증서가 아닙니다")]
    NotTheRelay,
    #[error("이 기관의 기관코드가 아닙니다")]
    OtherProvider,
    #[error("제공하지 않는 API입니다")]
    NoSuchApi,
    #[error("이 고객의 자산이 아닙니다")]
    NoSuchAsset,
    #[error("고객이 아닙니다")]
    NoSuchSubject,
    #[error("샌드박스 내부 오류: {0:#}")]
    Internal(#[from] anyhow::Error),
}

impl Records {
    pub fn of(provider: &Provider) -> anyhow::Result<Self> {
        let load = |version| {
            let prefix = format!("/{version}/{}", provider.industry);
            let products = Products::serving(&prefix)
                .context("cannot load the sandbox's built-in product data")?;
            anyhow::Ok((prefix, products))
        };
        let products = provider.versions().iter().map(load).collect::<Result<_, _>>()?;
        Ok(Self { seed: Seed::of(provider.institution.org_code), products })
    }

    /// The reply in the standard's shape, with every value a string. `now` is Korean time.
    pub fn answer(
        &self,
        subject: &Subject,
        request: &Request,
        now: DateTime,
    ) -> Result<Value, Refusal> {
        let (products, resource) = self
            .products
            .iter()
            .find_map(|(prefix, products)| Some((products, request.path.strip_prefix(prefix)?)))
            .ok_or(Refusal::NoSuchApi)?;
        let mut request = request.clone();
        let api = products.route(resource, &mut request).ok_or(Refusal::NoSuchApi)?;

        let as_of = request.as_of(now)?;
        let mut holdings = products
            .assets_of(&api.asset)
            .map(|asset| Holding::new(asset, subject, self.seed, now))
            .collect::<Result<Vec<_>, _>>()?;
        if !api.lists_assets() {
            holdings.retain(|holding| holding.is_named_by(&api.key, &request));
        }
        reply(api, &holdings, &request, as_of)
    }
}

impl Refusal {
    /// The standard's `rsp_code` (첨부1), whose first three digits are the HTTP status.
    pub fn rsp_code(&self) -> &'static str {
        match self {
            Self::BadField(_) => "40001",
            Self::MissingHeader(_) => "40002",
            Self::NotTheRelay => "40103",
            Self::OtherProvider => "40303",
            Self::NoSuchApi => "40401",
            Self::NoSuchAsset => "40402",
            Self::NoSuchSubject => "40403",
            Self::Internal(_) => "50001",
        }
    }

    pub fn reply(&self) -> Value {
        json!({ "rsp_code": self.rsp_code(), "rsp_msg": self.to_string() })
    }
}

pub fn now_in_korea() -> DateTime {
    jiff::tz::offset(9).to_datetime(jiff::Timestamp::now())
}

const DTIME: &str = "%Y%m%d%H%M%S";

fn reply(
    api: &Api,
    holdings: &[Holding],
    request: &Request,
    as_of: DateTime,
) -> Result<Value, Refusal> {
    let holding = holdings.first().ok_or(Refusal::NoSuchAsset)?;
    let ledger = holding.ledger(api.ledger.as_ref());
    let latest = ledger.latest(as_of);
    let mut reply = Map::new();
    reply.insert("rsp_code".into(), "00000".into());
    reply.insert("rsp_msg".into(), "성공".into());

    if api.history.is_none() && request.takes_timestamp() {
        // A reply may contain today's date, so the data counts as changed every midnight.
        let midnight = as_of.date().to_datetime(Time::midnight());
        let changed = if api.lists_assets() { midnight } else { latest.time.max(midnight) };
        if request.search_timestamp()?.is_some_and(|seen| seen >= changed) {
            return Ok(json!({ "rsp_code": "00001", "rsp_msg": "성공 (UP_TO_DATE)" }));
        }
        reply.insert("search_timestamp".into(), as_of.strftime(DTIME).to_string().into());
    }

    let scope = holding.scope().with_entry(&latest).on(as_of);
    reply.extend(api.fields.fill(&mut scope.clone())?);
    let Some(list) = &api.list else { return Ok(reply.into()) };

    let has_rows = api.only.as_ref().is_none_or(|kind| holding.is(kind));
    let (rows, next_page) = if !has_rows {
        (Vec::new(), None)
    } else if let Some(row) = &api.history {
        let (from, until) = request.period()?;
        let entries = ledger.between(from, until.min(as_of));
        request.page(entries.rev(), |number| {
            row.fill(&mut scope.row(number).with_entry(&ledger.entry(number)))
        })?
    } else if let Some(rows) = &api.rows {
        request.page(0..rows.len(), |number| rows[number].fill(&mut scope.row(number)))?
    } else {
        request.page(0..holdings.len(), |number| Ok(holdings[number].listed.clone()))?
    };
    reply.extend(next_page.map(|page| ("next_page".into(), page.into())));
    put_list(&mut reply, list, rows);
    Ok(reply.into())
}
