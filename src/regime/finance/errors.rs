//! The only mapping from refusals to this regime's response codes and OAuth errors (첨부1).

use http::StatusCode;
use serde_json::json;

use crate::call;
use crate::catalogue::{Codes, RSP_MSG};
use crate::refusal::{Refusal, RspCode};
use crate::regime::oauth;
use crate::relay::Reply;

/// A refusal in the format of the information APIs.
pub fn reply(refusal: &Refusal, codes: &Codes) -> Reply {
    let (code, _) = wire(refusal);
    let mut body = codes.envelope(code);
    if let (Some(detail), Some(message)) = (detail(refusal), body[RSP_MSG].as_str()) {
        body[RSP_MSG] = format!("{message} ({detail})").into();
    }
    let status = match refusal {
        // 503 makes a load balancer try another relay.
        Refusal::Overloaded | Refusal::NoMemory | Refusal::StoreUnavailable => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        _ => Codes::status(code).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR),
    };
    Reply { response: call::json(status, body), code: rsp_code(code) }
}

/// A refusal in the format of 개별인증-002 to 004.
pub fn oauth_reply(refusal: &Refusal) -> Reply {
    let error = oauth_error(refusal);
    let body = json!({ "error": error, "error_description": oauth::description(refusal) });
    Reply { response: call::json(oauth::status(refusal, error), body), code: rsp_code(error) }
}

pub fn oauth_error(refusal: &Refusal) -> &'static str {
    wire(refusal).1
}

pub fn rsp_code(code: &str) -> RspCode {
    RspCode::from(code).unwrap_or_default()
}

/// Explains only a fault that the caller can fix. Internal faults are not explained.
fn detail(refusal: &Refusal) -> Option<String> {
    (!refusal.is_internal()).then(|| refusal.to_string())
}

fn wire(refusal: &Refusal) -> (&str, &'static str) {
    use Refusal as R;
    match refusal {
        R::CertificateInvalid(_) | R::SerialMismatch => ("40103", "unauthorized_client"),
        R::AddressNotAllowed => ("40102", "unauthorized_client"),
        R::Blocked => ("40302", "unauthorized_client"),
        R::WrongRole | R::Ineligible(_) => ("40104", "unauthorized_client"),
        R::NoSuchEndpoint | R::ApiNotServed => ("40401", "invalid_request"),
        R::WrongMethod => ("40501", "method_not_allowed"),
        R::VersionNotServed => ("40003", "invalid_request"),
        R::BadHeader(_) => ("40002", "invalid_request"),
        R::Signature(failure) if failure.reason.is_outage() => ("50002", "temporarily_unavailable"),
        R::NothingToResume
        | R::BadField { .. }
        | R::Signature(_)
        | R::IdToken(_)
        | R::UnregisteredRedirect => ("40001", "invalid_request"),
        R::UnknownProvider => ("40303", "invalid_request"),
        R::UnknownClient | R::WrongSecret => ("40001", "invalid_client"),
        R::UnsupportedResponseType => ("40001", "unsupported_response_type"),
        R::UnsupportedGrantType => ("40001", "unsupported_grant_type"),
        R::NoSuchLogin | R::NoSuchConsent => ("40402", "invalid_request"),
        R::Cancelled | R::LoginFailed => ("40301", "access_denied"),
        R::WrongSubject | R::UnderAge => ("40403", "unauthorized_user"),
        R::BadCode
        | R::TokenInvalid
        | R::TokenExpired
        | R::TokenRetired
        | R::TokenReused
        | R::TokenMisdirected
        | R::ConsentWithdrawn => ("40101", "invalid_grant"),
        R::ConsentEnded => ("40106", "invalid_grant"),
        R::OutOfScope | R::OutOfCredential | R::UnsupportedScope => ("40104", "invalid_scope"),
        R::AssetNotConsented => ("40105", "invalid_scope"),
        R::NotScheduled | R::ConsentSuspended(_) | R::ConsentRefused(_) => {
            ("40301", "invalid_request")
        }
        R::PeriodTooWide => ("40004", "invalid_request"),
        R::PeriodTooOld => ("40304", "invalid_request"),
        R::OutsideScheduledHours => ("50009", "temporarily_unavailable"),
        R::RateLimited { .. } | R::TooManyAtOnce | R::QuotaUsed { .. } | R::ProviderBusy => {
            ("42901", "temporarily_unavailable")
        }
        R::Maintenance { .. } => ("50008", "temporarily_unavailable"),
        R::ProviderDown(_) => ("50005", "temporarily_unavailable"),
        R::ProviderLate | R::Late => ("50003", "temporarily_unavailable"),
        R::ProviderRefused(code) => (code, "server_error"),
        R::Unconvertible(_) => ("50007", "server_error"),
        R::Abandoned => ("50002", "server_error"),
        R::Overloaded | R::NoMemory | R::StoreUnavailable => ("50001", "temporarily_unavailable"),
    }
}
