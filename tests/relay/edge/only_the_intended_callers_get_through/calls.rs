//! Builds a well-formed call to each route, with any certificate, token and credential.

use serde_json::{Value, json};

use super::Row;
use super::hand::Hand;
use super::table::Cell;
use crate::harness::portal::{compact, sunday};
use crate::harness::scripted::{new_subject, signed};
use crate::harness::sector::{RELAY, claims};
use crate::harness::signing::base64;
use crate::harness::{Request, day};

pub fn request(row: &Row, hand: &Hand, [certificate, token, credential]: Cell) -> Request {
    let (cast, [intended, wanted]) = (hand.cast, row.rule.wants());
    let token = hand.token(token, wanted);
    let (mut route, mut headers) = (row.route.replace("{card_id}", "1"), Vec::new());
    let (to, fields) = if row.listener == "pages" || route.contains("{session}") {
        let session = hand.session(route.split_once(' ').unwrap().1);
        route = route.replace("{session}", &session.id);
        match credential {
            "own" | "wrong-secret" => headers.push(("cookie", session.cookie.clone())),
            "others" => headers.push(("cookie", format!("__Host-browser={}", base64([7; 32])))),
            _ => {}
        }
        let csrf = if credential == "wrong-secret" { "wrong" } else { &session.csrf };
        let fields = json!({
            "session": session.id, "ticket": session.ci, "csrf": csrf, "action": "cancel",
            "ci": session.ci, "terms": hand.terms(hand.provider),
        });
        (hand.provider, fields)
    } else {
        headers.push(("x-user-ci", new_subject()));
        addressed_fields(row, hand, token.as_deref())
    };
    let fields = cast.with_credential(credential, hand.provider, fields);
    let mut request = cast.relay.request(cast.claimant(certificate, intended), to, &route, &fields);
    headers.extend(token.map(|token| ("authorization", format!("Bearer {token}"))));
    for (name, value) in headers {
        request = request.header(name, &value);
    }
    request.header("x-api-type", "user-refresh")
}

/// Returns the call's destination institution, and the call's fields.
fn addressed_fields<'a>(row: &Row, hand: &Hand<'a>, token: Option<&str>) -> (&'a str, Value) {
    let (provider, own) = (hand.provider, &hand.cast.partner("own").client);
    let csi = || claims(&hand.consent("own").access)["csi"].take();
    let in_path = |end: &str| row.rule.name.ends_with(end);
    let to_provider = match row.rule.name.rsplit([' ', '/']).next().unwrap() {
        "data" | "api-list" => row.api.unwrap().fields.clone(),
        "authorize" => json!({ "response_type": "code", "state": "S1" }),
        "code" | "resident-result" => {
            json!({ "grant_type": "authorization_code", "code": hand.code() })
        }
        "joint" => hand.jointly_signed().clone(),
        "simple" => signed(own, provider, &new_subject(), &hand.terms(provider)),
        "refresh" => {
            json!({ "grant_type": "refresh_token", "refresh_token": token.unwrap_or_default() })
        }
        "revoke" => {
            let named = token.map(|token| claims(token)["csi"].take()).filter(Value::is_string);
            json!({ "token": token.unwrap_or_default(), "csi": named.unwrap_or_else(csi) })
        }
        "verify" => json!({ "user_id": new_subject() }),
        "resident-window" => json!({ "ci": new_subject(), "state": "S1" }),
        "req-statistics" => {
            json!({ "org_type": "03", "inquiry_date": compact(sunday(-1)), "type": "1" })
        }
        _ if row.listener == "admin" => json!({ "tran_id": "A" }),
        _ => Value::Null,
    };
    if !to_provider.is_null() {
        return (provider, to_provider);
    }
    let is_for_a_token = in_path("/token") || in_path(" support");
    let to_relay = if is_for_a_token {
        json!({ "grant_type": "client_credentials", "scope": "manage" })
    } else {
        let time = format!("{}090000", day(-1));
        json!({
            "org_code": provider, "ci": new_subject(), "limit": "1", "csi": csi(),
            "consent_id": csi(), "action": "suspend", "ground": "7",
            "third_party_consent_id": "T1", "third_party_name": "예시신용평가", "purpose": "평가",
            "api_codes": "CM01", "consent_dtime": time, "end_dtime": time,
        })
    };
    (RELAY, to_relay)
}
