//! The body of 지원-005 (ch. 7.1.5). Every value is a string.

use serde_json::{Value, json};

use super::served;
use crate::stats::{Calls, Outcomes, Report, Row, ServiceId, Transfers, WeekFigures};
use crate::time::korea;

pub fn body(report: Report, week: &WeekFigures) -> Value {
    let kind = if report.transfers == Transfers::Scheduled { "1" } else { "2" };
    let days = week.0.iter().map(|(date, rows)| {
        let services = rows.iter().filter_map(|(id, row)| service(id, row, report.transfers));
        with_list(json!({ "stat_date": korea::format_date(*date) }), "mydata_svc", services)
    });
    let head = json!({ "org_code": report.provider, "type": kind, "inquiry_date": report.week.to_string() });
    with_list(head, "stat_date", days)
}

/// Returns `None` if the service has nothing to report for the day.
fn service(id: &ServiceId, row: &Row, transfers: Transfers) -> Option<Value> {
    let mut head = json!({ "org_code": id.recipient, "client_id": id.client_id });
    let (mut has_consents, mut calls) = (false, &row.figures.scheduled);
    if transfers == Transfers::Unscheduled {
        calls = &row.figures.unscheduled;
        for (name, count) in [
            ("consent_new", row.figures.granted),
            ("consent_revoke", row.figures.withdrawn),
            ("consent_own", row.in_force.try_into().unwrap_or(0)),
        ] {
            head[name] = count.to_string().into();
            has_consents |= count > 0;
        }
    }
    let reported = calls.iter().filter(|(api, _)| !served::is_support(api.as_str()));
    let apis: Vec<_> = reported.map(|(api, calls)| api_type(api.as_str(), calls)).collect();
    (has_consents || !apis.is_empty()).then(|| with_list(head, "api_type", apis))
}

/// Always reports both time slots of 첨부11.
fn api_type(code: &str, calls: &Calls) -> Value {
    let slot = |(code, outcomes): (&str, Outcomes)| {
        let (succeeded, failed) = (outcomes.succeeded.to_string(), outcomes.failed.to_string());
        json!({ "tm_slot": code, "success_api_cnt": succeeded, "fail_api_cnt": failed })
    };
    let slots = [("00", calls.daytime), ("01", calls.other_hours)].map(slot);
    with_list(json!({ "api_type": code }), "tm_slot", slots)
}

fn with_list(mut object: Value, stem: &str, items: impl IntoIterator<Item = Value>) -> Value {
    let items = Vec::from_iter(items);
    object[format!("{stem}_cnt")] = items.len().to_string().into();
    object[format!("{stem}_list")] = items.into();
    object
}
