//! Rewrites a provider's JSON reply to match its API's schema. docs/providers/normalisation.md has
//! the rules.
//!
//! The normaliser makes one pass over the bytes and builds no tree. Numbers stay text throughout. A
//! field that the schema or the consent does not allow never reaches the output.

mod decode;
mod findings;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod page;
mod rewrite;
mod scan;
mod simd;
mod tally;
#[cfg(test)]
mod tests;
mod value;

use crate::catalogue::{
    Api, Codes, Kind, ListedAsset, RSP_CODE, SEARCH_TIMESTAMP, ValueProblem, ValueType,
};
use crate::refusal::{Refusal, RspCode};
pub use findings::{Finding, FindingKind, Findings, Rows};
pub use page::Page;
use rewrite::Rewriter;
use scan::Scanner;

/// What a consent lets the recipient see.
pub struct View<'a> {
    /// The opt-ins that the subject gave.
    pub opt_ins: &'a [String],
    /// Called once for each asset that a list API returns, to set `is_consent`.
    pub is_consented: &'a mut dyn FnMut(&ListedAsset<'_>) -> bool,
    /// `None` for all the rows.
    pub page: Option<&'a Page>,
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
#[error("{0}")]
pub struct Flaw(String);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
enum Problem {
    #[error("is not UTF-8; any other encoding needs a mapping")]
    NotUtf8,
    #[error("is not valid JSON at byte {0}")]
    Syntax(usize),
    #[error("is required but missing or empty")]
    Missing,
    #[error("has a character that cannot be decoded")]
    Undecodable,
    #[error("has no rows, but its count is above zero")]
    RowsMissing,
    #[error("is given twice")]
    Repeated,
    #[error("is not {0}")]
    Shape(&'static str),
    #[error("is not a code of the standard")]
    UnknownCode,
    #[error(transparent)]
    Value(#[from] ValueProblem),
}

/// Notes in `findings` all that is dropped, cut, corrected or refused.
pub fn normalise(
    api: &Api,
    codes: &Codes,
    reply: &[u8],
    view: View,
    findings: &mut Findings,
) -> Result<Normalised, Flaw> {
    let text = decode::text(reply).map_err(|problem| Flaw::of(findings, &[], "", problem))?;

    // The code decides which fields are required. The code is nearly always first, so this search
    // is short.
    let code = Scanner::new(&text).find(RSP_CODE);
    let code = code.map_err(|problem| Flaw::of(findings, &[], "", problem))?.unwrap_or_default();
    if *code == *codes.success.code {
        let (body, next_page) = Rewriter::new(&text, api, view, findings).reply()?;
        match findings.faults().next() {
            Some(fault) => Err(Flaw(fault.describe())),
            None => Ok(Normalised::Data { body, next_page }),
        }
    } else if *code == *codes.unchanged.code {
        unchanged(&text, api, codes).map_err(|problem| Flaw::of(findings, &[], "", problem))
    } else if let Some((code, _)) = codes.errors.get_key_value(&*code) {
        Ok(Normalised::Refused(*code))
    } else {
        let problem = if code.is_empty() { Problem::Missing } else { Problem::UnknownCode };
        Err(Flaw::of(findings, &[], RSP_CODE, problem))
    }
}

fn unchanged(text: &str, api: &Api, codes: &Codes) -> Result<Normalised, Problem> {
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
    /// A fault after which nothing more can be read.
    fn of(findings: &mut Findings, rows: &Rows, name: &str, problem: Problem) -> Self {
        Self(findings.fatal(rows, name, problem))
    }
}

impl From<Flaw> for Refusal {
    fn from(flaw: Flaw) -> Self {
        Self::Unconvertible(flaw.0)
    }
}
