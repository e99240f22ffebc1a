//! The pages that a subject's browser shows. The pages are in Korean, and need no JavaScript.

mod answers;
mod browser;
mod choices;
mod consent;
pub mod html;
mod number;

use std::sync::Arc;

use http::{HeaderValue, Method, StatusCode};

use crate::call::{self, Call, Handler, Response};
use crate::config::DmzConfig;
use crate::regime::all_sector::WINDOW_PATH;
use crate::relay::Relay;

pub struct Pages(pub Arc<Relay>);

impl Handler for Pages {
    async fn handle(&self, call: &Call) -> Response {
        let outcome = match (&call.head.method, call.path()) {
            (&Method::GET, "/style.css") => {
                let css = HeaderValue::from_static("text/css; charset=utf-8");
                Ok(call::respond(StatusCode::OK, css, include_str!("style.css")))
            }
            (&Method::GET, "/consent/start") => consent::start(&self.0, call).await,
            (&Method::GET, "/consent/return") => consent::returned(&self.0, call).await,
            (&Method::GET, "/consent") => consent::show(&self.0, call).await,
            (&Method::POST, "/consent") => consent::decide(&self.0, call).await,
            (&Method::GET, WINDOW_PATH) => number::show(&self.0, call).await,
            (&Method::POST, WINDOW_PATH) => number::submit(&self.0, call).await,
            _ => Err(crate::refusal::Refusal::NoSuchEndpoint),
        };
        html::guarded(outcome.unwrap_or_else(|refusal| html::notice(&refusal)))
    }

    fn dmz(&self) -> Arc<DmzConfig> {
        self.0.dmz()
    }
}
