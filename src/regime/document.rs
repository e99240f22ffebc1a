//! The parsing of consent documents that both regimes share.

use serde_json::Value;

use crate::catalogue::{Industry, OptIn};
use crate::consent::Cycle;
use crate::ids::OrgCode;
use crate::refusal::Refusal;
use crate::refusal::signature::Reason;

/// Parses a signed document, which must name the request's provider and recipient. `provider` and
/// `recipient` are each a JSON member's name and the expected institution code.
pub fn read_signed(
    text: &str,
    provider: (&str, OrgCode),
    recipient: (&str, OrgCode),
) -> Result<Value, Refusal> {
    let document: Value = serde_json::from_str(text)
        .map_err(|_| Reason::ContentMalformed.because("the consent is not JSON"))?;
    for (reason, (name, code)) in
        [(Reason::OtherProvider, provider), (Reason::OtherRecipient, recipient)]
    {
        reason.unless(document[name] == code.as_str(), name)?;
    }
    Ok(document)
}

pub fn text<'a>(object: &'a Value, name: &str, most_bytes: usize) -> Result<&'a str, Refusal> {
    let fits = |text: &&str| {
        !text.trim().is_empty() && text.len() <= most_bytes && !text.contains(char::is_control)
    };
    let problem = || format!("is missing, or is not text of up to {most_bytes} bytes");
    object[name].as_str().filter(fits).ok_or_else(|| Refusal::bad_field(name, problem()))
}

/// Reads a required boolean.
pub fn required_flag(object: &Value, name: &str) -> Result<bool, Refusal> {
    flag(object, name)?.ok_or_else(|| Refusal::bad_field(name, "is missing"))
}

/// Reads a cycle, from `1/w` to `1/4w`. `most_bytes` limits the length of the text.
pub fn cycle(object: &Value, name: &str, most_bytes: usize) -> Result<Cycle, Refusal> {
    text(object, name, most_bytes)?
        .parse()
        .map_err(|()| Refusal::bad_field(name, "is not 1/w to 1/4w"))
}

/// The industry's opt-ins to which the subject agreed.
pub fn opt_ins(document: &Value, industry: &Industry) -> Result<Vec<String>, Refusal> {
    let mut agreed = Vec::new();
    for OptIn { name, .. } in &industry.opt_ins {
        if flag(document, name)? == Some(true) {
            agreed.push(name.clone());
        }
    }
    Ok(agreed)
}

pub fn has_assets(industry: &Industry, scope: &str) -> bool {
    industry.scope(scope).is_some_and(|scope| scope.has_assets)
}

/// The standards write booleans as strings, but some signers write JSON booleans.
fn flag(object: &Value, name: &str) -> Result<Option<bool>, Refusal> {
    match &object[name] {
        Value::Null => Ok(None),
        Value::Bool(given) => Ok(Some(*given)),
        Value::String(text) if text == "true" => Ok(Some(true)),
        Value::String(text) if text == "false" => Ok(Some(false)),
        _ => Err(Refusal::bad_field(name, "is not true or false")),
    }
}
