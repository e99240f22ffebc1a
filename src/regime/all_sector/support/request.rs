//! A support call with a verified token, and the field types that several support APIs share.

use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use jiff::Timestamp;
use serde_json::Value;

use crate::bounds;
use crate::call::fields::Fields;
use crate::catalogue::Codes;
use crate::consent::Consent;
use crate::refusal::Refusal;
use crate::regime::all_sector::wire::Wire;
use crate::regime::all_sector::{fields, headers};
use crate::registry::{Caller, Service};
use crate::relay::{CallContext, Reply};
use crate::time::korea;

/// The methods take internal field names, which `wire.toml` maps to wire names.
pub struct Request<'a> {
    pub credential: &'a Service,
    pub wire: &'a Wire,
    codes: &'a Codes,
    fields: Fields<'a>,
}

impl<'a> Request<'a> {
    pub fn authorise(caller: Caller<'a>, cx: &mut CallContext<'a>) -> Result<Self, Refusal> {
        headers::to_relay(cx)?;
        let (call, wire, store_keys) = (cx.call, Wire::of(cx.setup), &cx.relay.store_keys);
        let (token, scope) = (call.bearer()?, wire.name("support_scope"));
        let claims = cx.setup.issuer.verify_support(token, scope, caller, store_keys, call.now)?;
        let credential = caller.service_of_token(&claims.client_id)?;
        (cx.record.token_id, cx.record.client_id) = (Some(claims.jti), Some(claims.client_id));
        Ok(Self { credential, wire, codes: cx.codes(), fields: fields(call)? })
    }

    pub fn refusal(&self, ours: &'static str, problem: impl Into<String>) -> Refusal {
        Refusal::bad_field(self.wire.name(ours), problem)
    }

    pub fn parse<T: FromStr>(&self, ours: &'static str) -> Result<T, Refusal> {
        self.fields.parse(self.wire.name(ours))
    }

    pub fn optional<T: FromStr>(&self, ours: &'static str) -> Result<Option<T>, Refusal> {
        self.fields.get(self.wire.name(ours)).map(|_| self.parse(ours)).transpose()
    }

    /// The length is measured in bytes of UTF-8 (p. 104).
    pub fn text(&self, ours: &'static str, most_bytes: usize) -> Result<String, Refusal> {
        let text: String = self.parse(ours)?;
        if text.len() > most_bytes || text.trim().is_empty() || text.contains(char::is_control) {
            return Err(self.refusal(ours, format!("is not text of up to {most_bytes} bytes")));
        }
        Ok(text)
    }

    pub fn time(&self, ours: &'static str) -> Result<Timestamp, Refusal> {
        let time = korea::parse_time(self.parse::<String>(ours)?.as_bytes());
        let time = time.and_then(|time| korea::OFFSET.to_timestamp(time).ok());
        time.ok_or_else(|| self.refusal(ours, "is not a time as YYYYMMDDhhmmss"))
    }

    /// The first and last days are both included. Either date may be omitted.
    pub fn period(&self) -> Result<Range<Timestamp>, Refusal> {
        let date = |ours| {
            let read = |text: String| korea::parse_date(text.as_bytes());
            let not_one = || self.refusal(ours, "is not a date as YYYYMMDD");
            self.optional(ours)?.map(|text| read(text).ok_or_else(not_one)).transpose()
        };
        let from = date("from_date")?.map_or(Timestamp::MIN, korea::start_of);
        let day_after = date("to_date")?.and_then(|last| last.tomorrow().ok());
        let until = day_after.map_or(Timestamp::MAX, korea::start_of);
        if from >= until {
            return Err(self.refusal("from_date", "is after the period's end"));
        }
        Ok(from..until)
    }

    /// Reads the consent that the request names, and notes the consent in the call's record.
    pub async fn consent(
        &self,
        cx: &mut CallContext<'_>,
        may_see: impl Fn(&Consent) -> bool,
    ) -> Result<Arc<Consent>, Refusal> {
        let consent = cx.relay.store.consent(self.parse("csi")?).await?;
        let consent = consent.filter(|it| may_see(it)).ok_or(Refusal::NoSuchConsent)?;
        (cx.record.consent_id, cx.record.subject) =
            (Some(consent.id), Some(consent.parties.subject));
        Ok(consent)
    }

    pub fn reply(&self, members: impl IntoIterator<Item = (&'static str, Value)>) -> Reply {
        Reply::success(self.codes, self.wire.object(members))
    }

    /// One page of `items` (p. 108). `next_page` is the key of the first item on the next page. So
    /// items added between two calls do not cause any item to be repeated or skipped.
    pub fn page<T>(
        &self,
        list: &'static str,
        items: &[T],
        key: impl Fn(&T) -> String,
        show: impl Fn(&T) -> Value,
    ) -> Result<Reply, Refusal> {
        let (limit, most) = (self.parse::<u16>("limit")?, bounds::PAGE_ROWS);
        if !(1..=most).contains(&limit) {
            return Err(self.refusal("limit", format!("is not from 1 to {most}")));
        }
        let start = self.optional::<String>("next_page")?;
        let start = start.map_or(Some(0), |start| items.iter().position(|it| key(it) == start));
        let start = start.ok_or_else(|| self.refusal("next_page", "is not of this list"))?;
        let mut rest = items[start..].iter();
        let rows = rest.by_ref().take(limit.into()).map(show).collect();
        let next_page = rest.next().map(|first| ("next_page", key(first).into()));
        Ok(self.reply([(list, rows)].into_iter().chain(next_page)))
    }
}

/// The regime's DTIME, in Korean time.
pub fn format_time(time: Timestamp) -> Value {
    korea::time(time).strftime("%Y%m%d%H%M%S").to_string().into()
}
