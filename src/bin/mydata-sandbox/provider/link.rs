//! The provider link as the relay calls it (docs/providers/link.md).

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use anyhow::{Context, Result};
use http::StatusCode;
use serde_json::{Map, Value, json};

use super::Office;
use crate::cast::{RELAY, Subject};
use crate::data::Refusal;
use crate::web::{self, Request, Response, Site};

pub struct Link(pub Arc<Office>);

/// The body of a link call.
struct Message(Map<String, Value>);

impl Site for Link {
    async fn answer(&self, request: Request) -> Result<Response> {
        let mut response = match self.route(&request) {
            Ok(reply) => web::json(StatusCode::OK, &reply),
            Err(refusal) => web::json(refusal.rsp_code()[..3].parse()?, &refusal.reply()),
        };
        if let Some(tran_id) = request.header("x-api-tran-id") {
            response.headers_mut().insert("x-api-tran-id", tran_id.parse()?);
        }
        Ok(response)
    }
}

impl Link {
    fn route(&self, request: &Request) -> Result<Value, Refusal> {
        if request.client.as_ref().is_some_and(|serial_num| serial_num != RELAY.serial_num) {
            return Err(Refusal::NotTheRelay);
        }
        let call = (request.method.as_str(), request.path.as_str());
        if call == ("GET", "/link/v1/health") {
            return Ok(json!({ "status": "up" }));
        }
        request.header("x-api-tran-id").ok_or(Refusal::MissingHeader("x-api-tran-id"))?;
        match call {
            ("POST", "/link/v1/login-result") => self.login_result(&self.message(request)?),
            ("POST", "/link/v1/membership") => {
                let is_member = Subject::with_ci(self.message(request)?.text("ci")?).is_some();
                Ok(json!({ "is_member": is_member }))
            }
            ("POST", "/link/v1/withdrawal") => self.withdrawal(self.message(request)?),
            _ => super::json::answer(&self.0, request),
        }
    }

    fn message(&self, request: &Request) -> Result<Message, Refusal> {
        let fields =
            serde_json::from_slice(&request.body).map_err(|_| Refusal::BadField("body"))?;
        let message = Message(fields);
        if message.text("org_code")? != self.0.provider.institution.org_code {
            return Err(Refusal::OtherProvider);
        }
        Ok(message)
    }

    fn login_result(&self, message: &Message) -> Result<Value, Refusal> {
        let subject = self.0.tickets.redeem(message.text("session")?, message.text("ticket")?);
        Ok(json!({ "ci": subject.ok_or(Refusal::BadField("ticket"))?.ci() }))
    }

    fn withdrawal(&self, notice: Message) -> Result<Value, Refusal> {
        for name in ["consent_id", "ci", "recipient", "client_id", "reason"] {
            notice.text(name)?;
        }
        let time = notice.text("withdrawn_at")?.parse::<jiff::Timestamp>();
        time.map_err(|_| Refusal::BadField("withdrawn_at"))?;

        // One write per line, so that notices from several providers do not interleave.
        let line = format!("{}\n", Value::Object(notice.0));
        let file = File::options().create(true).append(true).open(&self.0.notices);
        file.and_then(|mut file| file.write_all(line.as_bytes())).context("notices.jsonl")?;
        Ok(json!({}))
    }
}

impl Message {
    fn text(&self, name: &'static str) -> Result<&str, Refusal> {
        self.0.get(name).and_then(Value::as_str).ok_or(Refusal::BadField(name))
    }
}
