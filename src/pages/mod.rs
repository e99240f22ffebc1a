//! The pages that a subject's browser shows. The pages are in Korean, and need no JavaScript.

mod answers;
mod browser;
mod choices;
mod consent;
pub mod html;
mod number;

use std::sync::Arc;

use http::header::ALLOW;
use http::{HeaderValue, Method, StatusCode};

use crate::budget;
use crate::call::{self, Call, Handler, Response};
use crate::config::DmzConfig;
use crate::refusal::Refusal;
use crate::regime::all_sector::WINDOW_PATH;
use crate::relay::Relay;

pub struct Pages(pub Arc<Relay>);

impl Handler for Pages {
    async fn handle(&self, call: &Call) -> Response {
        let response = self.answer(call).await.unwrap_or_else(|refusal| html::notice(&refusal));
        html::guarded(response)
    }

    fn dmz(&self) -> Arc<DmzConfig> {
        self.0.dmz()
    }
}

impl Pages {
    /// Only the style sheet takes HEAD. A GET of a page moves a login on, which a link preview must
    /// not do.
    async fn answer(&self, call: &Call) -> Result<Response, Refusal> {
        call.has_memory()?;
        let mut response = match (&call.head.method, call.path()) {
            (&Method::GET | &Method::HEAD, "/style.css") => {
                let css = HeaderValue::from_static("text/css; charset=utf-8");
                call::respond(StatusCode::OK, css, include_str!("style.css"))
            }
            (&Method::GET, "/consent/start") => consent::start(&self.0, call).await?,
            (&Method::GET, "/consent/return") => consent::returned(&self.0, call).await?,
            (&Method::GET, "/consent") => consent::show(&self.0, call).await?,
            (&Method::POST, "/consent") => consent::decide(&self.0, call).await?,
            (&Method::GET, WINDOW_PATH) => number::show(&self.0, call).await?,
            (&Method::POST, WINDOW_PATH) => number::submit(&self.0, call).await?,
            (_, "/style.css") => wrong_method("GET, HEAD"),
            (_, "/consent/start" | "/consent/return") => wrong_method("GET"),
            (_, "/consent" | WINDOW_PATH) => wrong_method("GET, POST"),
            _ => return Err(Refusal::NoSuchEndpoint),
        };
        budget::hold(response.body_mut())?;
        Ok(response)
    }
}

fn wrong_method(allowed: &'static str) -> Response {
    let mut response = html::notice(&Refusal::WrongMethod);
    *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    response
}
