//! The weekly figures as they are reported, and as an auditor would count them from the history.

use std::collections::BTreeMap;

use serde_json::Value;

use super::text;

/// Keyed by type, date and client. The key ends with the API, slot and outcome, or with the kind of
/// consent count.
pub type Counts = BTreeMap<String, u64>;

/// Uses only the exported record, and the definitions in 지원-005's table and 첨부11.
pub fn counted_as(record: &Value) -> Option<String> {
    let (client, time) =
        (record["provider"].as_str().and(record["client_id"].as_str())?, text(&record["time"]));
    let (date, hour) = (time[..10].replace('-', ""), &time[11..13]);
    let kind = if record["api_type"] == "scheduled" { 1 } else { 2 };
    let what = match (text(&record["kind"]), record["api_code"].as_str()) {
        ("consent_granted" | "consent_changed", _) => "consent_new".to_owned(),
        ("consent_withdrawn", _) => "consent_revoke".to_owned(),
        ("call", Some(api)) if !api.starts_with("MG") => {
            let slot = if ("09".."18").contains(&hour) { "00" } else { "01" };
            let is_good = ["00000", "00001"].contains(&text(&record["rsp_code"]));
            format!("{api} {slot} {}_api_cnt", if is_good { "success" } else { "fail" })
        }
        _ => return None,
    };
    Some(format!("{kind} {date} {client} {what}"))
}

pub fn reported(bodies: &[Value]) -> Counts {
    let mut counts = Counts::new();
    let items = |object: &Value, name: &str| object[name].as_array().unwrap().clone();
    for body in bodies {
        for day in items(body, "stat_date_list") {
            for service in items(&day, "mydata_svc_list") {
                let place = [&body["type"], &day["stat_date"], &service["client_id"]].map(text);
                let mut note = |what: String, count: &Value| {
                    let count = count.as_str().map_or(0, |count| count.parse().unwrap());
                    counts.extend(
                        (count > 0).then(|| (format!("{} {what}", place.join(" ")), count)),
                    );
                };
                for name in ["consent_new", "consent_revoke"] {
                    note(name.into(), &service[name]);
                }
                for api in items(&service, "api_type_list") {
                    for slot in items(&api, "tm_slot_list") {
                        let (api, code) = (text(&api["api_type"]), text(&slot["tm_slot"]));
                        for name in ["success_api_cnt", "fail_api_cnt"] {
                            note(format!("{api} {code} {name}"), &slot[name]);
                        }
                    }
                }
            }
        }
    }
    counts
}
