//! The values that the relay puts into a provider's request. All of them are already validated.

use jiff::Timestamp;

use super::layout::{DISPENSABLE, Exchange, Given, Item, Role};
use super::page::Cursor;
use super::text::Problem;
use crate::bounds;
use crate::catalogue::LIMIT;
use crate::ids::TranId;
use crate::limits::Permit;
use crate::refusal::Refusal;
use crate::time::korea;

/// The values that the relay has for one call.
pub struct Question<'a> {
    /// `permit` and `tran_id` are `None` in a link test.
    pub permit: Option<&'a Permit<'a>>,
    pub tran_id: Option<TranId>,
    /// From 1.
    pub sequence: u64,
    pub now: Timestamp,
    pub cursor: Cursor,
}

impl Question<'_> {
    /// The maximum number of rows that the recipient accepts.
    pub fn limit(&self) -> u16 {
        let limit = self.permit.and_then(|permit| permit.request().get(LIMIT)?.parse().ok());
        limit.unwrap_or(bounds::PAGE_ROWS)
    }

    /// The value of `item`, in the provider's format.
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
            Given::Sequence => self.sequence.to_string(),
            Given::Now => korea::time(self.now).strftime("%Y%m%d%H%M%S").to_string(),
            Given::Key => cursor.key.clone()?,
            Given::Offset => cursor.rows.to_string(),
            Given::Position => (cursor.rows + 1).to_string(),
            Given::Page => (cursor.pages + 1).to_string(),
        })
    }

    /// Refuses a request with a field that the mapping does not send. Omitting a field such as
    /// `seqno` would return different data.
    pub fn check_all_is_sent(&self, exchange: &Exchange) -> Result<(), Refusal> {
        let Some(request) = self.permit.map(Permit::request) else { return Ok(()) };
        // The subject is sent as `$ci` or in a header.
        let subject = request.api.subject.map(|at| &*request.api.request.fields[at].name);
        let mut given = request.given().filter(|(name, _)| Some(*name) != subject);
        match given.find(|(name, _)| !DISPENSABLE.contains(name) && !exchange.sends_field(name)) {
            Some((name, _)) => Err(Refusal::bad_field(name, "is not taken by this provider")),
            None => Ok(()),
        }
    }
}

/// The refusal for a value that cannot be encoded. The recipient sees the problem only if the value
/// is from its own request.
pub fn misfit(item: &Item, problem: Problem) -> Refusal {
    if item.gives(Given::Field) {
        Refusal::bad_field(&item.name, problem)
    } else {
        Refusal::Unconvertible(format!("the request's {} {problem}", item.name))
    }
}
