//! Data calls to a provider that uses the standard's JSON. The request is built from validated
//! values only. The recipient's raw bytes never reach the provider.

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::CONTENT_TYPE;
use http::{Method, Response};
use serde::{Deserialize, Serializer};

use super::data_call::{DataCall, reached, without_code};
use crate::call::JSON;
use crate::catalogue::{self, Codes};
use crate::files::charset;
use crate::outbound::HttpPool;
use crate::refusal::Refusal;

/// Returns the reply if it is a success or has one of the standard's error codes.
pub async fn fetch(call: &DataCall<'_>) -> Result<Response<Bytes>, Refusal> {
    let method = &call.permit.request().api.method;
    let (target, body) = target_and_body(call.permit.request());
    let exchange = |pool| {
        let mut request = call.request(method.clone(), target.clone(), body.clone());
        if method == Method::POST {
            request.headers_mut().insert(CONTENT_TYPE, JSON);
        }
        HttpPool::lend(pool, request, call.options)
            .map(|reply| reached(reply?, |reply| has_error_code(reply.body())))
    };
    let (reply, lent) = call.http.call(call.operation, call.deadline, exchange).await?;
    lent.give_back(call.check_echo(&reply)?);
    if reply.status().is_success() || has_error_code(reply.body()) {
        Ok(reply)
    } else {
        Err(without_code(reply.status()))
    }
}

pub fn target_and_body(request: &catalogue::Request) -> (http::Uri, Bytes) {
    let api = request.api;
    let in_path = api.in_path.and_then(|at| Some((&*api.request.fields[at].name, request.at(at)?)));
    let mut target = match in_path {
        Some((name, value)) => api.path.replace(&format!("{{{name}}}"), value),
        None => api.path.clone(),
    };
    let fields = request.given().filter(|field| Some(*field) != in_path);
    let mut body = Vec::new();
    if api.method == Method::GET {
        target.push('?');
        let start = target.len();
        form_urlencoded::Serializer::for_suffix(&mut target, start).extend_pairs(fields);
    } else {
        body.reserve(256);
        serde_json::Serializer::new(&mut body)
            .collect_map(fields)
            .expect("a Vec takes any strings");
    }
    (
        target.try_into().expect("the catalogue's paths are checked, and values are encoded"),
        body.into(),
    )
}

fn has_error_code(body: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Envelope {
        rsp_code: serde_json::Value,
    }
    let body = &charset::unmarked(body);
    let code = serde_json::from_slice(body).map(|Envelope { rsp_code }| rsp_code.to_string());
    code.is_ok_and(|code| Codes::status(code.trim_matches(['"', ' '])).is_some())
}
