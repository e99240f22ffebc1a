//! The consent document (전송요구서): the seven items of 개인정보 보호법 시행령 제42조의5 제2항
//! (p. 31). Also the rules for which recipients may ask for data.

use jiff::civil::Date;
use serde_json::{Map, Value};

use super::wire::Wire;
use crate::catalogue::Industry;
use crate::consent::{Asset, Assets, ItemNames, Schedule, Target, Terms};
use crate::refusal::Refusal;
use crate::regime::document::{self, text};
use crate::registry::RecipientClass;
use crate::time::korea;

const PURPOSE_BYTES: usize = 150;
const NAME_BYTES: usize = 100;

/// Reads five of the seven items. The calling code must check the other two, which are the provider
/// and the recipient.
pub fn parse(
    document: &Value,
    wire: &Wire,
    industry: &Industry,
    today: Date,
) -> Result<Terms, Refusal> {
    if holds_null(document) {
        return Err(Refusal::bad_field("the consent", "holds a null"));
    }
    let refusal = |ours, problem| Refusal::bad_field(wire.name(ours), problem);
    let date = |ours| {
        let text = text(document, wire.name(ours), NAME_BYTES)?.as_bytes();
        let dashed = || korea::parse_dashed(text).filter(|_| text.len() == "YYYY-MM-DD".len());
        korea::parse_date(text).or_else(dashed).ok_or_else(|| refusal(ours, "is not a date"))
    };
    let schedule = if document::required_flag(document, wire.name("is_scheduled"))? {
        let cycle = document::cycle(document, wire.name("cycle"), NAME_BYTES)?;
        Some(Schedule { basic: cycle, additional: cycle })
    } else {
        None
    };
    let opt_ins = document::opt_ins(document, industry)?;
    let targets = document[wire.name("targets")].as_array().filter(|list| !list.is_empty());
    let targets = targets.ok_or_else(|| refusal("targets", "is missing, empty or not a list"))?;
    let terms = Terms {
        schedule,
        end_date: date("end_date")?,
        purpose: text(document, wire.name("purpose"), PURPOSE_BYTES)?.to_owned(),
        keep_until: date("keep_until")?,
        targets: targets.iter().map(|it| target(it, wire, industry)).collect::<Result<_, _>>()?,
        opt_ins,
    };
    let names = ItemNames {
        end_date: wire.name("end_date"),
        keep_until: wire.name("keep_until"),
        targets: wire.name("targets"),
        scope: wire.name("target_scope"),
        assets: wire.name("target_assets"),
    };
    terms.checked(industry, today, &names)
}

/// Health data needs a 특수전문기관 (p. 9). Scheduled transfer needs any 전문기관 (p. 31).
pub fn check_recipient(
    class: RecipientClass,
    industry: &Industry,
    is_scheduled: bool,
) -> Result<(), Refusal> {
    if industry.special_only && class < RecipientClass::Special {
        Err(Refusal::Ineligible("designated as special, which this sector's data needs"))
    } else if is_scheduled && class < RecipientClass::Specialist {
        Err(Refusal::Ineligible("designated as a specialist, which scheduled transfer needs"))
    } else {
        Ok(())
    }
}

/// The terms under the consent document's field names, without the assets.
pub fn items(terms: &Terms, wire: &Wire) -> Map<String, Value> {
    let scope = |target: &Target| serde_json::json!({ wire.name("target_scope"): target.scope });
    let items = [
        Some(("purpose", terms.purpose.as_str().into())),
        Some(("targets", terms.targets.iter().map(scope).collect())),
        Some(("is_scheduled", terms.schedule.is_some().to_string().into())),
        terms.schedule.map(|schedule| ("cycle", schedule.basic.to_string().into())),
        Some(("end_date", korea::format_date(terms.end_date).into())),
        Some(("keep_until", korea::format_date(terms.keep_until).into())),
    ];
    let items = items.into_iter().flatten().map(|(ours, value)| (wire.name(ours).into(), value));
    items.chain(terms.opt_ins.iter().map(|name| (name.clone(), "true".into()))).collect()
}

fn target(entry: &Value, wire: &Wire, industry: &Industry) -> Result<Target, Refusal> {
    let scope = text(entry, wire.name("target_scope"), NAME_BYTES)?.to_owned();
    let has_assets = document::has_assets(industry, &scope);
    let asset = |entry| {
        let key = text(entry, wire.name("target_asset"), NAME_BYTES)?.to_owned();
        Ok(Asset { key, seqno: None })
    };
    let assets = match &entry[wire.name("target_assets")] {
        Value::Null if !has_assets => Assets::All,
        Value::Array(listed) => {
            Assets::Chosen(listed.iter().map(asset).collect::<Result<_, Refusal>>()?)
        }
        _ => return Err(Refusal::bad_field(wire.name("target_assets"), "is not a list")),
    };
    Ok(Target { scope, assets })
}

fn holds_null(value: &Value) -> bool {
    match value {
        Value::Array(values) => values.iter().any(holds_null),
        Value::Object(members) => members.values().any(holds_null),
        other => other.is_null(),
    }
}
