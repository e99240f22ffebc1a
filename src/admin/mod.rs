//! The admin listener (metrics, liveness, readiness and the console), and the operator's socket.

mod commands;
mod console;
mod portal;
mod records;
mod reload;
mod socket;
mod watch;

use std::sync::Arc;

use http::header::ALLOW;
use http::{HeaderValue, Method, StatusCode};

pub use commands::{Commands, Request};
pub use records::{CommandRunner, StoreCommand};
pub use reload::{Reload, Reloaded};
pub use socket::{Client, Listener, Operator};
pub use watch::{Summary, Watch, wording};

use crate::budget;
use crate::call::{self, Call, Handler, Proof, Response};
use crate::config::DmzConfig;
use crate::telemetry::metrics;

pub struct Admin(pub Arc<Watch>);

impl Handler for Admin {
    async fn handle(&self, call: &Call) -> Response {
        if ![Method::GET, Method::HEAD].contains(&call.head.method) {
            let mut response = call::text(StatusCode::METHOD_NOT_ALLOWED, "only GET is allowed\n");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        let has_certificate = matches!(call.peer.proof, Proof::Operator { .. });
        let mut response = match call.path() {
            "/healthz" => call::text(StatusCode::OK, "alive\n"),
            "/readyz" => match self.0.relay.why_not_ready() {
                None => call::text(StatusCode::OK, "ready\n"),
                Some(why) => call::text(StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
            },
            "/metrics" => self.metrics().await,
            path if has_certificate || path.starts_with("/console") => {
                console::answer(&self.0, call).await
            }
            _ => call::text(StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n"),
        };
        match budget::hold(response.body_mut()) {
            Ok(()) => response,
            Err(error) => call::text(StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
        }
    }

    fn dmz(&self) -> Arc<DmzConfig> {
        self.0.relay.dmz()
    }
}

impl Admin {
    async fn metrics(&self) -> Response {
        self.0.refresh_metrics().await;
        budget::refresh_metrics();
        match metrics::render() {
            Ok(text) => call::respond(
                StatusCode::OK,
                HeaderValue::from_static(prometheus::TEXT_FORMAT),
                text,
            ),
            Err(error) => call::text(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        }
    }
}
