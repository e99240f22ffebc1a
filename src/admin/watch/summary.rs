//! The data that the console and `status` show. The summary contains no data about subjects.

use std::cmp::Reverse;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::disks::{self, Disk};
use super::reading::Reading;
use super::{Point, Watch, wording};
use crate::bounds;
use crate::ids::OrgCode;
use crate::outbox::{Backlog, Destination};
use crate::pki::expiry::{Expiry, Role};
use crate::provider::Provider;
use crate::refusal::Refusal;

// The thresholds match ops/prometheus/alerts.yml.
const CERTIFICATE_NOTICE: SignedDuration = SignedDuration::from_hours(30 * 24);
const CRL_NOTICE: SignedDuration = SignedDuration::from_hours(6);
const OUTBOX_PATIENCE: SignedDuration = SignedDuration::from_hours(1);
const LOW_DISK_PERCENT: u64 = 10;
const TOP_REFUSALS: usize = 8;

#[derive(Serialize, Deserialize)]
pub struct Summary {
    pub org_code: OrgCode,
    pub version: String,
    pub now: Timestamp,
    pub started_at: Timestamp,
    pub not_ready: Option<String>,
    /// Problems that an operator should investigate, one sentence each.
    pub concerns: Vec<String>,
    /// The length of the period that the counts and latencies cover.
    pub window_seconds: u64,
    pub calls: u64,
    pub refused: u64,
    pub failed: u64,
    pub strangers: u64,
    pub relay_p99: Option<f64>,
    pub provider_p99: Option<f64>,
    pub points: Vec<Point>,
    pub providers: Vec<ProviderLine>,
    pub refusals: Vec<RefusalLine>,
    pub expiries: Vec<Expiry>,
    pub disks: Vec<Disk>,
    pub portal: Option<PortalState>,
    pub outbox: Vec<OutboxLine>,
}

#[derive(Serialize, Deserialize)]
pub struct ProviderLine {
    pub org_code: OrgCode,
    pub name: String,
    /// `up`, `down`, `maintenance` or `blocked`.
    pub state: String,
    pub calls: u64,
    pub failed: u64,
    pub p50: Option<f64>,
    pub p99: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct RefusalLine {
    pub stage: String,
    pub reason: String,
    pub count: u64,
}

#[derive(Serialize, Deserialize)]
pub struct PortalState {
    pub synced_at: Option<Timestamp>,
    pub rejected_entries: usize,
    /// The `inquiry_date` of the last week whose reports were queued.
    pub last_week: Option<String>,
    pub reports_waiting: usize,
}

#[derive(Serialize, Deserialize)]
pub struct OutboxLine {
    pub destination: String,
    pub letters: usize,
    pub oldest: Timestamp,
    pub last_error: Option<String>,
}

impl Watch {
    pub async fn summary(&self) -> Summary {
        let (setup, now) = (self.relay.setup(), Timestamp::now());
        let duties = timeout(bounds::WATCH_WAIT, self.duties()).await.ok().and_then(Result::ok);
        let unreadable = duties.is_none().then(|| "The store cannot be read.".to_owned());
        let (portal, outbox) = duties.unwrap_or_default();
        let (counted, points) = self.trend.window();
        let total = counted.total();
        let mut providers: Vec<_> =
            setup.providers.values().map(|it| self.provider(it, &counted, now)).collect();
        providers.sort_by_key(|it| (it.state == "up", Reverse(it.calls), it.org_code));
        let mut summary = Summary {
            org_code: setup.config.org_code,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            now,
            started_at: self.started_at,
            not_ready: self.relay.why_not_ready(),
            concerns: Vec::new(),
            window_seconds: points.first().map_or(0, |first| whole(first.from_seconds_ago)),
            calls: whole(total.calls),
            refused: whole(counted.refused()),
            failed: whole(total.failed),
            strangers: whole(counted.strangers),
            relay_p99: counted.relay.quantile(0.99),
            provider_p99: total.waits.quantile(0.99),
            points,
            providers,
            refusals: top_refusals(counted),
            expiries: self.expiries(),
            disks: disks::measure(&setup.config).await,
            portal,
            outbox,
        };
        let sync_interval = setup.config.portal.as_ref().map(|it| it.sync_interval.as_secs());
        summary.concerns = summary.find_concerns(sync_interval.unwrap_or(0));
        summary.concerns.extend(unreadable);
        summary
    }

