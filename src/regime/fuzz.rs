//! Fuzzes requests of both regimes: routes, headers, queries, forms, JSON bodies and consent
//! documents.

use std::net::Ipv4Addr;
use std::time::Instant;

use bytes::Bytes;
use http::Method;
use percent_encoding::percent_decode;
use serde_json::{Value, json};

use super::{all_sector, finance};
use crate::bounds;
use crate::call::fields::Fields;
use crate::call::{Call, HangUp, Peer, Proof};
use crate::catalogue::{Api, Kind, Request};
use crate::fuzz::samples::{self, ALL_SECTOR, FINANCE, NOW};
use crate::fuzz::{Target, any_of, choosing};
use crate::provider::target_and_body;

pub const REQUESTS: Target = Target {
    name: "requests",
    seeds,
    run: |input| any_of(&[request, finance::fuzz::consent, all_sector::fuzz::consent], input),
};

fn seeds() -> Vec<Vec<u8>> {
    let apis = samples::apis(&FINANCE).step_by(9).chain(samples::apis(&ALL_SECTOR).step_by(2));
    let own = ["/oauth/2.0/token", "/v2/oauth/2.0/revoke", "/link/v1/sessions/00/login"];
    let form = "grant_type=password&auth_type=0&client_id=a&purpose=%EA%B0%80+1";
    let own = own.map(|path| wire("POST", path, "application/x-www-form-urlencoded", form));
    let requests = apis.map(data_call).chain(own).map(|request| choosing(0, request));
    let consent = |position, targets: Value| {
        let document = json!({
            "is_scheduled": "true", "fnd_cycle": "1/w", "add_cycle": "1/2w", "cycle": "1/w",
            "end_date": "20240229", "period": "99991231", "purpose": "조회", "target_info": targets,
        });
        choosing(position, document.to_string())
    };
    let assets = json!([{ "asset": "1", "seqno": "2" }, { "asset": "3" }]);
    let bank = json!([{ "scope": "bank.list" }, { "scope": "bank.deposit", "asset_list": assets }]);
    let scopes = all_sector::fuzz::sector().scopes.iter();
    let sector = scopes.map(|scope| {
        let mut target = json!({ "scope": scope.name });
        if scope.has_assets {
            target["asset_list"] = assets.clone();
        }
        target
    });
    requests.chain([consent(1, bank), consent(2, sector.collect())]).collect()
}

fn data_call(api: &Api) -> String {
    let (mut path, mut fields) = (api.path.clone(), serde_json::Map::new());
    for (position, field) in api.request.fields.iter().enumerate() {
        let Kind::Value(kind) = field.kind else { continue };
        let value = samples::values(kind).next().expect("each type has a sample");
        if api.in_path == Some(position) {
            path = path.replace(&format!("{{{}}}", field.name), value);
        } else {
            fields.insert(field.name.clone(), value.into());
        }
    }
    if api.method == Method::POST {
        return wire("POST", &path, "application/json", &Value::from(fields).to_string());
    }
    let pairs = fields.iter().filter_map(|(name, value)| Some((name, value.as_str()?)));
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
    wire("GET", &format!("{path}?{query}"), "", "")
}

fn wire(method: &str, target: &str, content_type: &str, body: &str) -> String {
    format!(
        "{method} {target} HTTP/1.1\r\ncontent-type: {content_type}\r\nauthorization: Bearer a.b\r\n\
         x-api-tran-id: RECIP00001M00000000000001\r\n\
         x-api-tx-id: 018f8401-55ac-7ba4-b3f6-45ca5fa453e4\r\n\r\n{body}"
    )
}

/// Builds a call as a listener would. Everything after the request head is the body.
fn call(wire: &[u8]) -> Option<Call> {
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut head = httparse::Request::new(&mut headers);
    let httparse::Status::Complete(length) = head.parse(wire).ok()? else { return None };
    let request = http::Request::builder().method(head.method?).uri(head.path?);
    let request = head.headers.iter().fold(request, |all, it| all.header(it.name, it.value));
    Some(Call {
        head: request.body(()).ok()?.into_parts().0,
        body: Ok(Bytes::copy_from_slice(&wire[length..])),
        peer: Peer { ip: Ipv4Addr::LOCALHOST.into(), proof: Proof::Nothing, lapse: None },
        now: NOW,
        started: Instant::now(),
        lag: std::time::Duration::ZERO,
        hang_up: HangUp::default(),
    })
}

