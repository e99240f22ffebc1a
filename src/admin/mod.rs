//! The admin listener (metrics, liveness and readiness), and the operator's socket.

mod commands;
mod portal;
mod records;
mod socket;

use std::sync::Arc;

use http::{HeaderValue, Method, StatusCode};

pub use commands::{Commands, Request};
pub use records::{Desk, Errand};
pub use socket::{Client, Listener, Operator};

use crate::call::{self, Call, Handler, Response};
use crate::config::DmzConfig;
use crate::metrics::{self, METRICS};
use crate::relay::Relay;

pub struct Admin(pub Arc<Relay>);

impl Handler for Admin {
    async fn handle(&self, call: &Call) -> Response {
        if ![Method::GET, Method::HEAD].contains(&call.head.method) {
            return call::text(StatusCode::METHOD_NOT_ALLOWED, "only GET is allowed\n");
        }
        match call.path() {
            "/healthz" => call::text(StatusCode::OK, "alive\n"),
            "/readyz" => match self.0.why_not_ready() {
                None => call::text(StatusCode::OK, "ready\n"),
                Some(why) => call::text(StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
            },
            "/metrics" => self.metrics(call).await,
            _ => call::text(StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n"),
        }
    }

    fn dmz(&self) -> Arc<DmzConfig> {
        self.0.dmz()
    }
}

impl Admin {
    async fn metrics(&self, call: &Call) -> Response {
        crate::portal::refresh_metrics(&self.0).await;
        METRICS.ready.set(self.0.why_not_ready().is_none().into());
        METRICS.provider_up.reset();
        for provider in self.0.setup().providers.values() {
            let up = provider.is_up() && provider.maintenance(call.now).is_none();
            METRICS.provider_up.with_label_values(&[provider.org_code.as_str()]).set(up.into());
        }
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
