//! Data calls to a provider that does not use the standard's JSON. docs/providers/mappings.md has
//! the rules.
//!
//! ```text
//! at load:   file → source → compile, validate → mapping
//! in a call: question → codec → transport → codec → fields, reply → the standard's shape
//! ```
//!
//! `protocol` pairs a codec with a transport for each `adapter`.

mod codec;
mod combine;
mod compile;
mod fields;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod headers;
mod ibm933;
mod layout;
mod mapping;
mod number;
mod page;
mod protocol;
mod question;
mod reply;
mod source;
mod standard_reply;
#[cfg(test)]
mod tests;
mod text;
mod transport;
mod validate;
mod value_format;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use jiff::Timestamp;

pub use mapping::Mapping;
pub use protocol::Protocol;

use super::data_call::DataCall;
use super::endpoints::Endpoints;
use crate::catalogue::{Answer, Api, NEXT_PAGE};
use crate::config::ProviderConfig;
use crate::ids::OrgCode;
use crate::keys::store_keys::StoreKeys;
use crate::normalise::Findings;
use crate::outbound::HttpPool;
use crate::refusal::Refusal;
use page::{Cursor, CursorCipher};
use question::Question;
use transport::{Channel, LinkTest};

pub struct Mapped {
    mapping: Mapping,
    channel: Arc<dyn Channel>,
    sequence: Arc<AtomicU64>,
}

impl Mapped {
    /// `served` are the APIs that the provider serves, at every version.
    pub fn new<'a>(
        mapping: Mapping,
        config: &ProviderConfig,
        served: impl Iterator<Item = &'a Api>,
    ) -> Result<Self> {
        ensure!(
            mapping.adapter == config.adapter,
            "`adapter` differs between the mapping file and the provider's configuration"
        );
        for api in served.filter(|api| api.answer == Answer::Provider) {
            ensure!(
                api.pass_through.is_none(),
                "{} is passed through, so it cannot be mapped; omit it from the provider's `apis`",
                api.id
            );
            let advice = "map this API, or list only the served APIs in the provider's `apis`";
            mapping.exchange(api).map_err(|lack| anyhow!("{lack}; {advice}"))?;
        }
        let channel = mapping.protocol.transport.open(config, mapping.framing)?;
        Ok(Self { mapping, channel, sequence: Arc::default() })
    }

    /// The sequence number always continues after a reload, because a provider may refuse a
    /// repeated number.
    pub fn inherit(&mut self, old: &Self, is_same_route: bool) {
        self.sequence = Arc::clone(&old.sequence);
        let (now, was) = (&self.mapping, &old.mapping);
        let has_same_test = now.link_test.is_some() == was.link_test.is_some();
        if is_same_route && has_same_test && now.framing == was.framing {
            self.channel = Arc::clone(&old.channel);
        }
    }

    pub fn is_up(&self, http: &Endpoints<HttpPool>) -> bool {
        self.channel.is_up(http)
    }

    pub async fn fetch(
        &self,
        call: &DataCall<'_>,
        store_keys: &StoreKeys,
        now: Timestamp,
        findings: &mut Findings,
    ) -> Result<Bytes, Refusal> {
        let (mapping, permit) = (&self.mapping, call.permit);
        let api = permit.request().api;
        let exchange = mapping.exchange(api).map_err(|_| Refusal::ApiNotServed)?;
        let cipher = CursorCipher::new(store_keys, call.provider, permit);
        let cursor = permit.request().get(NEXT_PAGE).map(|page| cipher.open(page)).transpose()?;
        let question = Question {
            permit: Some(permit),
            tran_id: Some(call.tran_id),
            cursor: cursor.unwrap_or_default(),
            ..self.question(now)
        };
        question.check_all_is_sent(exchange)?;
        let request = mapping.protocol.codec.encode(exchange, &question, mapping.encoding)?;
        let opt_ins = permit.consent().map_or(&[][..], |consent| &consent.terms.opt_ins);
        // A transport may read a reply twice, and only the last reading counts.
        let (drops_invalid_values, kept) =
            (findings.drops_invalid_values, parking_lot::Mutex::new(findings));
        let read = |message: &[u8], status| {
            let mut findings = kept.lock();
            **findings = Findings::new(drops_invalid_values);
            mapping.read(api, message, status, Some(&question), Some(opt_ins), &mut findings)
        };
        let reply = self.channel.exchange(call, exchange, request, &read).await?;
        Ok(reply.into_json(|cursor| cipher.close(cursor)).into())
    }

    /// Sends the mapping's link test, if it has one, to every address.
    pub async fn check_health(&self, provider: OrgCode, timeout: Duration) {
        let mapping = &self.mapping;
        let Some(exchange) = &mapping.link_test else { return };
        let new_test = || {
            let question = self.question(Timestamp::now());
            let request = mapping.protocol.codec.encode(exchange, &question, mapping.encoding);
            Ok(LinkTest {
                request: request.map_err(|refusal| refusal.to_string())?,
                check_reply: Box::new(move |reply| {
                    mapping.read_link_test(exchange, reply, &question)
                }),
            })
        };
        self.channel.check_health(provider, timeout, &new_test).await;
    }

    fn question(&self, now: Timestamp) -> Question<'static> {
        let sequence = self.sequence.fetch_add(1, Ordering::Relaxed);
        Question { permit: None, tran_id: None, sequence, now, cursor: Cursor::default() }
    }
}
