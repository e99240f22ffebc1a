//! `stats`: the weekly statistics that go to the portal.

use std::io::{self, Write};

use anyhow::{Result, anyhow, ensure};
use clap::{Subcommand, ValueEnum};
use jiff::Timestamp;

use super::ConfigFile;
use super::check::{self, Loaded};
use crate::admin::{Client, Request};
use crate::ids::OrgCode;
use crate::registry::Registry;
use crate::stats::{Report, Transfers, Week};
use crate::store::View;
use crate::time::korea;

#[derive(Subcommand)]
pub enum Command {
    /// Print the request body of 지원-005 or 전송지원-005; the week may be unfinished
    Show {
        #[command(flatten)]
        file: ConfigFile,
        /// The provider's 기관코드
        #[arg(long, value_name = "ORG")]
        provider: OrgCode,
        /// The Sunday after the week's last day
        #[arg(long, value_name = "YYYYMMDD", value_parser = week)]
        inquiry_date: Week,
        #[arg(long = "type", value_name = "TYPE")]
        kind: Kind,
    },
    /// Make the running relay send statistics now
    Push {
        #[command(flatten)]
        file: ConfigFile,
        /// The provider's 기관코드 [default: every provider]
        #[arg(long, value_name = "ORG")]
        provider: Option<OrgCode>,
        /// The Sunday after the week's last day [default: the last week that has ended]
        #[arg(long, value_name = "YYYYMMDD", value_parser = week)]
        inquiry_date: Option<Week>,
        /// [default: both]
        #[arg(long = "type", value_name = "TYPE")]
        kind: Option<Kind>,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Kind {
    /// Scheduled transfers
    #[value(name = "1")]
    Scheduled,
    /// All other calls, and the consent counts
    #[value(name = "2")]
    Unscheduled,
}

pub fn run(command: &Command) -> Result<()> {
    match *command {
        Command::Show { ref file, provider, inquiry_date: week, kind } => {
            show(file, Report { provider, week, transfers: kind.into() })
        }
        Command::Push { ref file, provider, inquiry_date, kind } => {
            push(file, provider, inquiry_date, kind)
        }
    }
}

fn show(file: &ConfigFile, report: Report) -> Result<()> {
    let Loaded { setup, .. } = check::load(&file.config)?;
    let (config, today) = (&setup.config, korea::date(Timestamp::now()));
    let view = View::open(config)?;
    let (figures, lagging) = view.week(report.provider, report.week, today)?;
    // A removed provider still has figures for past weeks.
    ensure!(
        config.providers.contains_key(&report.provider)
            || figures.0.values().any(|day| !day.is_empty()),
        "{} is not in `providers`, and has no figures in that week",
        report.provider
    );
    let registry = Registry::compose(&setup.local_registry, &view.registry()?);
    let body = setup.dialect.portal.statistics(report, &figures, &setup, &registry);
    writeln!(io::stdout(), "{body:#}")?;
    ensure!(lagging.is_empty(), "these figures are incomplete: {}", lagging.join("; "));
    Ok(())
}

fn push(
    file: &ConfigFile,
    provider: Option<OrgCode>,
    week: Option<Week>,
    kind: Option<Kind>,
) -> Result<()> {
    let transfers = kind.map_or(Transfers::BOTH.to_vec(), |kind| vec![kind.into()]);
    let relay = Client::to_running_relay(&file.load()?.data_dir)?;
    let (week, count): (Week, usize) =
        relay.ask(&Request::PushStatistics { provider, week, transfers })?;
    Ok(writeln!(io::stdout(), "reports for {week} that the portal accepted: {count}")?)
}

fn week(text: &str) -> Result<Week> {
    text.parse().map_err(|problem| match korea::parse_date(text.as_bytes()) {
        Some(date) => {
            anyhow!("the value {problem}; the week of that day is {}", Week::containing(date))
        }
        None => anyhow!("the value {problem}"),
    })
}

impl From<Kind> for Transfers {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Scheduled => Self::Scheduled,
            Kind::Unscheduled => Self::Unscheduled,
        }
    }
}
