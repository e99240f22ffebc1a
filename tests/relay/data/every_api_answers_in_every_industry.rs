//! The calls are generated from the output of `openapi`. Each reply is validated against that
//! output.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value, json};

use crate::harness::{Client, Reply, Sandbox, day, relay_command, run, text};

type Facts = Map<String, Value>;
/// The replies with data, by version and API code.
type Replies = BTreeMap<(String, String), Vec<Value>>;

#[test]
fn all_76_apis_and_the_banks_v2_answer_at_every_provider_that_has_them() {
    let (sandbox, document) = (Sandbox::start(), openapi());
    let (mut called, mut industries, mut adapters) =
        (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    for provider in sandbox.manifest["providers"].as_array().unwrap() {
        let token = sandbox.tokens(text(&provider["org_code"]), &[]).access;
        called.extend(call_all(&sandbox, &document, provider, &token).into_keys());
        industries.insert(text(&provider["industry"]));
        adapters.insert(text(&provider["adapter"]));
    }
    let count = |version: &str| called.iter().filter(|(own, _)| own == version).count();
    // The API list has no version in its path, and counts under v1.
    assert_eq!((count("v1"), count("v2"), industries.len()), (76, 30, 11));
    assert_eq!(adapters, BTreeSet::from(["json", "telegram", "xml"]));
}

#[test]
fn xml_and_telegrams_give_what_the_same_provider_gives_in_the_standards_json() {
    let (mut sandbox, document) = (Sandbox::start(), openapi());
    let mut providers = sandbox.manifest["providers"].as_array().unwrap().clone();
    providers.retain(|provider| provider["adapter"] != "json");
    let tokens: Vec<_> =
        providers.iter().map(|p| sandbox.tokens(text(&p["org_code"]), &[]).access).collect();
    let read = |sandbox: &Sandbox| {
        let all = providers
            .iter()
            .zip(&tokens)
            .flat_map(|(p, token)| call_all(sandbox, &document, p, token));
        all.map(|(api, replies)| (api, comparable(replies.into()))).collect::<Vec<_>>()
    };
    let (before, mut mapped) = (read(&sandbox), Value::Null);
    sandbox.reconfigure(|config| {
        mapped = config.clone();
        for provider in &providers {
            let settings =
                config["providers"][text(&provider["org_code"])].as_object_mut().unwrap();
            settings
                .retain(|key, _| !["adapter", "mapping_file", "data_endpoints"].contains(&&**key));
        }
    });
    let standard = read(&sandbox);
    assert_eq!(standard.len(), 2 + 6 + 2 + 14);
    for (position, expected) in
        standard.iter().enumerate().filter(|(at, found)| **found != before[*at])
    {
        // A transaction may have arrived between the two reads.
        sandbox.reconfigure(|config| *config = mapped.clone());
        assert_eq!(read(&sandbox)[position], *expected);
    }
}

#[test]
fn the_openapi_file_has_the_oauth_endpoints_and_marks_only_v2_provisional() {
    let document = openapi();
    assert_eq!(document["openapi"], "3.1.0");
    for (path, methods) in document["paths"].as_object().unwrap() {
        for operation in methods.as_object().unwrap().values() {
            assert_eq!(operation["x-provisional"] == true, path.starts_with("/v2/"), "{path}");
            assert!(operation["responses"]["400"].is_object(), "{path}");
        }
    }
    let reissues =
        |path: &str| document["paths"][path].to_string().contains("is_refresh_token_reissue");
    assert_eq!(["/oauth/2.0/token", "/v2/oauth/2.0/token"].map(reissues), [false, true]);
    for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
        assert!(document.pointer(reference.split('"').next().unwrap()).is_some());
    }
}

fn openapi() -> Value {
    serde_json::from_str(&run(relay_command().arg("openapi"))).unwrap()
}

