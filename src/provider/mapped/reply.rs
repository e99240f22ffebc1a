//! Converts the provider's reply to the standard's shape. The normaliser then checks the result.

use http::StatusCode;
use serde_json::Value;

use super::codec::soap;
use super::fields::{Source, Walk};
use super::layout::{Exchange, Given, Item, Role};
use super::mapping::{Mapping, Outcome};
use super::page::Cursor;
use super::question::Question;
use super::source::ANY_OTHER;
use super::standard_reply::{Meaning, Reply};
use crate::bounds;
use crate::catalogue::{Api, NEXT_PAGE, RSP_CODE};
use crate::ids::TranId;
use crate::normalise::Findings;

impl Mapping {
    /// Reads a reply that was saved exactly as received. There is no request, so echoes are not
    /// checked.
    pub fn read_saved(
        &self,
        api: &Api,
        saved: &[u8],
        opt_ins: &[String],
        findings: &mut Findings,
    ) -> Result<Vec<u8>, String> {
        let message = self.protocol.transport.unframe(self.framing, saved)?;
        let reply = self.read(api, &message, StatusCode::OK, None, Some(opt_ins), findings)?;
        Ok(reply.into_json(|_| "sealed".to_owned()))
    }

    /// If the mapping reads no result code, `status` is used as the result code.
    pub(super) fn read(
        &self,
        api: &Api,
        message: &[u8],
        status: StatusCode,
        question: Option<&Question>,
        opt_ins: Option<&[String]>,
        findings: &mut Findings,
    ) -> Result<Reply, String> {
        let exchange = self.exchange(api)?;
        let decoded = self.protocol.codec.decode(message, self.encoding)?;
        let mut source = Source::of(&decoded);
        let mut walk = Walk::new(self, question, findings);
        walk.opt_ins = opt_ins;
        let result = walk.head(&exchange.reply[..exchange.head], source)?;
        let fault = match source {
            Source::Document(root) if exchange.is_soap => soap::fault_codes(root),
            _ => None,
        };
        let code = match &fault {
            Some(codes) => self.code_of_fault(result.as_deref(), codes, &status),
            None => result.as_deref().unwrap_or(status.as_str()),
        };
        let Outcome { meaning, envelope } = self.outcome(code, question)?;
        let mut reply = Reply { meaning: *meaning, body: envelope.clone(), next: None };
        match meaning {
            Meaning::Refused | Meaning::Unchanged => {}
            Meaning::Empty => reply.body.extend(exchange.reply.iter().filter_map(without_data)),
            Meaning::Data if fault.is_some() => {
                return Err("the reply is a SOAP Fault, which cannot mean data".to_owned());
            }
            Meaning::Data => {
                if let Source::Document(root) = source {
                    walk.note_unmatched(&exchange.reply, &[root]);
                }
                reply.body.extend(walk.object(&exchange.reply, &mut source)?);
                let blanks = [self.encoding.space(), 0, b'\r', b'\n'];
                if matches!(source, Source::Record(rest) if rest.iter().any(|b| !blanks.contains(b)))
                {
                    return Err("the reply is longer than its layout in the mapping".to_owned());
                }
                let list = exchange.reply.iter().find(|item| matches!(item.role, Role::List(_)));
                let rows = list.and_then(|list| reply.body.get_mut(&list.name)?.as_array_mut());
                let is_paged = api.reply.position(NEXT_PAGE).is_some();
                reply.next = turn_page(exchange, walk, rows.unwrap_or(&mut Vec::new()), is_paged)?;
                for rows in reply.body.values_mut().filter_map(Value::as_array_mut) {
                    rows.retain(|row| !row.is_null());
                }
            }
        }
        Ok(reply)
    }

