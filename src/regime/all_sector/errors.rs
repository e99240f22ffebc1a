//! The only mapping from refusals to this regime's response codes and OAuth errors (p. 108).
//!
//! This file names each code by its meaning. `codes.toml` has the numbers.

use anyhow::Result;
use clap::ValueEnum;
use http::StatusCode;
use serde_json::{Map, Value};

use super::wire::{self, Wire};
use crate::call;
use crate::catalogue::{Codes, RSP_CODE, RSP_MSG};
use crate::consent::Ground;
use crate::refusal::{Refusal, RspCode};
use crate::regime::oauth::{self, MESSAGE_BYTES};
use crate::relay::{CallContext, Reply};

/// A refusal in the format of every API except the token APIs.
pub fn reply(refusal: &Refusal, cx: &CallContext) -> Reply {
    let code = code(refusal, cx.codes());
    let mut body = cx.codes().envelope(&code);
    if let Some(message) = body[RSP_MSG].as_str().filter(|_| !refusal.is_internal()) {
        let message = format!("{message} ({refusal})");
        body[RSP_MSG] = message[..message.floor_char_boundary(MESSAGE_BYTES)].into();
    }
    add_ground(&mut body, refusal, cx);
    let status = Codes::status(&code).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    Reply { response: call::json(status, body), code }
}

/// A refusal in the format of RFC 6749. `rsp_code` is added, because `invalid_grant` alone does not
/// give the reason.
pub fn oauth_reply(refusal: &Refusal, cx: &CallContext) -> Reply {
    let (_, error) = meaning(refusal);
    let description = oauth::coded_description(refusal, cx);
    let mut body = Map::from_iter([
        ("error".into(), error.into()),
        ("error_description".into(), description.into()),
        (RSP_CODE.into(), code(refusal, cx.codes()).as_str().into()),
    ]);
    add_ground(&mut body, refusal, cx);
    let status = oauth::status(refusal, error);
    Reply { response: call::json(status, body), code: RspCode::from(error).unwrap_or_default() }
}

pub fn validate(codes: &Codes, built_in: &Codes) -> Result<()> {
    wire::known_keys("refusals", &codes.refusals, &built_in.refusals)
}

/// Adds the provider's ground, which the recipient must tell the subject (p. 90).
fn add_ground(body: &mut Map<String, Value>, refusal: &Refusal, cx: &CallContext) {
    if let Refusal::ConsentRefused(name) | Refusal::ConsentSuspended(name) = refusal
        && let Ok(ground) = Ground::from_str(name, false)
    {
        body.insert(Wire::of(cx.setup).name("ground").into(), ground.item().to_string().into());
    }
}

fn code(refusal: &Refusal, codes: &Codes) -> RspCode {
    if let Refusal::ProviderRefused(code) = refusal {
        return *code;
    }
    let code = codes.refusals.get(meaning(refusal).0);
    debug_assert!(code.is_some(), "codes.toml has no code for {refusal:?}");
    code.copied().unwrap_or_default()
}

fn meaning(refusal: &Refusal) -> (&'static str, &'static str) {
    use Refusal as R;
    match refusal {
        R::CertificateInvalid(_) | R::SerialMismatch => ("certificate", "unauthorized_client"),
        R::AddressNotAllowed => ("address", "unauthorized_client"),
        R::Blocked => ("blocked", "unauthorized_client"),
        R::WrongRole | R::Ineligible(_) => ("api_not_allowed", "unauthorized_client"),
        R::NoSuchEndpoint | R::ApiNotServed | R::VersionNotServed => {
            ("no_such_endpoint", "invalid_request")
        }
        R::WrongMethod => ("method", "invalid_request"),
        R::BadHeader(_) => ("header", "invalid_request"),
        R::BadField { .. } => ("field", "invalid_request"),
        R::Signature(failure) if failure.reason.is_outage() => {
            ("unavailable", "temporarily_unavailable")
        }
        R::Signature(_) | R::IdToken(_) | R::BadCode => ("request", "invalid_grant"),
        R::UnregisteredRedirect | R::NoSuchLogin | R::NothingToResume => {
            ("request", "invalid_request")
        }
        R::NoSuchConsent => ("identifier", "invalid_request"),
        R::UnknownProvider => ("unknown_institution", "invalid_request"),
        R::UnknownClient | R::WrongSecret => ("request", "invalid_client"),
        R::UnsupportedResponseType => ("request", "unsupported_response_type"),
        R::UnsupportedGrantType => ("request", "unsupported_grant_type"),
        R::Cancelled | R::LoginFailed => ("improper_call", "access_denied"),
        R::WrongSubject | R::UnderAge => ("no_such_subject", "invalid_grant"),
        R::TokenInvalid | R::TokenRetired | R::TokenReused | R::TokenMisdirected => {
            ("token_invalid", "invalid_grant")
        }
        R::TokenExpired => ("token_expired", "invalid_grant"),
        R::ConsentEnded => ("consent_ended", "invalid_grant"),
        R::ConsentWithdrawn => ("consent_withdrawn", "invalid_grant"),
        R::ConsentRefused(_) => ("consent_refused", "invalid_grant"),
        R::ConsentSuspended(_) => ("consent_suspended", "invalid_grant"),
        R::OutOfCredential | R::UnsupportedScope => ("api_not_allowed", "invalid_scope"),
        R::OutOfScope | R::AssetNotConsented => ("data_not_allowed", "invalid_scope"),
        R::NotScheduled | R::OutsideScheduledHours => ("not_scheduled", "invalid_request"),
        R::PeriodTooWide | R::PeriodTooOld => ("period", "invalid_request"),
        R::RateLimited { .. } | R::TooManyAtOnce | R::QuotaUsed { .. } => {
            ("quota", "temporarily_unavailable")
        }
        R::Maintenance { .. } => ("maintenance", "temporarily_unavailable"),
        R::ProviderDown(_) => ("provider_down", "temporarily_unavailable"),
        R::ProviderLate | R::Late => ("late", "temporarily_unavailable"),
        R::Unconvertible(_) => ("unconvertible", "server_error"),
        R::ProviderRefused(_) | R::Abandoned => ("server_error", "server_error"),
        R::ProviderBusy | R::Overloaded | R::NoMemory | R::StoreUnavailable => {
            ("unavailable", "temporarily_unavailable")
        }
    }
}
