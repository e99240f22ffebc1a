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
mod poll;
mod protocol;
mod question;
mod reply;
mod sequence;
mod source;
mod standard_reply;
#[cfg(test)]
mod tests;
mod text;
mod transport;
mod validate;
mod value_format;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use jiff::Timestamp;

use crate::outbound::{Control, ControlMessage, Dialogue};
use layout::{Exchange, Given};
pub use mapping::Mapping;
pub use protocol::Protocol;
use sequence::Sequence;
pub use sequence::SequenceSource;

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
use transport::Channel;

pub struct Mapped {
    mapping: Mapping,
    channel: Arc<dyn Channel>,
    sequence: Arc<Sequence>,
}

impl Mapped {
    /// `served` are the APIs that the provider serves, at every version.
    pub fn new<'a>(
        provider: OrgCode,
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
        Ok(Self { mapping, channel, sequence: Sequence::new(provider).into() })
    }

    /// A reload keeps the reserved sequence numbers, so that none are wasted.
    pub fn inherit(&mut self, old: &Self, is_same_route: bool) {
        self.sequence = Arc::clone(&old.sequence);
        let (now, was) = (&self.mapping, &old.mapping);
        // An open connection has not seen a new sign-on.
        let has_same_test =
            now.link_test.is_some() == was.link_test.is_some() && now.sign_on.is_none();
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
            ..self.question(exchange, now).await?
        };
        question.check_all_is_sent(exchange)?;
        let request = mapping.protocol.codec.encode(exchange, &question, mapping.encoding)?;
        let opt_ins = permit.consent().map(|consent| &consent.terms.opt_ins[..]);
        // A transport may read a reply twice, and only the last reading counts.
        let (drops_invalid_values, kept) =
            (findings.drops_invalid_values, parking_lot::Mutex::new(findings));
        let read = |message: &[u8], status| {
            let mut findings = kept.lock();
            **findings = Findings::new(drops_invalid_values);
            mapping.read(api, message, status, Some(&question), opt_ins, &mut findings)
        };
        let reply = self.channel.exchange(call, exchange, request, &read, self).await?;
        Ok(reply.into_json(|cursor| cipher.close(cursor)).into())
    }

    /// Sends the mapping's link test, if it has one, to every address.
    pub async fn check_health(&self, provider: OrgCode, timeout: Duration) {
        if self.mapping.link_test.is_some() {
            self.channel.check_health(provider, timeout, self).await;
        }
    }

    pub fn has_echo(&self, api: &Api) -> bool {
        self.mapping.exchange(api).is_ok_and(|it| it.reply.iter().any(layout::Item::names_the_call))
    }

    pub fn sends_sequence(&self) -> bool {
        self.mapping.largest_sequence > 0
    }

    pub async fn sign_off(&self) {
        if self.mapping.sign_off.is_some() {
            self.channel.sign_off(self.sequence.provider, self).await;
        }
    }

    pub fn take_numbers_from(&self, source: &Arc<dyn SequenceSource>) {
        self.sequence.source.get_or_init(|| Arc::clone(source));
    }

    async fn question(
        &self,
        exchange: &Exchange,
        now: Timestamp,
    ) -> Result<Question<'static>, Refusal> {
        let mut sequence = 0;
        if let Some(item) = exchange.request.iter().find(|item| item.gives(Given::Sequence)) {
            let (taken, most) =
                (u64::from(self.sequence.next(now).await?), item.spelling.largest_count());
            // A link test or a sign-on with fewer digits must not close the link for wider data calls.
            let may_repeat = item.may_repeat || most < self.mapping.largest_sequence;
            if taken >= most && !may_repeat {
                let cause =
                    "today's numbers for $sequence are used up; widen it, or set `may_repeat`";
                return Err(Refusal::ProviderDown(cause.to_owned()));
            }
            sequence = taken % most + 1;
        }
        Ok(Question { permit: None, tran_id: None, sequence, now, cursor: Cursor::default() })
    }
}

#[async_trait::async_trait]
impl Dialogue for Mapped {
    async fn control(&self, kind: Control) -> Result<Option<ControlMessage<'_>>, String> {
        let mapping = &self.mapping;
        let exchange = match kind {
            Control::LinkTest => &mapping.link_test,
            Control::SignOn => &mapping.sign_on,
            Control::SignOff => &mapping.sign_off,
        };
        let Some(exchange) = exchange else { return Ok(None) };
        let question =
            self.question(exchange, Timestamp::now()).await.map_err(|it| it.to_string())?;
        let request = mapping.protocol.codec.encode(exchange, &question, mapping.encoding);
        Ok(Some(ControlMessage {
            request: request.map_err(|refusal| refusal.to_string())?.body,
            check_reply: Box::new(move |reply| mapping.read_control(exchange, reply, &question)),
        }))
    }

    fn answer_poll(&self, message: &[u8]) -> Option<Vec<u8>> {
        self.mapping.poll.answer(message)
    }
}
