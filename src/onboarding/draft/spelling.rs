//! The keys that say how a matched field is spelt: its width, decimals, sign and date format.

use super::layout::Field;
use super::output::quoted;
use super::remarks;
use crate::catalogue::{self, Kind, ValueType};

/// The item's keys, and what the operator must still settle.
pub fn of(field: &Field, width: u32, target: &catalogue::Field) -> (String, Option<String>) {
    let (picture, mut keys) = (&field.picture, vec![format!("width = {width}")]);
    let mut doubt = picture.doubt.map(str::to_owned);
    let (Kind::Value(kind) | Kind::Count(kind)) = target.kind else {
        return (keys.concat(), doubt);
    };
    let decimals = picture.decimals.filter(|decimals| *decimals > 0);
    let mut doubts = |point: &str| doubt = doubt.take().or(Some(point.to_owned()));
    match kind {
        ValueType::Number { scale, .. } => {
            keys.extend(decimals.map(|decimals| format!("decimals = {decimals}")));
            keys.extend(picture.sign.map(|sign| format!("sign = \"{sign}\"")));
            let may_have_decimals = target.name.ends_with("rate") || field.note.contains("소수");
            if scale > 0 && picture.decimals.is_none() && may_have_decimals {
                doubts("may have implied decimals; set `decimals`");
            }
        }
        _ if decimals.is_some() => doubts("has decimals, but the standard's field is no number"),
        ValueType::Boolean if width != 1 => doubts("needs `codes` that give true and false"),
        ValueType::Code { .. } => {
            let endings = ["_type", "_status", "_method", "_se", "_mthd"];
            if target.label.contains("(코드)") || endings.iter().any(|it| target.name.ends_with(it))
            {
                doubts("needs `codes`, unless the provider uses the standard's codes");
            }
        }
        ValueType::Boolean | ValueType::Prose { .. } => {}
        _ => match (remarks::date_format(field), kind, width) {
            (Some(format), ..) if format.contains(['-', '.', '/', ':']) => {
                keys.push(format!("format = {}", quoted(&format)));
            }
            (_, ValueType::DashedDate, 8) => keys.push("format = \"%Y%m%d\"".to_owned()),
            (_, ValueType::DashedMonth, 6) => keys.push("format = \"%Y%m\"".to_owned()),
            (_, ValueType::Date | ValueType::TimeOrDate, 8)
            | (_, ValueType::Time | ValueType::TimeOrDate, 14)
            | (_, ValueType::Month, 6) => {}
            _ => doubts(&format!("is not as wide as a {kind}; set `format`")),
        },
    }
    (keys.join(", "), doubt)
}