fn request(wire: &[u8]) -> bool {
    let Some(call) = call(wire) else { return false };
    if let Ok(token) = call.bearer() {
        assert!(call.head.headers["authorization"].as_bytes().ends_with(token.as_bytes()));
    }
    let is_own = finance::fuzz::is_own(&call) | all_sector::fuzz::is_own(&call);
    let fields = match (call.json(), call.form()) {
        (Ok(body), _) => refereed(Fields::from_json(body).ok(), json_pairs(body)),
        (_, Ok(body)) => refereed(Fields::from_form(body).ok(), form_pairs(body)),
        _ if call.body.as_ref().is_ok_and(Bytes::is_empty) => {
            refereed(call.parameters().ok(), form_pairs(call.query().as_bytes()))
        }
        _ => None,
    };
    let Some(mut fields) = fields else { return false };
    let Ok(route) = FINANCE.route(call.path()).or_else(|_| ALL_SECTOR.route(call.path())) else {
        return is_own;
    };
    let mut path = route.api.path.clone();
    if let Some((position, value)) = route.api.in_path.zip(route.in_path) {
        let name = &route.api.request.fields[position].name;
        path = path.replace(&format!("{{{name}}}"), value);
        if fields.add(name.into(), value.into()).is_err() {
            return false;
        }
    }
    assert_eq!(path, call.path(), "another path found this API");
    let checked = Request::check(route.api, &fields);
    checked.map(|request| reaches_the_provider(&request, &path)).is_ok()
}

/// A provider that parses the relay's request must find the checked values, and nothing else.
fn reaches_the_provider(request: &Request, path: &str) {
    let (target, body) = target_and_body(request);
    assert_eq!(target.path(), path);
    let query = target.query().unwrap_or_default().as_bytes();
    let read = if body.is_empty() { form_pairs(query) } else { json_pairs(&body) };
    let in_path = request.api.in_path.map(|at| &*request.api.request.fields[at].name);
    let given = request.given().filter(|(name, _)| Some(*name) != in_path);
    assert_eq!(read, Some(given.map(|(name, value)| (name.into(), value.into())).collect()));
}

type Pairs = Vec<(String, String)>;

fn refereed(fields: Option<Fields<'_>>, pairs: Option<Pairs>) -> Option<Fields<'_>> {
    let pairs = pairs.filter(|pairs| {
        let names: std::collections::BTreeSet<_> = pairs.iter().map(|(name, _)| name).collect();
        names.len() == pairs.len() && pairs.len() <= bounds::REQUEST_FIELDS
    });
    assert_eq!(fields.is_some(), pairs.is_some(), "the verdicts differ");
    let fields = fields?;
    for (name, value) in pairs? {
        assert_eq!(fields.get(&name).unwrap_or_default(), value);
    }
    Some(fields)
}

fn json_pairs(body: &[u8]) -> Option<Pairs> {
    let members = samples::members(str::from_utf8(body).ok()?)?.into_iter();
    members.map(|(name, raw)| Some((name, samples::scalar(raw)?))).collect()
}

fn form_pairs(form: &[u8]) -> Option<Pairs> {
    let decode = |part: Option<&[u8]>| {
        let spaced = part.unwrap_or_default().iter().map(|&b| if b == b'+' { b' ' } else { b });
        percent_decode(&spaced.collect::<Vec<u8>>()).decode_utf8_lossy().into_owned()
    };
    let pair = |pair: &[u8]| {
        let mut parts = pair.splitn(2, |byte| *byte == b'=');
        let (name, value) = (decode(parts.next()), decode(parts.next()));
        (!value.contains('\u{fffd}')).then_some((name, value))
    };
    form.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty()).map(pair).collect()
}
