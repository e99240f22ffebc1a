//! Writes the provider's request from checked values. One that does not fit is refused, never cut.

use bytes::Bytes;
use http::{Method, Uri};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::document::Node;
use super::mapping::{Exchange, Given, Item, Mapping, Role};
use super::page::Cursor;
use super::validate::DISPENSABLE;
use super::value_format::Problem;
use super::{json, text, xml};
use crate::bounds;
use crate::catalogue::LIMIT;
use crate::config::AdapterKind;
use crate::ids::TranId;
use crate::limits::Permit;
use crate::refusal::Refusal;
use crate::time::korea;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// What the relay knows of one call.
pub struct Question<'a> {
    /// Absent in a link test, as is `tran_id`.
    pub permit: Option<&'a Permit<'a>>,
    pub tran_id: Option<TranId>,
    pub sequence: u64,
    pub now: Timestamp,
    pub cursor: Cursor,
}

impl Question<'_> {
    /// The most rows that the recipient takes.
    pub fn limit(&self) -> u16 {
        let limit = self.permit.and_then(|permit| permit.request().get(LIMIT)?.parse().ok());
        limit.unwrap_or(bounds::PAGE_ROWS)
    }

    /// What `item` carries, in the provider's spelling.
    pub fn text(&self, item: &Item) -> Result<Option<String>, Problem> {
        let value = match &item.role {
            Role::Constant(text) => return Ok(Some(text.clone())),
            Role::Given(given) => self.value(*given, item).or_else(|| item.default.clone()),
            _ => None,
        };
        value.map(|value| item.spelling.write(&value)).transpose()
    }

    fn value(&self, given: Given, item: &Item) -> Option<String> {
        let cursor = &self.cursor;
        Some(match given {
            Given::Field => self.permit?.request().get(&item.name)?.to_owned(),
            Given::Limit { most } => cursor.size.unwrap_or(self.limit()).min(most).to_string(),
            Given::Ci => self.permit?.known_as().expose().to_owned(),
            Given::TranId => self.tran_id?.to_string(),
            Given::ApiType => self.permit?.api_type().as_str().to_owned(),
            Given::Sequence => {
                // From 1 up to all nines, and round again.
                let digits = item.spelling.width.and_then(|width| u32::try_from(width).ok());
                (self.sequence % (10_u64.pow(digits.unwrap_or(9).min(18)) - 1) + 1).to_string()
            }
            Given::Now => korea::time(self.now).strftime("%Y%m%d%H%M%S").to_string(),
            Given::Key => cursor.key.clone()?,
            Given::Offset => cursor.rows.to_string(),
            Given::Position => (cursor.rows + 1).to_string(),
            Given::Page => (cursor.pages + 1).to_string(),
        })
    }

    /// Leaving out a field such as `seqno` would ask about something else.
    pub fn check_all_is_sent(&self, exchange: &Exchange) -> Result<(), Refusal> {
        let Some(request) = self.permit.map(Permit::request) else { return Ok(()) };
        // The subject goes as `$ci`, or in a header.
        let subject = request.api.subject.map(|at| &*request.api.request.fields[at].name);
        let mut given = request.given().filter(|(name, _)| Some(*name) != subject);
        match given.find(|(name, _)| !DISPENSABLE.contains(name) && !exchange.sends_field(name)) {
            Some((name, _)) => Err(Refusal::bad_field(name, "is not taken by this provider")),
            None => Ok(()),
        }
    }
}

impl Mapping {
    /// A 전문 with its length in front.
    pub(super) fn telegram(
        &self,
        exchange: &Exchange,
        question: &Question,
    ) -> Result<Vec<u8>, Refusal> {
        let mut message = Vec::new();
        for item in &exchange.request {
            let fit =
                |text: Option<String>| item.spelling.fit(&text.unwrap_or_default(), self.encoding);
            message.extend(question.text(item).and_then(fit).map_err(|p| misfit(item, p))?);
        }
        let too_long = || Refusal::Unconvertible("the request is too long for its framing".into());
        self.framing.frame(&message).ok_or_else(too_long)
    }

    /// The target and the body of an HTTP request.
    pub(super) fn http(
        &self,
        exchange: &Exchange,
        question: &Question,
    ) -> Result<(Uri, Bytes), Refusal> {
        let (mut target, mut document) = (exchange.path.clone(), Node::default());
        for item in &exchange.request {
            let misfit = |problem| misfit(item, problem);
            let is_in_path = item.at[0].starts_with('{');
            let text = match question.text(item).map_err(misfit)? {
                Some(text) => text,
                None if is_in_path => return Err(misfit("is needed by this provider")),
                None => continue,
            };
            let bytes = text::encode(&text, self.encoding).map_err(misfit)?;
            let escaped = percent_encode(&bytes, ESCAPED);
            if is_in_path {
                target = target.replace(&item.at[0], &escaped.to_string());
            } else if exchange.method == Method::GET {
                let name = text::encode(&item.at[0], self.encoding).map_err(misfit)?;
                let mark = if target.contains('?') { '&' } else { '?' };
                target = format!("{target}{mark}{}={escaped}", percent_encode(&name, ESCAPED));
            } else if item.unquoted && !json::is_bare(&text) {
                return Err(misfit("is not a number, as the provider needs it"));
            } else {
                let node = document.make(&item.at);
                (node.text, node.is_bare) = (text, item.unquoted);
            }
        }
        let body = match self.adapter {
            _ if exchange.method == Method::GET => String::new(),
            AdapterKind::Xml => xml::write(&document, self.encoding),
            _ => json::write(&document),
        };
        let unwritable = |problem| Refusal::Unconvertible(format!("the request {problem}"));
        let body = text::encode(&body, self.encoding).map_err(unwritable)?;
        Ok((target.try_into().map_err(|_| unwritable("has too long a path"))?, body.into()))
    }
}

/// The recipient is told only of its own fields.
fn misfit(item: &Item, problem: Problem) -> Refusal {
    if item.gives(Given::Field) {
        Refusal::bad_field(&item.name, problem)
    } else {
        Refusal::Unconvertible(format!("the request's {} {problem}", item.name))
    }
}
