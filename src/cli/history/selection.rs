//! The options that select history records.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use hex::FromHex;
use jiff::Timestamp;
use jiff::civil::{Date, DateTime};

use crate::cli::store_command;
use crate::config::Config;
use crate::files;
use crate::history::{Filter, Kind};
use crate::ids::{ClientId, ConsentId, OrgCode, TranId};
use crate::keys::store_keys::Fingerprint;
use crate::time::korea;

#[derive(Args)]
pub struct Selection {
    /// A call, and the events that the call caused
    #[arg(long, value_name = "ID")]
    tran_id: Option<TranId>,
    /// A consent's calls and events
    #[arg(long, value_name = "ID")]
    consent: Option<ConsentId>,
    #[command(flatten)]
    subject: Subject,
    /// An institution, as the caller or as the provider
    #[arg(long, value_name = "ORG")]
    institution: Option<OrgCode>,
    /// A recipient's service
    #[arg(long, value_name = "CLIENT_ID")]
    service: Option<ClientId>,
    #[arg(long, value_enum)]
    kind: Option<Kind>,
    /// The first day or the start time, such as 20270301 or 2027-03-01T09:30; KST unless an offset
    /// is given
    #[arg(long, value_name = "WHEN", value_parser = when)]
    from: Option<When>,
    /// The last day, or the time at which the period ends
    #[arg(long, value_name = "WHEN", value_parser = when)]
    to: Option<When>,
}

#[derive(Args)]
#[group(id = "who", multiple = false)]
pub struct Subject {
    /// A subject, by the keyed hash that history records show
    #[arg(long, value_name = "HEX", value_parser = fingerprint)]
    subject: Option<Fingerprint>,
    /// A subject, by a file that contains the CI, such as /dev/stdin; `ps` would show a CI in an
    /// argument
    #[arg(long, value_name = "FILE")]
    ci_file: Option<PathBuf>,
}

/// A whole day, or an instant, for which `start` equals `end`.
#[derive(Clone, Copy)]
struct When {
    start: Timestamp,
    end: Timestamp,
}

impl Selection {
    pub fn filter(&self, config: &Config) -> Result<Filter> {
        let (from, until) = (self.from.map(|it| it.start), self.to.map(|it| it.end));
        ensure!(
            from.zip(until).is_none_or(|(from, until)| from < until),
            "--to must be later than --from"
        );
        Ok(Filter {
            tran_id: self.tran_id,
            consent: self.consent,
            subject: self.subject.fingerprint(config)?,
            service: self.service.clone(),
            institution: self.institution,
            kind: self.kind,
            from,
            until,
        })
    }
}

impl Subject {
    pub fn fingerprint(&self, config: &Config) -> Result<Option<Fingerprint>> {
        let Some(path) = &self.ci_file else { return Ok(self.subject) };
        let ci = files::read_secret(path)?
            .expose()
            .parse()
            .with_context(|| path.display().to_string())?;
        Ok(Some(store_command::store_keys(config)?.subject(&ci)))
    }
}

fn fingerprint(text: &str) -> Result<Fingerprint, &'static str> {
    FromHex::from_hex(text)
        .map(Fingerprint)
        .map_err(|_| "expected 32 hexadecimal digits; to give a CI, use --ci-file")
}

fn when(text: &str) -> Result<When, &'static str> {
    let is_day = text.len() <= "2027-03-01".len();
    if let Some(day) = text.parse::<Date>().ok().filter(|_| is_day) {
        let end = day.tomorrow().map_or(Timestamp::MAX, korea::start_of);
        return Ok(When { start: korea::start_of(day), end });
    }
    let in_korea = || {
        let time = korea::parse_time(text.as_bytes()).or_else(|| text.parse::<DateTime>().ok())?;
        korea::OFFSET.to_timestamp(time).ok()
    };
    let moment = text.parse().ok().or_else(in_korea);
    moment
        .map(|at| When { start: at, end: at })
        .ok_or("expected a day such as 20270301, or a time such as 2027-03-01T09:30")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn days_and_times_are_koreas_unless_they_say_otherwise() {
        for (text, start, end) in [
            ("20270301", "2027-02-28T15:00:00Z", "2027-03-01T15:00:00Z"),
            ("2027-03-01", "2027-02-28T15:00:00Z", "2027-03-01T15:00:00Z"),
            ("2027-03-01 09:30", "2027-03-01T00:30:00Z", "2027-03-01T00:30:00Z"),
            ("20270301093000", "2027-03-01T00:30:00Z", "2027-03-01T00:30:00Z"),
            ("2027-03-01T09:30:00Z", "2027-03-01T09:30:00Z", "2027-03-01T09:30:00Z"),
        ] {
            let found = when(text).unwrap();
            assert_eq!([found.start, found.end].map(|it| it.to_string()), [start, end], "{text}");
        }
        assert!(["20270229", "yesterday", ""].iter().all(|text| when(text).is_err()));
    }
}
