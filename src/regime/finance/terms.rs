//! A consent's terms in the standard's JSON: the consent document, and 정보제공-공통-002's reply.

use jiff::civil::Date;
use serde_json::{Map, Value, json};

use crate::catalogue::{Industry, OptIn};
use crate::consent::{Asset, Assets, ItemNames, Schedule, Target, Terms};
use crate::refusal::Refusal;
use crate::regime::document::{self, has_assets, text};
use crate::time::korea;

/// The purpose that the standard prescribes for a consent to chosen assets.
pub const PURPOSE: &str = "전송요구를 통한 본인신용정보 통합조회 서비스의 이용";

pub const ITEM_NAMES: ItemNames = ItemNames {
    end_date: "end_date",
    keep_until: "period",
    targets: "target_info",
    scope: "scope",
    assets: "asset_list",
};
/// Means every asset under a scope. Used when the assets are too many to list.
const ALL_ASSETS: &str = "all_asset";
const PURPOSE_BYTES: usize = 150;
const ASSET_BYTES: usize = 100;

/// Reads a consent document, and checks it against `industry` and the standard's limits on `today`.
pub fn parse(document: &Value, industry: &Industry, today: Date) -> Result<Terms, Refusal> {
    let cycle = |name| document::cycle(document, name, 5);
    let date = |name| {
        korea::parse_date(text(document, name, 8)?.as_bytes())
            .ok_or_else(|| Refusal::bad_field(name, "is not a date"))
    };
    let is_scheduled = document::required_flag(document, "is_scheduled")?;
    let opt_ins = document::opt_ins(document, industry)?;
    let targets = document["target_info"]
        .as_array()
        .ok_or_else(|| Refusal::bad_field("target_info", "is not a list"))?;
    let terms = Terms {
        schedule: if is_scheduled {
            Some(Schedule { basic: cycle("fnd_cycle")?, additional: cycle("add_cycle")? })
        } else {
            None
        },
        end_date: date("end_date")?,
        purpose: text(document, "purpose", PURPOSE_BYTES)?.to_owned(),
        keep_until: date("period")?,
        targets: targets.iter().map(|entry| target(entry, industry)).collect::<Result<_, _>>()?,
        opt_ins,
    };
    terms.checked(industry, today, &ITEM_NAMES)
}

/// Every item except the assets. Each of the industry's `opt_ins` is given as true or false.
pub fn items(terms: &Terms, opt_ins: &[OptIn]) -> Map<String, Value> {
    let mut items = vec![("is_scheduled", terms.schedule.is_some().to_string())];
    if let Some(Schedule { basic, additional }) = terms.schedule {
        items.extend([("fnd_cycle", basic.to_string()), ("add_cycle", additional.to_string())]);
    }
    items.extend([
        ("end_date", korea::format_date(terms.end_date)),
        ("purpose", terms.purpose.clone()),
        ("period", korea::format_date(terms.keep_until)),
    ]);
    items.extend(
        opt_ins
            .iter()
            .map(|OptIn { name, .. }| (&**name, terms.opt_ins.contains(name).to_string())),
    );
    items.into_iter().map(|(name, value)| (name.to_owned(), value.into())).collect()
}

/// Writes the document that [`parse`] reads.
pub fn document(terms: &Terms, industry: &Industry) -> Value {
    let asset = |Asset { key, seqno }: &Asset| match seqno {
        Some(seqno) => json!({ "asset": key, "seqno": seqno }),
        None => json!({ "asset": key }),
    };
    let target = |Target { scope, assets }: &Target| match assets {
        Assets::Chosen(assets) => {
            json!({ "scope": scope, "asset_list": assets.iter().map(asset).collect::<Value>() })
        }
        Assets::All if has_assets(industry, scope) => {
            json!({ "scope": scope, "asset_list": [{ "asset": ALL_ASSETS }] })
        }
        Assets::All => json!({ "scope": scope }),
    };
    let mut document = items(terms, &industry.opt_ins);
    document.insert("target_info".into(), terms.targets.iter().map(target).collect());
    document.into()
}

fn target(entry: &Value, industry: &Industry) -> Result<Target, Refusal> {
    let scope = text(entry, "scope", ASSET_BYTES)?.to_owned();
    let listed = match &entry["asset_list"] {
        Value::Null => &[][..],
        Value::Array(listed) => listed,
        _ => return Err(Refusal::bad_field("asset_list", "is not a list")),
    };
    let asset = |entry: &Value| {
        let has_seqno = !entry["seqno"].is_null() && entry["seqno"] != "";
        let seqno = has_seqno.then(|| text(entry, "seqno", ASSET_BYTES)).transpose()?;
        Ok(Asset {
            key: text(entry, "asset", ASSET_BYTES)?.to_owned(),
            seqno: seqno.map(str::to_owned),
        })
    };
    let chosen: Vec<Asset> = listed.iter().map(asset).collect::<Result<_, Refusal>>()?;
    let assets = match &chosen[..] {
        [] if !has_assets(industry, &scope) => Assets::All,
        [only] if only.key == ALL_ASSETS => Assets::All,
        _ => Assets::Chosen(chosen),
    };
    Ok(Target { scope, assets })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consent::tests::{consent, noon};
    use crate::regime::finance::built_in_catalogue;

    #[test]
    fn terms_survive_their_document_and_a_missing_item_is_named() {
        let catalogue = built_in_catalogue();
        let (bank, mut terms) = (catalogue.industry("bank").unwrap(), consent().terms);
        terms.targets.push(Target { scope: "bank.loan".into(), assets: Assets::All });
        terms.opt_ins.push("is_consent_trans_memo".into());
        let whole = document(&terms, bank);
        assert!(parse(&whole, bank, korea::date(noon())).unwrap() == terms);
        for item in [
            "is_scheduled",
            "fnd_cycle",
            "add_cycle",
            "end_date",
            "purpose",
            "period",
            "target_info",
        ] {
            let mut lacking = whole.clone();
            lacking.as_object_mut().unwrap().remove(item);
            let refusal = parse(&lacking, bank, korea::date(noon())).err().unwrap();
            assert!(refusal.to_string().starts_with(item), "{refusal}");
        }
        let mut vague = whole;
        vague["target_info"][1] = json!({ "scope": "bank.deposit" });
        assert!(
            parse(&vague, bank, korea::date(noon())).is_err(),
            "no list does not mean every asset"
        );
    }
}
