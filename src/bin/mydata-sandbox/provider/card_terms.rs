//! The choices on a card app's consent screen, and their conversion to `terms`.
//!
//! The form controls have the same names as on the relay's consent page, so one script can fill in
//! both forms.

use std::collections::BTreeMap;

use quick_xml::escape::escape;
use serde_json::{Value, json};

use super::page::{checkbox, hidden};

/// A list API, and the scope of the assets in it.
pub struct Listing {
    pub resource: &'static str,
    list: &'static str,
    id: &'static str,
    name: &'static str,
    scope: &'static str,
}

pub const LISTINGS: [Listing; 2] = [
    Listing {
        resource: "/v1/card/cards",
        list: "card_list",
        id: "card_id",
        name: "card_name",
        scope: "card.card",
    },
    Listing {
        resource: "/v1/card/prepaid",
        list: "pp_list",
        id: "pp_id",
        name: "pp_name",
        scope: "card.prepaid",
    },
];

const SCOPES_WITHOUT_ASSETS: [(&str, &str); 3] =
    [("card.point", "포인트"), ("card.bill", "청구 및 결제"), ("card.loan", "대출")];
const OPT_IN: &str = "is_consent_merchant_name_regno";
const PURPOSE: &str = "전송요구를 통한 본인신용정보 통합조회 서비스의 이용";

impl Listing {
    pub fn checkboxes(&self, reply: &Value) -> String {
        let rows = reply[self.list].as_array().into_iter().flatten();
        rows.filter_map(|row| {
            let (id, name) = (row[self.id].as_str()?, row[self.name].as_str()?);
            Some(checkbox("asset", &format!("{} {id}", self.scope), &format!("{name} {id}")))
        })
        .collect()
    }
}

pub fn controls(assets: &str, end_date: &str) -> String {
    let scopes = SCOPES_WITHOUT_ASSETS.map(|(scope, name)| checkbox("scope", scope, name)).concat();
    let opt_in = checkbox("opt_in", OPT_IN, "가맹점명·사업자등록번호");
    let (end_date, shown) = (hidden("end_date", end_date), escape(end_date));
    format!(
        r#"<fieldset><legend>전송할 정보</legend>{assets}{scopes}</fieldset>
<fieldset><legend>별도 동의 항목</legend>{opt_in}</fieldset>
<fieldset><legend>정기적 전송</legend>
<label><input type="radio" name="is_scheduled" value="true"> 예 (주 1회)</label>
<label><input type="radio" name="is_scheduled" value="false" checked> 아니요</label></fieldset>
{end_date}<p>목적: {PURPOSE}<br>종료 시점: {shown}<br>보유기간: 서비스 이용 종료 또는 삭제 요구 시까지</p>"#
    )
}

pub fn read(form: &[u8]) -> Value {
    let mut terms = json!({ "purpose": PURPOSE, "period": "99991231", OPT_IN: "false" });
    let mut scopes = BTreeMap::from([("card.list".to_owned(), Vec::new())]);
    for (name, value) in form_urlencoded::parse(form) {
        match (&*name, value.split_once(' ')) {
            ("asset", Some((scope, asset))) => {
                scopes.entry(scope.into()).or_default().push(json!({ "asset": asset }));
            }
            ("scope", _) => {
                scopes.entry(value.into()).or_default();
            }
            ("opt_in", _) => terms[OPT_IN] = "true".into(),
            ("is_scheduled" | "end_date", _) => terms[&*name] = value.into(),
            _ => {}
        }
    }
    if terms["is_scheduled"] == "true" {
        terms["fnd_cycle"] = "1/w".into();
        terms["add_cycle"] = "1/w".into();
    }
    let targets = scopes.into_iter().map(|(scope, assets)| {
        if assets.is_empty() {
            json!({ "scope": scope })
        } else {
            json!({ "scope": scope, "asset_list": assets })
        }
    });
    terms["target_info"] = targets.collect();
    terms
}
