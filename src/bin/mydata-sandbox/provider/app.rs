//! The app flow. Two web pages simulate the provider's app, and the app's server calls the relay.

use std::sync::Arc;

use anyhow::{Context, Result};
use http::StatusCode;
use quick_xml::escape::escape;
use serde_json::{Value, json};
use url::Url;

use super::page::{self, Entered, WRONG_ADDRESS, WRONG_PASSWORD};
use super::{Office, card_terms};
use crate::cast::Subject;
use crate::random;
use crate::web::{self, Call, Client, Request, Response, Site};

pub struct App {
    pub office: Arc<Office>,
    pub client: Client,
    pub partner_url: String,
    /// The base URL of the list APIs: the provider's own link, or the `--backend` server.
    pub data_url: String,
}

impl Site for App {
    async fn answer(&self, request: Request) -> Result<Response> {
        let provider = self.office.provider;
        let entered = Entered::from(&request);
        let session = entered.get("session");
        let form = |problem| page::login(provider, &entered, &["session"], problem);
        match (request.method.as_str(), request.path.as_str()) {
            _ if session.is_empty() => Ok(page::failure(provider, WRONG_ADDRESS)),
            ("GET", "/login") => Ok(form(None)),
            ("POST", _) if entered.is_cancelled() => {
                self.leave(&self.tell_relay(session, "cancel", &json!({})).await?)
            }
            ("POST", "/login") => match entered.subject() {
                Some(subject) => self.consent_screen(session, subject).await,
                None => Ok(form(Some(WRONG_PASSWORD))),
            },
            ("POST", "/consent") => {
                let Some(subject) = self.office.tickets.redeem(session, entered.get("ticket"))
                else {
                    return Ok(page::failure(provider, WRONG_ADDRESS));
                };
                let body = json!({ "ci": subject.ci(), "terms": card_terms::read(&request.body) });
                self.leave(&self.tell_relay(session, "consent", &body).await?)
            }
            _ => Ok(page::failure(provider, WRONG_ADDRESS)),
        }
    }
}

impl App {
    async fn consent_screen(&self, session: &str, subject: &'static Subject) -> Result<Response> {
        let offer = self.tell_relay(session, "login", &json!({ "ci": subject.ci() })).await?;
        let Some(end_date) = offer["max_end_date"].as_str() else { return self.leave(&offer) };
        let mut assets = String::new();
        for listing in &card_terms::LISTINGS {
            assets += &listing.checkboxes(&self.list(subject, listing.resource).await?);
        }
        let ticket = self.office.tickets.issue(session, subject)?;
        let text = |name: &str| escape(offer[name].as_str().unwrap_or_default());
        let content = format!(
            r#"<p>{}의 「{}」 서비스로 보낼 정보를 골라 주세요.</p>
<form method="post" action="/consent">{}{}
{}
<button name="action" value="agree">전송요구</button>
<button name="action" value="cancel">취소</button>
</form>"#,
            text("recipient_name"),
            text("service_name"),
            page::hidden("session", session),
            page::hidden("ticket", &ticket),
            card_terms::controls(&assets, end_date),
        );
        Ok(page::frame(StatusCode::OK, self.office.provider, "전송요구", &content))
    }

    async fn list(&self, subject: &Subject, resource: &str) -> Result<Value> {
        let org_code = self.office.provider.institution.org_code;
        let query = [("org_code", org_code), ("search_timestamp", "0"), ("limit", "500")];
        let url = Url::parse_with_params(&format!("{}{resource}", self.data_url), query)?;
        let call = Call::get(url)
            .header("x-api-tran-id", random::tran_id(org_code, 'S')?)
            .header("x-api-type", "user-consent")
            .header("x-user-ci", subject.ci());
        let reply = self.client.send(call).await?;
        // A backend need not have every kind of asset.
        if reply.status == StatusCode::NOT_FOUND { Ok(Value::Null) } else { reply.json() }
    }

    async fn tell_relay(&self, session: &str, step: &str, body: &Value) -> Result<Value> {
        let mut url = Url::parse(&self.partner_url)?;
        let path = ["link", "v1", "sessions", session, step];
        url.path_segments_mut().ok().context("cannot add a path to the relay's URL")?.extend(path);
        let tran_id = random::tran_id(self.office.provider.institution.org_code, 'S')?;
        self.client.send(Call::json(url, body).header("x-api-tran-id", tran_id)).await?.json()
    }

    /// Redirects to the recipient's callback, or shows why the relay refused.
    fn leave(&self, reply: &Value) -> Result<Response> {
        if let Some(url) = reply["redirect_url"].as_str() {
            return web::redirect(url);
        }
        let text = |name: &str| reply[name].as_str().unwrap_or_default();
        let problem = format!("중계기관이 거절했습니다: {} {}", text("rsp_code"), text("rsp_msg"));
        Ok(page::failure(self.office.provider, &problem))
    }
}
