//! A recipient's support APIs: it serves 지원-101, 103 and 104, and sends 지원-004 each Sunday.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::civil::{Date, Weekday};
use serde_json::{Value, json};

use super::ask::Session;
use super::gate::{self, Answer, Gate, Holder, Tokens};
use super::ledger::{self, Ledger};
use super::table::{self, text};
use super::tables;
use crate::cast::{PORTAL, Subject};
use crate::data;
use crate::finance::recipient::Recipient;
use crate::manifest::Manifest;
use crate::stage::Stage;
use crate::web::{Request, Response, Site, tls};

const CALENDAR_POLL: Duration = Duration::from_mins(1);

struct Server {
    gate: Gate,
    dir: PathBuf,
    number: usize,
}

pub fn join(stage: &mut Stage, number: usize) -> Result<()> {
    let (dir, caller) = (stage.folder.path(""), stage.manifest.portal.clone());
    let gate = Gate::new(vec![Holder { caller, serial_num: PORTAL.serial_num, kind: 'P' }]);
    let identity = &stage.manifest.recipient(number)?.caller.identity;
    let tls = tls::server(identity, Some(&stage.tls_ca.files.cert))?;
    let url = stage.serve(Some(tls), Server { gate, dir: dir.clone(), number })?;
    stage.manifest.support.recipient_urls.push(url);
    stage.servers.spawn(send_each_sunday(dir, number));
    Ok(())
}

impl Site for Server {
    async fn answer(&self, request: Request) -> Result<Response> {
        let (Ok(answer) | Err(answer)) = self.serve(&request).await;
        answer.to(&request)
    }
}

impl Server {
    async fn serve(&self, request: &Request) -> Result<Answer, Answer> {
        let failed = |error: anyhow::Error| Answer::refusal("50002", format!("{error:#}"));
        let manifest = Manifest::read(&self.dir).map_err(failed)?;
        let org_code = &manifest.recipient(self.number).map_err(failed)?.caller.org_code;
        let is_for_us = |message: &Value| {
            let other = || Answer::refusal("40303", "org_code is not this recipient's");
            (message["org_code"] == **org_code).then_some(()).ok_or_else(other)
        };
        match gate::resource(request) {
            "oauth/2.0/token" => self.gate.issue(request, Tokens::default()),
            "consents" => {
                self.gate.admit(request, "POST", Tokens::default())?;
                let message = gate::json_body(request)?;
                table::check(&message, tables::CONSENTS_REQUEST).map_err(Answer::bad_field)?;
                is_for_us(&message)?;
                self.consents(&manifest, text(&message, "user_ci")).await.map_err(failed)
            }
            "req-statistics" => {
                self.gate.admit(request, "GET", Tokens::default())?;
                let message = gate::form(&request.query, tables::RESEND_REQUEST);
                let message = message.map_err(Answer::bad_field)?;
                is_for_us(&message)?;
                let sunday = table::day(text(&message, "inquiry_date"));
                let sunday = sunday.filter(|_| message["org_type"] == "01");
                let sunday = sunday.ok_or(Answer::bad_field("org_type is not 01".into()))?;
                send(&self.dir, self.number, sunday, text(&message, "type"))
                    .await
                    .map_err(failed)?;
                Ok(Answer::success(&Value::Null))
            }
            _ => Err(Answer::refusal("40401", "no such API")),
        }
    }

    /// Asks the relay about each consent, because the reply may list only consents that are in
    /// force.
    async fn consents(&self, manifest: &Manifest, ci: &str) -> Result<Answer> {
        if Subject::with_ci(ci).is_none() {
            return Ok(Answer::success(&json!({ "is_member": "false" })));
        }
        let own = &manifest.recipient(self.number)?.caller;
        let (lines, mut list) = (Ledger::of(&self.dir, &own.org_code).read()?, Vec::new());
        for (line, consent) in ledger::standing(&lines).into_iter().filter(|(_, it)| it.ci == ci) {
            let mut recipient = Recipient::new(manifest, self.number, &line.provider)?;
            let reply = recipient.terms(&consent.access_token).await?;
            if reply.status.is_success() {
                list.push(json!({
                    "org_code": line.provider,
                    "scope": consent.scope,
                    "consent_date": table::day_text(line.time.date()),
                    "consent_end_date": reply.json()?["end_date"],
                }));
            }
        }
        let service = json!({ "client_id": own.client_id, "consent_list": list });
        Ok(Answer::success(&json!({ "is_member": "true", "service_list": [service] })))
    }
}

async fn send_each_sunday(dir: PathBuf, number: usize) {
    let mut sent_on = None;
    loop {
        tokio::time::sleep(CALENDAR_POLL).await;
        let today = data::now_in_korea().date();
        if today.weekday() == Weekday::Sunday && sent_on != Some(today) {
            sent_on = send(&dir, number, today, "0").await.ok().map(|()| today);
        }
    }
}

/// Sends 지원-004. `kind` is the `type` of 지원-104, where 0 means both types.
async fn send(dir: &Path, number: usize, sunday: Date, kind: &str) -> Result<()> {
    let manifest = Manifest::read(dir)?;
    let own = &manifest.recipient(number)?.caller;
    let credential = manifest.support.callers.iter().find(|it| it.org_code == own.org_code);
    let credential = credential.context("the recipient has no credential for the portal")?;
    let portal = Session::open(&manifest, &manifest.support.portal_url, credential, 'M').await?;
    let lines = Ledger::of(dir, &own.org_code).read()?;
    for each in ["1", "2"].into_iter().filter(|each| ["0", each].contains(&kind)) {
        let message = ledger::statistics(&lines, &own.client_id, sunday, each);
        portal.post("statistics/mydata", &message, tables::PLAIN_REPLY).await?;
    }
    Ok(())
}
