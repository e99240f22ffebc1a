//! Decides what becomes of one value that is not plainly standard.

use std::borrow::Cow;

use super::{FindingKind, Problem};
use crate::catalogue::{Field, ValueType};

/// The value to write, if any, and what was done to it.
pub type Verdict<'a> = (Option<Cow<'a, str>>, Option<FindingKind>);

/// `is_damaged` says that `given` had a character that could not be decoded.
pub fn judge<'a>(
    field: &Field,
    kind: ValueType,
    given: Cow<'a, str>,
    is_damaged: bool,
) -> Result<Verdict<'a>, Problem> {
    if is_damaged && !matches!(kind, ValueType::Prose { .. }) {
        return Err(Problem::Undecodable);
    }
    if field.optional && kind.means_no_value(&given) {
        return Ok((None, Some(FindingKind::NoValue)));
    }
    let (is_standard, given_bytes) = (kind.is_standard(given.as_bytes()), given.len());
    let value = kind.standardise(given)?;
    let finding = match kind {
        ValueType::Prose { bytes } if given_bytes > bytes => Some(FindingKind::CutText),
        _ if !is_standard => Some(FindingKind::Respelled),
        _ if !field.is_listed_code(value.as_bytes()) => Some(FindingKind::UnlistedCode),
        _ => None,
    };
    Ok((Some(value), finding))
}
