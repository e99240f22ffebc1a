//! Counts the findings of replies in service, and logs the first of each kind.

use std::collections::HashMap;
use std::sync::LazyLock;

use parking_lot::RwLock;
use prometheus::{IntCounter, IntCounterVec};

use super::findings::{FindingKind, Findings, OTHER_FIELD};
use crate::bounds;
use crate::ids::{ApiCode, OrgCode};
use crate::telemetry::metrics;

static TOTAL: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Fields of providers' replies that were dropped, cut, corrected or refused.";
    metrics::counters("reply_findings_total", help, &["provider", "api", "field", "kind"])
});

type Series = Vec<(FindingKind, String, IntCounter)>;

static SERIES: LazyLock<RwLock<HashMap<(OrgCode, ApiCode), Series>>> =
    LazyLock::new(RwLock::default);

impl Findings {
    pub fn count(&self, provider: OrgCode, api: ApiCode) {
        for finding in self.iter() {
            let kind = finding.kind;
            let is_unknown = kind == FindingKind::UnknownField;
            let field = finding.label();
            let choose = |series: &Series| {
                let find = |field: &str| series.iter().find(|it| it.0 == kind && it.1 == field);
                let unknown = || series.iter().filter(|it| it.0 == kind).count();
                match find(field) {
                    Some(found) => Ok(found.2.clone()),
                    None if is_unknown && unknown() >= bounds::UNKNOWN_FIELD_LABELS => {
                        find(OTHER_FIELD).map(|found| found.2.clone()).ok_or(OTHER_FIELD)
                    }
                    None => Err(field),
                }
            };
            let known = SERIES.read().get(&(provider, api)).and_then(|series| choose(series).ok());
            let counter = known.unwrap_or_else(|| {
                let mut all = SERIES.write();
                let series = all.entry((provider, api)).or_default();
                choose(series).unwrap_or_else(|field| {
                    let (label, words) = kind.text();
                    tracing::warn!(%provider, %api, "{field} {words}; later cases are only counted");
                    let counter = TOTAL.with_label_values(&[provider.as_str(), api.as_str(), field, label]);
                    series.push((kind, field.to_owned(), counter.clone()));
                    counter
                })
            });
            counter.inc_by(finding.count);
        }
    }
}
