//! The `WWW-Authenticate` header of a refusal (RFC 6750, section 3).
//!
//! Every 401 needs a challenge (RFC 9110, section 15.5.2). Without one, Jetty's client throws an
//! exception and never shows the reply.

use http::{HeaderValue, StatusCode};

use super::Call;
use crate::refusal::{Refusal, Stage};

const PLAIN: &str = r#"Bearer realm="mydata""#;
const INVALID_REQUEST: &str = r#"Bearer realm="mydata", error="invalid_request""#;
const INVALID_TOKEN: &str = r#"Bearer realm="mydata", error="invalid_token""#;
const INSUFFICIENT_SCOPE: &str = r#"Bearer realm="mydata", error="insufficient_scope""#;

/// The challenge for `refusal`, which the regime answers with `status`.
pub fn of(refusal: &Refusal, status: StatusCode, call: &Call) -> Option<HeaderValue> {
    let is_about_token = matches!(refusal.reason().0, Stage::Token | Stage::Consent);
    let challenge = match status {
        _ if *refusal == Refusal::BadHeader("authorization") => INVALID_REQUEST,
        // A request without a token gets no error code (RFC 6750, section 3.1).
        StatusCode::UNAUTHORIZED if call.bearer().is_err() => PLAIN,
        StatusCode::UNAUTHORIZED => with_error(refusal),
        StatusCode::FORBIDDEN if is_about_token && call.bearer().is_ok() => with_error(refusal),
        _ => return None,
    };
    Some(HeaderValue::from_static(challenge))
}

/// Clients refresh their token on `invalid_token`, so a fault of the certificate, the address or
/// the provider gets no error code.
fn with_error(refusal: &Refusal) -> &'static str {
    match (refusal, refusal.reason().0) {
        (_, Stage::Token)
        | (Refusal::ConsentWithdrawn | Refusal::ConsentEnded | Refusal::ConsentRefused(_), _) => {
            INVALID_TOKEN
        }
        (_, Stage::Consent)
        | (
            Refusal::OutOfCredential
            | Refusal::UnsupportedScope
            | Refusal::WrongRole
            | Refusal::Ineligible(_),
            _,
        ) => INSUFFICIENT_SCOPE,
        _ => PLAIN,
    }
}
