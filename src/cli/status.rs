//! `status`: the console's summary, in a terminal.

use std::io::{self, Write};

use anyhow::{Result, bail};
use clap::Args;

use super::ConfigFile;
use crate::admin::wording::{count, moment, relative, share, size, span, time};
use crate::admin::{Client, Request, Summary};

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// The number of most recent chart points that fit on one line.
const BARS_SHOWN: usize = 48;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// Print one JSON object, with times in seconds
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let relay = Client::to_running_relay(&arguments.file.load()?.data_dir)?;
    let (summary, mut out) = (relay.ask::<Summary>(&Request::Summary)?, io::stdout().lock());
    if arguments.json {
        writeln!(out, "{}", serde_json::to_string(&summary)?)?;
    } else {
        traffic(&mut out, &summary)?;
        duties(&mut out, &summary)?;
    }
    match summary.not_ready {
        Some(why) => bail!("not ready: {why}"),
        None => Ok(()),
    }
}

fn traffic(out: &mut impl Write, summary: &Summary) -> io::Result<()> {
    let Summary { org_code, version, now, calls, refused, failed, .. } = summary;
    let state = if summary.not_ready.is_some() { "not ready" } else { "ready" };
    let started = relative(summary.started_at, now);
    writeln!(
        out,
        "{org_code} is {state} at {} KST (version {version}, started {started})",
        moment(now)
    )?;
    for concern in &summary.concerns {
        writeln!(out, "  ! {concern}")?;
    }

    writeln!(out, "\nLast {}", span(summary.window_seconds))?;
    writeln!(out, "  calls      {}  {}", count(calls), sparkline(summary))?;
    writeln!(out, "  refused    {} ({})", count(refused), share(refused, calls))?;
    writeln!(out, "  failed     {} ({})", count(failed), share(failed, calls))?;
    writeln!(out, "  strangers  {}", count(summary.strangers))?;
    let (relay, providers) = (time(summary.relay_p99), time(summary.provider_p99));
    writeln!(out, "  p99        relay {relay}, providers {providers}")?;

    writeln!(out, "\nProviders       state            calls   failed   median      p99")?;
    for it in &summary.providers {
        let (calls, failed, p50, p99) =
            (count(it.calls), count(it.failed), time(it.p50), time(it.p99));
        let (code, state, name) = (it.org_code, &it.state, it.name.replace(char::is_control, " "));
        writeln!(
            out,
            "  {code:<13} {state:<11} {calls:>10} {failed:>8} {p50:>8} {p99:>8}  {name}"
        )?;
    }

    if !summary.refusals.is_empty() {
        writeln!(out, "\nTop refusals and failures")?;
    }
    for line in &summary.refusals {
        writeln!(out, "  {:>9}  {} ({})", count(line.count), line.reason, line.stage)?;
    }
    Ok(())
}

fn duties(out: &mut impl Write, summary: &Summary) -> io::Result<()> {
    let when = |at| relative(at, summary.now);
    writeln!(out, "\nCertificates and CRLs")?;
    for expiry in &summary.expiries {
        writeln!(out, "  {:<16} {} ({})", when(expiry.at), expiry.key, expiry.name)?;
    }

    writeln!(out, "\nPortal, outbox and disk")?;
    if let Some(portal) = &summary.portal {
        writeln!(
            out,
            "  registry    synced {}",
            portal.synced_at.map_or("never".to_owned(), when)
        )?;
        writeln!(out, "  statistics  {}", portal.submissions())?;
    }
    for line in &summary.outbox {
        let cause = line.last_error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
        let (letters, to, oldest) = (line.letters, &line.destination, when(line.oldest));
        writeln!(out, "  outbox      {letters} for {to}, the oldest queued {oldest}{cause}")?;
    }
    for disk in &summary.disks {
        let (free, all) = (size(disk.free_bytes), size(disk.size_bytes));
        writeln!(out, "  disk        {free} free of {all} for {}", disk.folder)?;
    }
    Ok(())
}

fn sparkline(summary: &Summary) -> String {
    let shown = &summary.points[summary.points.len().saturating_sub(BARS_SHOWN)..];
    let rates = shown.iter().map(|point| point.answered + point.refused + point.failed);
    let highest = rates.clone().fold(0.0, f64::max);
    let bar = |rate: f64| {
        let mut tops = (1..=8).map(|eighths| highest * f64::from(eighths) / 8.0);
        BARS[tops.position(|top| rate <= top).unwrap_or(0)]
    };
    rates.map(bar).collect()
}
