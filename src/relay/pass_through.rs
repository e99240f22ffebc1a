//! Relays a reply in a sector's own format (guideline p. 104), such as FHIR.
//!
//! This replaces only the normaliser. The call is checked and recorded like any other call.

use std::pin::pin;
use std::time::Instant;

use http::header::CONTENT_TYPE;
use http::{HeaderName, StatusCode};

use super::{CallContext, Regime, Reply, pipeline};
use crate::call;
use crate::ids::TranId;
use crate::limits::Permit;
use crate::normalise::{Findings, Normalised, View, normalise};
use crate::provider::Provider;
use crate::refusal::Refusal;

/// Used in place of the `next_page` field, because the relay does not parse the body.
const NEXT_PAGE: HeaderName = HeaderName::from_static("x-next-page");

/// Returns the provider's body and the marker of the next page.
pub async fn transfer(
    regime: &impl Regime,
    provider: &Provider,
    permit: &Permit<'_>,
    tran_id: TranId,
    cx: &mut CallContext<'_>,
) -> Result<(Reply, Option<String>), Refusal> {
    let (call, codes, api) = (cx.call, cx.codes(), permit.request().api);
    let asked_at = Instant::now();
    let fetching = pin!(provider.fetch_as_it_is(permit, tran_id, call.now));
    let fetched = call.hang_up.cancels(fetching).await;
    cx.at_provider += asked_at.elapsed();
    provider.wait_seconds.observe(asked_at.elapsed().as_secs_f64());

    let (mut head, body) = fetched?.into_parts();
    let content_type = head.headers.remove(CONTENT_TYPE).filter(|given| {
        let media_type = given.as_bytes().split(|byte| *byte == b';').next().unwrap_or_default();
        let is_it = |own: &_| media_type.trim_ascii().eq_ignore_ascii_case(own);
        api.pass_through.as_ref().is_some_and(|own| is_it(own.as_bytes()))
    });
    let Some(content_type) = content_type.filter(|_| head.status == StatusCode::OK) else {
        let view = View { opt_ins: &[], is_consented: &mut |_| false, page: None };
        return Err(match normalise(api, codes, &body, view, &mut Findings::default()) {
            Ok(Normalised::Refused(code)) => {
                pipeline::refused(code, regime.stop_in(&body), permit, cx).await
            }
            _ => Refusal::Unconvertible("it is no 200 with the API's media type".to_owned()),
        });
    };
    let mut response = call::respond(StatusCode::OK, content_type, body);
    let marker = head.headers.remove(NEXT_PAGE);
    let next_page = marker.as_ref().and_then(|marker| marker.to_str().ok()).map(str::to_owned);
    response.headers_mut().extend(marker.map(|marker| (NEXT_PAGE, marker)));
    Ok((Reply { response, code: codes.success.code }, next_page))
}