    /// The first code of a SOAP Fault that `results` lists as no data, or else SOAP's own code.
    fn code_of_fault<'c>(
        &self,
        result: Option<&'c str>,
        codes: &[&'c str],
        status: &'c StatusCode,
    ) -> &'c str {
        let mut candidates =
            result.into_iter().chain(codes.iter().copied()).chain([status.as_str()]);
        let is_listed =
            |code: &&str| self.results.get(*code).is_some_and(|it| it.meaning != Meaning::Data);
        candidates.find(is_listed).or(codes.last().copied()).unwrap_or("Fault")
    }

    pub(super) fn read_control(
        &self,
        exchange: &Exchange,
        message: &[u8],
        question: &Question,
    ) -> Result<(), String> {
        let decoded = self.protocol.codec.decode(message, self.encoding)?;
        match Walk::new(self, Some(question), &mut Findings::default())
            .head(&exchange.reply, Source::of(&decoded))?
        {
            Some(code) if self.results.get(&code).is_none_or(|o| o.meaning == Meaning::Refused) => {
                Err(format!("the provider answered with {}", shown(&code)))
            }
            _ => Ok(()),
        }
    }

    fn outcome(&self, code: &str, question: Option<&Question>) -> Result<&Outcome, String> {
        let other = || {
            let outcome = self.results.get(ANY_OTHER).filter(|_| !code.is_empty())?;
            tracing::warn!(
                tran_id =
                    question.and_then(|question| question.tran_id.as_ref()).map(TranId::as_str),
                "{} is not in `results`, so \"*\" applies",
                shown(code)
            );
            Some(outcome)
        };
        self.results.get(code).or_else(other).ok_or_else(|| match code {
            "" => format!("{RSP_CODE} is required but missing or empty"),
            _ => format!("{} is not in `results`", shown(code)),
        })
    }
}

/// The value of an item when the provider reports that it has no data.
fn without_data(item: &Item) -> Option<(String, Value)> {
    let value = match item.role {
        Role::List(_) => Value::Array(Vec::new()),
        Role::Field => item.default.clone()?.into(),
        _ => return None,
    };
    Some((item.name.clone(), value))
}

/// Keeps only the rows for the recipient's current page, and returns the cursor of the next page.
fn turn_page(
    exchange: &Exchange,
    walk: Walk,
    rows: &mut Vec<Value>,
    is_paged: bool,
) -> Result<Option<Cursor>, String> {
    let this = walk.question.map(|question| question.cursor.clone()).unwrap_or_default();
    let limit = walk.question.map_or(bounds::PAGE_ROWS, Question::limit);
    let size = this.size.unwrap_or(limit);
    let (received, limit) = (rows.len(), usize::from(limit));
    rows.drain(..this.skip.min(received));
    if is_paged && rows.len() > limit {
        rows.truncate(limit);
        return Ok(Some(Cursor { skip: this.skip + limit, size: size.into(), ..this }));
    }

    let so_far = this.rows + received;
    let has_more = walk.more.or(walk.total.map(|total| so_far < total));
    if !has_more.unwrap_or(walk.key.is_some()) {
        return Ok(None);
    }
    let advances = match &walk.key {
        _ if !exchange.sends(Given::Key) => received > 0,
        Some(key) if key.len() > bounds::PAGE_KEY_BYTES => {
            return Err(format!("{NEXT_PAGE} is too long"));
        }
        // An unchanged key may identify a whole result set, in which an offset selects the page.
        Some(_) if walk.key == this.key => received > 0 && exchange.counts_rows(),
        key => key.is_some(),
    };
    if !is_paged {
        Err("the provider has more rows, but this API has no pages".to_owned())
    } else if advances {
        Ok(Some(Cursor {
            key: walk.key,
            rows: so_far,
            pages: this.pages + 1,
            skip: 0,
            size: exchange.sends(Given::Page).then_some(size),
        }))
    } else {
        Err("the provider has more rows, but the next page would repeat this page".to_owned())
    }
}

/// Quotes `code` only if it looks like a result code. With a wrong layout, `code` could be any data
/// from the reply.
fn shown(code: &str) -> String {
    let is_likely = code.len() <= 8 && code.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if is_likely { format!("the result code {code}") } else { "the result code".to_owned() }
}
