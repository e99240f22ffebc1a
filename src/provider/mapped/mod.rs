//! Data calls to a provider that does not speak the standard's JSON. docs/providers/mappings.md has the rules.
//!
//! ```text
//! file → source → compile, complete → mapping
//! permit → request → HTTP or TCP → reply, fields → the standard's shape, with a sealed page
//! ```

mod compile;
mod document;
mod fields;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod json;
mod mapping;
mod number;
mod page;
mod reply;
mod request;
mod source;
#[cfg(test)]
mod tests;
mod text;
mod validate;
mod value_format;
mod xml;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use futures_util::future::join_all;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};
use jiff::Timestamp;
use tokio::time::{Instant, timeout_at};

pub use mapping::Mapping;

use super::Provider;
use super::endpoints::Endpoints;
use crate::bounds;
use crate::catalogue::{Answer, Codes, NEXT_PAGE};
use crate::config::AdapterKind;
use crate::config::address::Address;
use crate::ids::TranId;
use crate::keys::store_keys::StoreKeys;
use crate::limits::Permit;
use crate::outbound::{HttpPool, TcpPool};
use crate::refusal::Refusal;
use mapping::{Exchange, Item, Meaning};
use page::{Cursor, CursorCipher};
use reply::Reply;
use request::Question;

pub struct Mapped {
    mapping: Mapping,
    /// Only a 전문 has them. JSON and XML use the provider's HTTP endpoints.
    lines: Option<Arc<Endpoints<TcpPool>>>,
    sequence: Arc<AtomicU64>,
}

impl Mapped {
    /// Absent if the provider speaks the standard's JSON.
    pub fn of(provider: &Provider, codes: &Codes, tran_id_bytes: usize) -> Result<Option<Self>> {
        let config = &provider.config;
        let Some(path) = &config.mapping_file else {
            ensure!(config.adapter == AdapterKind::Json, "this `adapter` needs a `mapping_file`");
            return Ok(None);
        };
        let mapping =
            Mapping::load(path, &provider.industry, &config.versions, codes, tran_id_bytes)?;
        ensure!(mapping.adapter == config.adapter, "{} is for another `adapter`", path.display());
        for api in &provider.industry.apis {
            if api.answer == Answer::Provider && provider.serves(api).is_ok() {
                ensure!(
                    api.pass_through.is_none(),
                    "{} is passed through, so it has no mapping",
                    api.id
                );
                let advice = "map it, or list what the provider serves in its `apis`";
                mapping
                    .exchange(api)
                    .map_err(|lack| anyhow!("{}: {lack}; {advice}", path.display()))?;
            }
        }
        let lines = (config.adapter == AdapterKind::Telegram).then(|| {
            let lines = |address: &Address| TcpPool::new(address.clone(), mapping.framing);
            Endpoints::new(&config.data_endpoints, config.breaker, lines)
                .context("a 전문 provider needs `data_endpoints` that start with tcp://")
        });
        Ok(Some(Self {
            lines: lines.transpose()?.map(Arc::new),
            mapping,
            sequence: Arc::default(),
        }))
    }

    /// The sequence goes on in any case: a provider may refuse a number that it has seen.
    pub fn inherit(&mut self, old: &Self, is_same_way: bool) {
        self.sequence = Arc::clone(&old.sequence);
        let (now, was) = (&self.mapping, &old.mapping);
        let has_same_test = now.link_test.is_some() == was.link_test.is_some();
        if is_same_way && has_same_test && now.framing == was.framing {
            self.lines.clone_from(&old.lines);
        }
    }

    pub fn lines(&self) -> Option<&Endpoints<TcpPool>> {
        self.lines.as_deref()
    }