    fn provider(&self, provider: &Provider, counted: &Reading, now: Timestamp) -> ProviderLine {
        let (registry, org_code) = (self.relay.registry(), provider.org_code);
        let state = if registry.not_blocked(org_code).is_err() {
            "blocked"
        } else if provider.maintenance(now).is_some() {
            "maintenance"
        } else if provider.is_up() {
            "up"
        } else {
            "down"
        };
        let counts = counted.providers.get(org_code.as_str()).copied().unwrap_or_default();
        ProviderLine {
            org_code,
            name: registry.name_of(org_code),
            state: state.to_owned(),
            calls: whole(counts.calls),
            failed: whole(counts.failed),
            p50: counts.waits.quantile(0.5),
            p99: counts.waits.quantile(0.99),
        }
    }

    async fn duties(&self) -> Result<(Option<PortalState>, Vec<OutboxLine>), Refusal> {
        let store = &self.relay.store;
        let backlogs = store.backlogs(bounds::OUTBOX_ENTRIES_COUNTED).await?;
        let mut portal = None;
        if self.relay.setup().portal.is_some() {
            let stored = store.registry().await?;
            let reports = backlogs.iter().find(|it| it.destination == Destination::Portal);
            portal = Some(PortalState {
                synced_at: stored.synced_at,
                rejected_entries: stored.rejections().len(),
                last_week: store.last_week_queued().await?.map(|week| week.to_string()),
                reports_waiting: reports.map_or(0, |backlog| backlog.letters),
            });
        }
        let line = |Backlog { destination, letters, oldest, last_error }| OutboxLine {
            destination: destination.to_string(),
            letters,
            oldest,
            last_error,
        };
        Ok((portal, backlogs.into_iter().map(line).collect()))
    }
}

impl Summary {
    pub fn is_near(&self, expiry: &Expiry) -> bool {
        let notice = if expiry.role == Role::Crl { CRL_NOTICE } else { CERTIFICATE_NOTICE };
        self.now.duration_until(expiry.at) < notice
    }

    fn find_concerns(&self, sync_seconds: u64) -> Vec<String> {
        let when = |at| wording::relative(at, self.now);
        let mut all: Vec<_> =
            self.not_ready.iter().map(|why| format!("Not ready: {why}.")).collect();
        for provider in self.providers.iter().filter(|provider| provider.state == "down") {
            all.push(format!("{} ({}) is down.", provider.org_code, provider.name));
        }
        for Expiry { role, key, file, at, .. } in self.expiries.iter().filter(|it| self.is_near(it))
        {
            let verb = if *at > self.now { "expires" } else { "expired" };
            all.push(match role {
                Role::Crl => format!("The CRL in {} {verb} {}.", file.display(), when(*at)),
                _ => format!("A certificate of {key} {verb} {}.", when(*at)),
            });
        }
        for disk in
            self.disks.iter().filter(|it| it.free_bytes < it.size_bytes / 100 * LOW_DISK_PERCENT)
        {
            all.push(format!(
                "The {} disk has {} left.",
                disk.folder,
                wording::size(disk.free_bytes)
            ));
        }
        for line in
            self.outbox.iter().filter(|it| it.oldest.duration_until(self.now) > OUTBOX_PATIENCE)
        {
            all.push(format!(
                "An outbox message for {} was queued {}.",
                line.destination,
                when(line.oldest)
            ));
        }
        if let Some(portal) = &self.portal {
            let age =
                portal.synced_at.unwrap_or(self.started_at).duration_until(self.now).as_secs();
            if age > sync_seconds.saturating_mul(2).cast_signed() {
                let age = wording::span(age.unsigned_abs());
                all.push(format!("The registry has not been synced for {age}."));
            }
            if portal.rejected_entries > 0 {
                all.push(
                    "Some entries from the portal were rejected; see `registry show`.".to_owned(),
                );
            }
        }
        all
    }
}

impl PortalState {
    /// Describes the delivery state of the weekly statistics.
    pub fn submissions(&self) -> String {
        match (&self.last_week, self.reports_waiting) {
            (None, 0) => "no week is due yet".to_owned(),
            (Some(week), 0) => format!("none outstanding, up to inquiry date {week}"),
            (_, 1) => "1 report is waiting".to_owned(),
            (_, waiting) => format!("{waiting} reports are waiting"),
        }
    }
}

fn top_refusals(counted: Reading) -> Vec<RefusalLine> {
    let line = |((stage, reason), count)| RefusalLine { stage, reason, count: whole(count) };
    let mut lines: Vec<_> =
        counted.refusals.into_iter().map(line).filter(|it| it.count > 0).collect();
    lines.sort_by_key(|line| Reverse(line.count));
    lines.truncate(TOP_REFUSALS);
    lines
}

#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "Prometheus hands its counts over as floats"
)]
fn whole(number: f64) -> u64 {
    number.round() as u64
}