/// Calls each API for each asset or part that an earlier reply named. At least one reply must have
/// data.
fn call_all(sandbox: &Sandbox, document: &Value, provider: &Value, token: &str) -> Replies {
    let recipient = sandbox.recipient(0);
    let month = &day(-40)[..6];
    let start = json!({
        "org_code": provider["org_code"], "client_id": recipient.field("client_id"), "limit": "500",
        "search_timestamp": "0", "from_date": day(-70), "to_date": day(-1),
        "from_month": month, "to_month": month, "charge_month": month,
    });
    let mut known = vec![start.as_object().unwrap().clone()];
    let (mut replies, mut has_v2) = (Replies::new(), false);
    let mut line = recipient.connect().unwrap();
    let mut paths: Vec<_> = document["paths"].as_object().unwrap().iter().collect();
    paths.sort_by_key(|(path, _)| path.starts_with("/v"));
    for (path, methods) in paths {
        let operation = methods.as_object().unwrap().values().next().unwrap();
        let version = &text(&operation["operationId"])[..2];
        if operation["tags"][0] != provider["industry"] || (version == "v2" && !has_v2) {
            continue;
        }
        let schema = &operation["responses"]["200"]["content"]["application/json"]["schema"];
        let schema = schema.pointer("/oneOf/0").unwrap_or(schema);
        let (mut asked, mut found) = (BTreeSet::new(), Vec::new());
        for facts in known.clone() {
            let Some(fields) = fields(operation, &facts) else { continue };
            if !asked.insert(json!(fields).to_string()) {
                continue;
            }
            let reply: Reply =
                line.send(&request(&recipient, path, operation, &fields).token(token)).unwrap();
            // The asset is of another kind.
            if ["40105", "40402"].contains(&&*reply.code()) {
                continue;
            }
            assert_eq!(
                reply.status,
                200,
                "{path} of {}: {}\n{}",
                provider["org_code"],
                reply.body,
                sandbox.log()
            );
            let data = reply.data();
            conforms(&data, schema, path);
            has_v2 |= data["version"] == "v2";
            if !data.to_string().contains("\"trans_list\"") {
                learn(&data, &facts, &mut known);
            }
            found.push(data);
        }
        assert!(!found.is_empty(), "{path} of {} never answered", provider["org_code"]);
        replies.insert((version.into(), text(&operation["x-api-code"]).into()), found);
    }
    replies
}

/// Returns `None` if `facts` lacks a required field.
fn fields(operation: &Value, facts: &Facts) -> Option<Facts> {
    let body = &operation["requestBody"]["content"]["application/json"]["schema"];
    let parameters = operation["parameters"].as_array()?.iter().filter(|p| p["name"].is_string());
    let in_body = body["properties"].as_object().into_iter().flat_map(Map::keys);
    let is_required = |name: &str| body["required"].as_array().unwrap().contains(&name.into());
    let wanted = parameters.map(|p| (text(&p["name"]), p["required"] == true));
    let mut fields = Facts::new();
    for (name, is_required) in wanted.chain(in_body.map(|name| (&**name, is_required(name)))) {
        match facts.get(name) {
            Some(value) => _ = fields.insert(name.into(), value.clone()),
            None if is_required => return None,
            None => {}
        }
    }
    Some(fields)
}

fn request(
    recipient: &Client,
    path: &str,
    operation: &Value,
    fields: &Facts,
) -> crate::harness::Request {
    if operation["requestBody"].is_object() {
        return recipient.post(path, &json!(fields));
    }
    let (mut path, mut query) = (path.to_owned(), form_urlencoded::Serializer::new(String::new()));
    for (name, value) in fields {
        let place = format!("{{{name}}}");
        if path.contains(&place) {
            path = path.replace(&place, text(value));
        } else {
            query.append_pair(name, text(value));
        }
    }
    recipient.get(&format!("{path}?{}", query.finish()))
}

/// Combines each row of a list with the facts of the request, and adds the result to `known`.
fn learn(object: &Value, facts: &Facts, known: &mut Vec<Facts>) {
    for row in object.as_object().unwrap().values().filter_map(Value::as_array).flatten() {
        let mut more = facts.clone();
        for (name, value) in row.as_object().unwrap() {
            let name = if name == "sleep_num" { "account_num" } else { name };
            more.entry(name).or_insert_with(|| value.clone());
        }
        learn(row, &more, known);
        known.push(more);
    }
}

fn conforms(value: &Value, schema: &Value, place: &str) {
    match value {
        Value::Object(members) => {
            for name in schema["required"].as_array().unwrap() {
                assert!(members.contains_key(text(name)), "{place} lacks {name}");
            }
            for (name, value) in members {
                conforms(value, &schema["properties"][name], &format!("{place} {name}"));
            }
        }
        Value::Array(rows) => rows.iter().for_each(|row| conforms(row, &schema["items"], place)),
        _ => assert!(value.is_string() && schema["type"] == "string", "{place}"),
    }
}

/// Removes `search_timestamp`, and the trailing zeros of fractions.
fn comparable(value: Value) -> Value {
    match value {
        Value::Object(members) => {
            let kept = members.into_iter().filter(|(name, _)| name != "search_timestamp");
            kept.map(|(name, value)| (name, comparable(value))).collect::<Facts>().into()
        }
        Value::Array(rows) => rows.into_iter().map(comparable).collect(),
        Value::String(text) if text.contains('.') => {
            text.trim_end_matches('0').trim_end_matches('.').into()
        }
        other => other,
    }
}
