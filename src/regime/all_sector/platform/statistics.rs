//! The body of 전송지원-005 (pp. 53, 94): a week's calls by day, service and API.

use serde_json::Value;

use crate::regime::all_sector::wire::{Api, Wire};
use crate::registry::Registry;
use crate::stats::{Report, Transfers, WeekFigures};
use crate::time::korea;

pub fn body(report: Report, week: &WeekFigures, wire: &Wire, registry: &Registry) -> Value {
    let is_scheduled = report.transfers == Transfers::Scheduled;
    let mut rows = Vec::new();
    for (date, services) in &week.0 {
        for (service, row) in services {
            let calls =
                if is_scheduled { &row.figures.scheduled } else { &row.figures.unscheduled };
            let reported = calls.iter().filter(|(api, _)| !Api::is_support(api.as_str()));
            let apis: Vec<_> =
                reported.map(|(api, it)| wire.outcomes(*api, it.all_day())).collect();
            // If the credential is no longer in the registry, the platform can still identify it by
            // `client_id`.
            let service_cd =
                registry.service(&service.client_id).and_then(|it| it.service_cd.clone());
            if !apis.is_empty() {
                let members = [
                    Some(("stat_date", korea::format_date(*date).into())),
                    Some(("recipient", service.recipient.as_str().into())),
                    service_cd.map(|code| ("service_cd", code.into())),
                    Some(("client_id", service.client_id.as_str().into())),
                    Some(("apis", apis.into())),
                ];
                rows.push(Value::from(wire.object(members.into_iter().flatten())));
            }
        }
    }
    let kind = if is_scheduled { "stat_scheduled" } else { "stat_unscheduled" };
    let members = [
        ("provider", report.provider.as_str().into()),
        ("stat_type", wire.name(kind).into()),
        ("stat_week", report.week.to_string().into()),
        ("stats", rows.into()),
    ];
    wire.object(members).into()
}
