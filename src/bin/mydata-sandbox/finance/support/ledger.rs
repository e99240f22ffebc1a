//! A recipient's own record of its calls to the relay. 지원-004 is built from this record.
//!
//! The record is a file, because `token` and `up` run as separate processes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::ToSpan;
use jiff::civil::{Date, DateTime};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::table::{self, day_text};
use crate::data;
use crate::web::{self, Call, Reply};

pub struct Ledger {
    file: PathBuf,
    /// The subject of the last 개별인증-001.
    subject: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Line {
    pub time: DateTime,
    pub provider: String,
    api: String,
    millis: u64,
    succeeded: bool,
    pub granted: Option<Consent>,
    revoked_token: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Consent {
    pub ci: String,
    pub scope: String,
    pub access_token: String,
}

impl Ledger {
    pub fn of(dir: &Path, org_code: &str) -> Self {
        Self { file: dir.join(format!("secrets/{org_code}.ledger.jsonl")), subject: None }
    }

    pub fn note(
        &mut self,
        provider: &str,
        call: &Call,
        reply: &Reply,
        took: Duration,
    ) -> Result<()> {
        let (mut form, body) = (web::parameters(&call.body), reply.json().unwrap_or_default());
        let named = call.headers.iter().find(|(name, _)| *name == "x-user-ci");
        let named = named.map(|(_, ci)| ci.clone()).or(form.remove("username"));
        self.subject = named.or(self.subject.take());
        let api = match call.url.path().rsplit('/').next().unwrap_or_default() {
            "authorize" => "AU01",
            "token" if form.contains_key("password") => "AU11",
            "token" => "AU02",
            "revoke" => "AU04",
            "consents" => "CM02",
            "accounts" => "BA01",
            "transactions" => "BA04",
            _ => return Ok(()),
        };
        let succeeded = reply.status.as_u16() < 400
            && body.get("rsp_code").is_none_or(|code| code == "00000")
            && !reply.header("location").is_some_and(|to| to.contains("error="));
        let granted = body["access_token"].as_str().zip(self.subject.clone()).map(|(token, ci)| {
            Consent { ci, scope: table::text(&body, "scope").into(), access_token: token.into() }
        });
        let line = Line {
            time: data::now_in_korea(),
            provider: provider.into(),
            api: api.into(),
            millis: took.as_millis().try_into()?,
            succeeded,
            granted,
            revoked_token: form.remove("token").filter(|_| succeeded),
        };
        let mut file = File::options().create(true).append(true).mode(0o600).open(&self.file)?;
        Ok(file.write_all((serde_json::to_string(&line)? + "\n").as_bytes())?)
    }

    pub fn read(&self) -> Result<Vec<Line>> {
        let text = match fs::read_to_string(&self.file) {
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            text => text?,
        };
        let lines: Result<_, _> = text.lines().map(serde_json::from_str).collect();
        lines.with_context(|| format!("{} is damaged", self.file.display()))
    }
}

/// The consents in `lines` that were neither replaced nor revoked, each with its line.
pub fn standing<'a>(lines: impl IntoIterator<Item = &'a Line>) -> Vec<(&'a Line, &'a Consent)> {
    let mut held = BTreeMap::new();
    for line in lines {
        if let Some(consent) = &line.granted {
            held.insert((&line.provider, &consent.ci), (line, consent));
        }
        held.retain(|_, (_, consent)| line.revoked_token.as_ref() != Some(&consent.access_token));
    }
    held.into_values().collect()
}

/// 지원-004. The sandbox's recipients make no scheduled calls, so type 1 has seven empty days.
pub fn statistics(lines: &[Line], client_id: &str, sunday: Date, kind: &str) -> Value {
    let day = |back: i8| {
        let date = sunday.saturating_sub(back.days());
        let mut by_provider = BTreeMap::<_, Vec<_>>::new();
        for line in lines.iter().filter(|line| kind == "2" && line.time.date() <= date) {
            by_provider.entry(&line.provider).or_default().push(line);
        }
        let orgs = by_provider.iter().map(|(provider, lines)| provider_day(provider, lines, date));
        json!({ "stat_date": day_text(date), "org_list": orgs.collect::<Value>() })
    };
    table::with_counts(&json!({
        "type": kind,
        "client_id": client_id,
        "inquiry_date": day_text(sunday),
        "stat_date_list": (1..=7).rev().map(day).collect::<Value>(),
    }))
}

fn provider_day(provider: &str, so_far: &[&Line], date: Date) -> Value {
    let today = || so_far.iter().copied().filter(|line| line.time.date() == date);
    let mut by_api = BTreeMap::<_, [Vec<_>; 2]>::new();
    for line in today() {
        let is_daytime = (9..18).contains(&line.time.hour());
        by_api.entry(&line.api).or_default()[usize::from(!is_daytime)].push(line);
    }
    let apis = by_api.iter().map(|(api, [daytime, other])| {
        json!({ "api_type": api, "tm_slot_list": [slot("00", daytime), slot("01", other)] })
    });
    json!({
        "org_code": provider,
        "consent_new": today().filter(|line| line.granted.is_some()).count().to_string(),
        "consent_revoke": today().filter(|line| line.revoked_token.is_some()).count().to_string(),
        "consent_own": standing(so_far.iter().copied()).len().to_string(),
        "api_type_list": apis.collect::<Value>(),
    })
}

fn slot(code: &str, calls: &[&Line]) -> Value {
    let (count, total) = (calls.len().max(1) as u64, calls.iter().map(|it| it.millis).sum::<u64>());
    let squares: u64 = calls.iter().map(|it| it.millis.abs_diff(total / count).pow(2)).sum();
    let successes = calls.iter().filter(|it| it.succeeded).count();
    json!({
        "tm_slot": code,
        "rsp_avg": (total / count).to_string(),
        "rsp_total": total.to_string(),
        "rsp_stdev": (squares / count).isqrt().to_string(),
        "success_api_cnt": successes.to_string(),
        "fail_api_cnt": (calls.len() - successes).to_string(),
    })
}