    pub async fn fetch(
        &self,
        provider: &Provider,
        permit: &Permit<'_>,
        tran_id: TranId,
        store_keys: &StoreKeys,
        now: Timestamp,
        deadline: Instant,
    ) -> Result<Bytes, Refusal> {
        let api = permit.request().api;
        let exchange = self.mapping.exchange(api).map_err(|_| Refusal::ApiNotServed)?;
        let seal = CursorCipher::new(store_keys, provider.org_code, permit);
        let cursor = permit.request().get(NEXT_PAGE).map(|page| seal.open(page)).transpose()?;
        let question = Question {
            permit: Some(permit),
            tran_id: Some(tran_id),
            cursor: cursor.unwrap_or_default(),
            ..self.question(now)
        };
        question.check_all_is_sent(exchange)?;

        let reply = if let Some(lines) = &self.lines {
            let (request, most) =
                (self.mapping.telegram(exchange, &question)?, provider.config.max_reply_bytes);
            let (message, line) =
                lines.call(deadline, |lines| lines.exchange(&request, most)).await?;
            let reply = self.mapping.read(api, &message, StatusCode::OK, Some(&question));
            reply.inspect(|_| line.give_back()).map_err(Refusal::Unconvertible)?
        } else {
            self.over_http(provider, permit, tran_id, &question, deadline).await?
        };
        Ok(reply.into_json(|cursor| seal.close(cursor)).into())
    }

    /// Sends the link test to every 전문 address.
    pub async fn check_health(&self, provider: &Provider) {
        let (Some(lines), Some(exchange)) = (&self.lines, &self.mapping.link_test) else { return };
        let checks = lines.iter().map(|endpoint| async move {
            let question = self.question(Timestamp::now());
            let testing = self.test_link(&endpoint.transport, exchange, &question);
            let outcome = timeout_at(provider.deadline(), testing).await;
            let failure = outcome.unwrap_or_else(|_| Err("it did not answer in time".to_owned()));
            provider.note_health(endpoint, failure.err());
        });
        join_all(checks).await;
    }

    async fn test_link(
        &self,
        lines: &TcpPool,
        exchange: &Exchange,
        question: &Question<'_>,
    ) -> Result<(), String> {
        let request = self.mapping.telegram(exchange, question).map_err(|e| e.to_string())?;
        let reply = lines.exchange(&request, bounds::LINK_REPLY_BYTES).await;
        let (message, line) = reply.map_err(|fault| fault.to_string())?;
        self.mapping.read_link_test(exchange, &message, question).map(|()| line.give_back())
    }

    async fn over_http(
        &self,
        provider: &Provider,
        permit: &Permit<'_>,
        tran_id: TranId,
        question: &Question<'_>,
        deadline: Instant,
    ) -> Result<Reply, Refusal> {
        let api = permit.request().api;
        let exchange = self.mapping.exchange(api).map_err(|_| Refusal::ApiNotServed)?;
        let (target, body) = self.mapping.http(exchange, question)?;
        let mut request = super::json::request(provider, permit, tran_id, target, body);
        *request.method_mut() = exchange.method.clone();
        request.headers_mut().remove(CONTENT_TYPE);
        if exchange.method == Method::POST {
            let is_xml = self.mapping.adapter == AdapterKind::Xml;
            let (kind, charset) =
                (if is_xml { "xml" } else { "json" }, self.mapping.encoding.name());
            let value = super::json::header(&format!("application/{kind}; charset={charset}"));
            request.headers_mut().insert(CONTENT_TYPE, value);
        }
        let read = |response: &http::Response<Bytes>| {
            self.mapping.read(api, response.body(), response.status(), Some(question))
        };
        let has_code =
            |response: &_| read(response).is_ok_and(|reply| reply.meaning != Meaning::Data);
        let send = |pool| {
            let sent = HttpPool::lend(pool, request.clone(), provider.config.max_reply_bytes);
            async move { super::json::reached(sent.await?, has_code) }
        };
        let (response, lent) = provider.data.call(deadline, send).await?;
        let is_echoed = provider.check_echo(&response, tran_id)?;

        let status = response.status();
        match read(&response) {
            Ok(reply) if status.is_success() || reply.meaning != Meaning::Data => {
                lent.give_back(is_echoed || exchange.reply.iter().any(Item::names_the_call));
                Ok(reply)
            }
            Err(flaw) if status.is_success() => Err(Refusal::Unconvertible(flaw)),
            _ => Err(super::json::without_code(status)),
        }
    }

    fn question(&self, now: Timestamp) -> Question<'static> {
        let sequence = self.sequence.fetch_add(1, Ordering::Relaxed);
        Question { permit: None, tran_id: None, sequence, now, cursor: Cursor::default() }
    }
}
