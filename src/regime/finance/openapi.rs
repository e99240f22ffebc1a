//! The APIs that a recipient may call, as OpenAPI 3.1. `openapi.json` contains the parts that are
//! not in the catalogue.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::Method;
use serde_json::{Map, Value, json};

use crate::catalogue::{Answer, Api, Codes, Industry, RSP_CODE, RSP_MSG, SEARCH_TIMESTAMP};

const FRAME: &str = include_str!("openapi.json");
const JSON: &str = "application/json";
const PROVISIONAL: &str = "Provisional: no official text confirms this API.";

pub fn document(industries: &[Arc<Industry>], codes: &Codes) -> Value {
    let mut document: Value = serde_json::from_str(FRAME).expect("a test prints the document");
    document["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    add_oauth_v2(&mut document["paths"]);

    let errors = errors(codes);
    for (status, response) in &errors {
        document["components"]["responses"][status] = response.clone();
    }
    let (mut tags, mut scopes) =
        (vec![json!({ "name": "oauth", "description": "개별인증" })], Map::new());
    for industry in industries {
        tags.push(json!({ "name": industry.name, "description": industry.label }));
        scopes.extend(industry.scopes.iter().map(|s| (s.name.clone(), s.label.clone().into())));
        for api in &industry.apis {
            let mut operation = operation(api, codes);
            for status in errors.keys() {
                operation["responses"][status] = reference("responses", status);
            }
            // The path of the API list has no version, so the first version represents all
            // versions.
            let place = &mut document["paths"][&api.path][api.method.as_str().to_lowercase()];
            if place.is_null() {
                *place = operation;
            }
        }
    }
    document["tags"] = tags.into();
    let flows = &mut document["components"]["securitySchemes"]["consent"]["flows"];
    flows["authorizationCode"]["scopes"] = scopes.into();
    document
}

fn operation(api: &Api, codes: &Codes) -> Value {
    let has_token = api.answer != Answer::ApiList;
    let headers = if has_token { &["x-api-tran-id", "x-api-type"][..] } else { &["x-api-tran-id"] };
    let mut parameters: Vec<_> = headers.iter().map(|name| reference("parameters", name)).collect();
    for (position, field) in api.request.fields.iter().enumerate() {
        let place = if api.in_path == Some(position) { "path" } else { "query" };
        if place == "path" || api.method == Method::GET {
            let (name, schema) = (&field.name, field.json_schema());
            parameters.push(
                json!({ "name": name, "in": place, "required": !field.optional, "schema": schema }),
            );
        }
    }
    let mut operation = json!({
        "operationId": format!("{}_{}_{}", api.version, api.industry, api.code),
        "summary": format!("{} {}", api.id, api.name),
        "tags": [api.industry],
        "x-api-code": api.code,
        "parameters": parameters,
        "responses": { "200": response(&codes.success.message, &reply(api, codes)) },
    });
    if let Some(scope) = &api.scope {
        operation["security"] = json!([{ "certificate": [], "consent": [scope] }]);
    }
    if api.method == Method::POST {
        let mut body = api.request.json_schema();
        if let Some(position) = api.in_path {
            let name = &api.request.fields[position].name;
            body["properties"].as_object_mut().map(|fields| fields.shift_remove(name));
            body["required"].as_array_mut().into_iter().for_each(|all| all.retain(|n| n != name));
        }
        operation["requestBody"] =
            json!({ "required": true, "content": { JSON: { "schema": body } } });
    }
    if api.provisional {
        mark_provisional(&mut operation);
    }
    operation
}

fn reply(api: &Api, codes: &Codes) -> Value {
    let mut data = api.reply.json_schema();
    data["properties"][RSP_CODE]["const"] = codes.success.code.as_str().into();
    if api.request.position(SEARCH_TIMESTAMP).is_none() {
        return data;
    }
    let mut unchanged = envelope(&[&codes.unchanged.code]);
    unchanged["description"] = "Nothing has changed since `search_timestamp`.".into();
    unchanged["properties"][SEARCH_TIMESTAMP] = json!({ "type": "string" });
    json!({ "oneOf": [data, unchanged] })
}

/// A response for each HTTP status, listing the response codes with that status.
fn errors(codes: &Codes) -> BTreeMap<String, Value> {
    let mut by_status: BTreeMap<&str, Vec<(&str, &str)>> = BTreeMap::new();
    for (code, message) in &codes.errors {
        by_status.entry(&code[..3]).or_default().push((code, message));
    }
    by_status
        .entry("503")
        .or_default()
        .push(("50001", "This relay takes no calls now. Try another."));
    let error = |(status, listed): (&str, Vec<(&str, &str)>)| {
        let lines: Vec<_> =
            listed.iter().map(|(code, text)| format!("- `{code}` {text}")).collect();
        let codes: Vec<_> = listed.iter().map(|(code, _)| *code).collect();
        let mut response = response(&lines.join("\n"), &envelope(&codes));
        if ["429", "500", "503"].contains(&status) {
            response["headers"]["Retry-After"] = reference("headers", "Retry-After");
        }
        (status.to_owned(), response)
    };
    by_status.into_iter().map(error).collect()
}

/// v2 has the same three endpoints as v1, and may reissue the refresh token.
fn add_oauth_v2(paths: &mut Value) {
    for (name, method) in [("authorize", "get"), ("token", "post"), ("revoke", "post")] {
        let mut operation = paths[format!("/oauth/2.0/{name}")][method].clone();
        operation["operationId"] = format!("v2_{name}").into();
        mark_provisional(&mut operation);
        let refresh = "/requestBody/content/application~1x-www-form-urlencoded/schema/oneOf/1";
        if let Some(form) = operation.pointer_mut(refresh) {
            form["properties"]["is_refresh_token_reissue"] =
                json!({ "type": "string", "enum": ["true", "false"] });
        }
        paths[format!("/v2/oauth/2.0/{name}")][method] = operation;
    }
}

fn mark_provisional(operation: &mut Value) {
    operation["x-provisional"] = true.into();
    operation["description"] = PROVISIONAL.into();
}

fn envelope(codes: &[&str]) -> Value {
    json!({
        "type": "object",
        "required": [RSP_CODE, RSP_MSG],
        "properties": { RSP_CODE: { "type": "string", "enum": codes }, RSP_MSG: { "type": "string" } },
    })
}

fn response(description: &str, schema: &Value) -> Value {
    json!({
        "description": description,
        "headers": { "x-api-tran-id": reference("headers", "x-api-tran-id") },
        "content": { JSON: { "schema": schema } },
    })
}

fn reference(kind: &str, name: &str) -> Value {
    json!({ "$ref": format!("#/components/{kind}/{name}") })
}
