//! Rewrites a provider's JSON reply to match its API's schema. docs/providers/normalisation.md has
//! the rules.
//!
//! The normaliser makes one pass over the bytes and builds no tree. Numbers stay text throughout. A
//! field that the schema or the consent does not allow never reaches the output.

#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod rewrite;
mod scan;
mod simd;
#[cfg(test)]
mod tests;

use std::fmt;

use crate::catalogue::{
    Api, Codes, Kind, ListedAsset, RSP_CODE, SEARCH_TIMESTAMP, ValueProblem, ValueType,
};
use crate::files::charset;
use crate::refusal::{Refusal, RspCode};
use rewrite::Rewriter;
use scan::Scanner;

/// What a consent lets the recipient see.
pub struct View<'a> {
    /// The opt-ins that the subject gave.
    pub opt_ins: &'a [String],
    /// Called once for each asset that a list API returns, to set `is_consent`.
    pub is_consented: &'a mut dyn FnMut(&ListedAsset<'_>) -> bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Normalised {
    Data {
        body: Vec<u8>,
        next_page: Option<String>,
    },
    /// Nothing has changed since `search_timestamp`.
    Unchanged {
        body: Vec<u8>,
    },
    /// One of the standard's error codes. The provider's message is dropped, because it could
    /// contain any data.
    Refused(RspCode),
}

/// Why a reply cannot be standardised. A flaw names the field and never quotes the value.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub struct Flaw {
    /// Such as `trans_list[3].trans_amt`. Empty for the reply as a whole.
    field: String,
    problem: Problem,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
enum Problem {
    #[error("is not UTF-8; any other encoding needs a mapping")]
    NotUtf8,
    #[error("is not valid JSON at byte {0}")]
    Syntax(usize),
    #[error("is required but missing or empty")]
    Missing,
    #[error("is given twice")]
    Repeated,
    #[error("is not {0}")]
    Shape(&'static str),
    #[error("is not a code of the standard")]
    UnknownCode,
    #[error(transparent)]
    Value(#[from] ValueProblem),
}

pub fn normalise(api: &Api, codes: &Codes, reply: &[u8], view: View) -> Result<Normalised, Flaw> {
    let reply = charset::unmarked(reply);
    let text = simdutf8::basic::from_utf8(&reply).map_err(|_| Problem::NotUtf8)?;

    // The code decides which fields are required. The code is nearly always first, so this search
    // is short.
    let code = Scanner::new(text).find(RSP_CODE)?.unwrap_or_default();
    if *code == *codes.success.code {
        let (body, next_page) = Rewriter::new(text, api, view).reply()?;
        Ok(Normalised::Data { body, next_page })
    } else if *code == *codes.unchanged.code {
        unchanged(text, api, codes)
    } else if let Some((code, _)) = codes.errors.get_key_value(&*code) {
        Ok(Normalised::Refused(*code))
    } else {
        let problem = if code.is_empty() { Problem::Missing } else { Problem::UnknownCode };
        Err(Flaw::from(problem).inside(RSP_CODE))
    }
}

fn unchanged(text: &str, api: &Api, codes: &Codes) -> Result<Normalised, Flaw> {
    let kind = match api.reply.position(SEARCH_TIMESTAMP).map(|at| &api.reply.fields[at].kind) {
        Some(Kind::Value(kind @ ValueType::DashedDate)) => Some(kind),
        _ => None,
    };
    let mut body = codes.envelope(&codes.unchanged.code);
    let is_timestamp = |text: &str| {
        (1..=14).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
            || kind.is_some_and(|kind| kind.is_standard(text.as_bytes()))
    };
    if let Some(timestamp) = Scanner::new(text).find(SEARCH_TIMESTAMP)?.filter(|t| is_timestamp(t))
    {
        body.insert(SEARCH_TIMESTAMP.into(), timestamp.into());
    }
    Ok(Normalised::Unchanged { body: serde_json::Value::Object(body).to_string().into_bytes() })
}

impl Flaw {
    /// The same flaw, with `step` added to the start of the field's path.
    fn inside(self, step: impl fmt::Display) -> Self {
        let dot = if self.field.is_empty() || self.field.starts_with('[') { "" } else { "." };
        Self { field: format!("{step}{dot}{}", self.field), ..self }
    }
}

impl From<Problem> for Flaw {
    fn from(problem: Problem) -> Self {
        Self { field: String::new(), problem }
    }
}

impl From<Flaw> for Refusal {
    fn from(flaw: Flaw) -> Self {
        Self::Unconvertible(flaw.to_string())
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let field = if self.field.is_empty() { "the reply" } else { &self.field };
        write!(f, "{field} {}", self.problem)
    }
}
