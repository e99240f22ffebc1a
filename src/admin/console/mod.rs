//! The operators' console: read-only pages without scripts or external assets. See
//! docs/operate/console.md.

mod chart;
mod trace;

use askama::Template;
use http::header::STRICT_TRANSPORT_SECURITY;
use http::{HeaderValue, StatusCode};

use super::watch::{Summary, Watch, wording};
use crate::call::{self, Call, Proof, Response};
use crate::pages::html;
use chart::Chart;

#[derive(Template)]
#[template(path = "admin/console/overview.html")]
struct Overview<'a> {
    operator: &'a str,
    summary: Summary,
    charts: [Chart; 2],
    is_live: bool,
}

pub(super) async fn answer(watch: &Watch, call: &Call) -> Response {
    let response = match operator(watch, call) {
        Ok((name, serial)) => page(watch, call, name, serial).await,
        Err(why) => call::text(StatusCode::FORBIDDEN, format!("{why}\n")),
    };
    let mut response = html::guarded(response);
    // No HSTS, because the same host serves /metrics over plain HTTP.
    response.headers_mut().remove(STRICT_TRANSPORT_SECURITY);
    response
}

async fn page(watch: &Watch, call: &Call, operator: &str, serial: &str) -> Response {
    match call.path() {
        "/" | "/console" | "/console/" => {
            let summary = watch.summary().await;
            let charts = [Chart::traffic(&summary), Chart::latency(&summary)];
            let is_live = call.query() == "live";
            html::page(StatusCode::OK, &Overview { operator, summary, charts, is_live })
        }
        "/console/trace" => trace::search(&watch.relay, call, operator, serial).await,
        "/console/style.css" => {
            let css = HeaderValue::from_static("text/css; charset=utf-8");
            call::respond(StatusCode::OK, css, include_str!("style.css"))
        }
        _ => call::text(StatusCode::NOT_FOUND, "try /console\n"),
    }
}

/// Returns the common name and serial of the caller's certificate, if the certificate currently
/// gives access to the console.
fn operator<'a>(watch: &Watch, call: &'a Call) -> Result<(&'a str, &'a str), String> {
    let setup = watch.relay.setup();
    let console = setup.config.admin.console.as_ref().ok_or("`admin.console` is not configured")?;
    let Proof::Operator { name, serial } = &call.peer.proof else {
        return Err("the console needs https and an operator's certificate".to_owned());
    };
    if let Some(lapse) = &call.peer.lapse {
        return Err(format!("the certificate is no longer valid: {lapse}"));
    }
    if console.operators.as_ref().is_some_and(|listed| !listed.contains(name)) {
        return Err("the certificate's common name is not in `admin.console.operators`".to_owned());
    }
    Ok((name, serial))
}
