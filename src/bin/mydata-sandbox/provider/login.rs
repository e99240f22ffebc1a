//! The login page of the web flow.

use std::sync::Arc;

use anyhow::Result;
use url::Url;

use super::Office;
use super::page::{self, Entered, WRONG_ADDRESS, WRONG_PASSWORD};
use crate::web::{self, Request, Response, Site};

pub struct Login {
    pub office: Arc<Office>,
    pub pages_url: String,
}

impl Site for Login {
    async fn answer(&self, request: Request) -> Result<Response> {
        let provider = self.office.provider;
        let entered = Entered::from(&request);
        let session = entered.get("session");
        // Redirect only to the relay, so that no other site gets a ticket.
        let return_url = Url::parse(entered.get("return_url")).ok().filter(|url| {
            url.origin().ascii_serialization() == self.pages_url
                && request.path == "/login"
                && !session.is_empty()
        });
        let Some(mut return_url) = return_url else {
            return Ok(page::failure(provider, WRONG_ADDRESS));
        };
        let form = |problem| page::login(provider, &entered, &["session", "return_url"], problem);

        let (name, value) = if request.method != "POST" {
            return Ok(form(None));
        } else if entered.is_cancelled() {
            ("error", "access_denied".into())
        } else if let Some(subject) = entered.subject() {
            ("ticket", self.office.tickets.issue(session, subject)?)
        } else {
            return Ok(form(Some(WRONG_PASSWORD)));
        };
        return_url.query_pairs_mut().append_pair(name, &value);
        web::redirect(return_url.as_str())
    }
}
