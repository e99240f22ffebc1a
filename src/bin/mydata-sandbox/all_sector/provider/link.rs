//! The provider link as an all-sector relay calls it (docs/providers/link.md).

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use anyhow::{Context, Result};
use http::StatusCode;
use serde_json::{Value, json};

use super::Office;
use super::records::{self, BAD_FIELD, BAD_HEADER, NO_SUCH_API, NO_SUCH_SUBJECT};
use crate::cast::{Identifier, Subject};
use crate::web::{self, Request, Response, Site};

const TX_ID: &str = "x-api-tx-id";

pub struct Link(pub Arc<Office>);

impl Site for Link {
    async fn answer(&self, request: Request) -> Result<Response> {
        let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        let subject = if self.0.provider.identifier == Identifier::Own { "user_id" } else { "ci" };
        let is_ours = body["org_code"] == self.0.provider.institution.org_code;
        let reply = match request.path.strip_prefix("/link/v1/") {
            Some("health") => Ok(json!({ "status": "up" })),
            _ if request.header(TX_ID).is_none() => Err(BAD_HEADER),
            None => self.data(&request, &body),
            Some(_) if !is_ours => Err(BAD_FIELD),
            Some("membership") => (body[subject].as_str().ok_or(BAD_FIELD))
                .map(|id| json!({ "is_member": self.0.member(id).is_some() })),
            Some("resident-number") => {
                self.holder(&body).map(|it| json!({ "is_held": it.is_some() }))
            }
            Some("ci") => self.take_ci(&body),
            Some("signing-keys") => {
                Ok(json!({ "keys": self.0.key.iter().map(|key| &key.jwk).collect::<Vec<_>>() }))
            }
            Some("withdrawal") if !body[subject].is_string() => Err(BAD_FIELD),
            Some("withdrawal") => {
                // One write per line, so that notices from several providers do not interleave.
                let file = File::options().create(true).append(true).open(&self.0.notices);
                let line = format!("{body}\n");
                file.and_then(|mut file| file.write_all(line.as_bytes()))
                    .context("notices.jsonl")?;
                Ok(json!({}))
            }
            Some(_) => Err(NO_SUCH_API),
        };
        let mut response = match &reply {
            Ok(reply) => web::json(StatusCode::OK, reply),
            Err(code) => web::json(code[..3].parse()?, &json!({ "rsp_code": code })),
        };
        let headers = response.headers_mut();
        if let Some(bundle) = reply.ok().filter(|reply| reply["resourceType"] == "Bundle") {
            headers.insert("content-type", "application/fhir+json".parse()?);
            if let Some((_, next)) =
                bundle["link"][0]["url"].as_str().and_then(|it| it.split_once('='))
            {
                headers.insert("x-next-page", next.parse()?);
            }
        }
        if let Some(tx_id) = request.header(TX_ID) {
            headers.insert(TX_ID, tx_id.parse()?);
        }
        Ok(response)
    }
}

impl Link {
    fn holder(&self, body: &Value) -> Result<Option<&'static Subject>, &'static str> {
        if self.0.provider.identifier != Identifier::ResidentNumber {
            return Err(NO_SUCH_API);
        }
        body["resident_number"].as_str().map(Subject::with_number).ok_or(BAD_FIELD)
    }

    fn take_ci(&self, body: &Value) -> Result<Value, &'static str> {
        let ci = self.holder(body)?.ok_or(NO_SUCH_SUBJECT)?.ci();
        if body["ci"] != ci {
            return Err(BAD_FIELD);
        }
        self.0.linked.lock().insert(ci);
        Ok(json!({}))
    }

    fn data(&self, request: &Request, body: &Value) -> Result<Value, &'static str> {
        request.header("x-api-type").ok_or(BAD_HEADER)?;
        let sector = format!("/v1/{}/", self.0.provider.industry);
        let resource = request.path.strip_prefix(&sector).ok_or(NO_SUCH_API)?;
        let subject = body["user_id"].as_str().and_then(|id| self.0.member(id));
        records::answer(&self.0, subject.ok_or(NO_SUCH_SUBJECT)?, resource, body)
    }
}
