//! Every reason for which the relay refuses a call. Each regime maps the refusals to its own
//! statuses and codes.
//!
//! No variant contains a value from a request or a reply, so a refusal is safe to log.

pub mod signature;

use std::time::Duration;

use arrayvec::ArrayString;
use serde::{Deserialize, Serialize};

use signature::{Failure, Reason};

/// A response code of the regime, or an OAuth error name.
pub type RspCode = ArrayString<32>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the client certificate is no longer valid: {0}")]
    CertificateInvalid(String),
    #[error("the certificate's serialNumber is not the one registered for the institution")]
    SerialMismatch,
    #[error("the source address is not registered for the institution")]
    AddressNotAllowed,
    #[error("the institution or service is blocked for the time being")]
    Blocked,

    #[error("no such endpoint")]
    NoSuchEndpoint,
    #[error("wrong HTTP method")]
    WrongMethod,
    #[error("the provider does not serve this version")]
    VersionNotServed,
    #[error("the provider does not serve this API")]
    ApiNotServed,
    #[error("header {0} is missing, repeated or malformed")]
    BadHeader(&'static str),
    #[error("{field} {problem}")]
    BadField { field: String, problem: String },
    #[error("org_code is not one of this relay's providers")]
    UnknownProvider,
    #[error("this institution may not call this API")]
    WrongRole,

    #[error("unknown client_id")]
    UnknownClient,
    #[error("wrong client_secret")]
    WrongSecret,
    #[error("redirect_uri is not registered")]
    UnregisteredRedirect,
    #[error("response_type is not `code`")]
    UnsupportedResponseType,
    #[error("unsupported grant_type")]
    UnsupportedGrantType,
    #[error("the scope is not this API's")]
    UnsupportedScope,
    #[error("the code is wrong, used, expired, or was issued for another client or redirect_uri")]
    BadCode,

    #[error("the login session is unknown or over")]
    NoSuchLogin,
    #[error("the provider did not confirm the login")]
    LoginFailed,
    #[error("the subject cancelled")]
    Cancelled,
    #[error("the subject's CI is not the one that the recipient named")]
    WrongSubject,
    #[error("the subject is too young to consent")]
    UnderAge,
    #[error(transparent)]
    Signature(#[from] Failure),
    #[error("the ID token {0}")]
    IdToken(&'static str),
    #[error("the recipient is not {0}")]
    Ineligible(&'static str),

    #[error("the token is not valid")]
    TokenInvalid,
    #[error("the token has expired")]
    TokenExpired,
    #[error("the token has been replaced")]
    TokenRetired,
    #[error("the refresh token has been used before")]
    TokenReused,
    #[error("the token was issued for another provider or service")]
    TokenMisdirected,
    #[error("the consent is unknown, or another's")]
    NoSuchConsent,
    #[error("the consent has been withdrawn")]
    ConsentWithdrawn,
    #[error("the consent's end date has passed")]
    ConsentEnded,
    #[error("transfer under the consent is suspended: {0}")]
    ConsentSuspended(String),
    #[error("the provider has refused the consent: {0}")]
    ConsentRefused(String),
    #[error(
        "the consent is not suspended, or only by another party, who must lift that suspension"
    )]
    NothingToResume,
    #[error("the credential does not cover this API or provider")]
    OutOfCredential,
    #[error("the consent does not cover this API")]
    OutOfScope,
    #[error("the consent does not cover this asset")]
    AssetNotConsented,
    #[error("the subject did not consent to scheduled transfer")]
    NotScheduled,

    #[error("the period is wider than this kind of call allows")]
    PeriodTooWide,
    #[error("the period starts more than five years ago")]
    PeriodTooOld,
    #[error("outside the provider's hours for scheduled transfer")]
    OutsideScheduledHours,
    #[error("the rate limit is reached")]
    RateLimited { retry_after: Duration },
    #[error("too many calls at once for this consent, asset and API")]
    TooManyAtOnce,
    #[error("this cycle's scheduled transfer has been made, or is under way")]
    QuotaUsed { retry_after: Duration },

    #[error("the provider has as many calls as it can take")]
    ProviderBusy,
    #[error("the provider is under maintenance")]
    Maintenance { retry_after: Duration },
    #[error("the provider is down: {0}")]
    ProviderDown(String),
    #[error("the provider did not answer in time")]
    ProviderLate,
    #[error("the provider answered {0}")]
    ProviderRefused(RspCode),
    #[error("the provider's reply cannot be standardised: {0}")]
    Unconvertible(String),

    #[error("the caller hung up")]
    Abandoned,
    #[error("the call's deadline has passed")]
    Late,
    #[error("the relay has as many calls as it can take")]
    Overloaded,
    #[error("the listener's memory budget, or the caller's share of it, is used up")]
    NoMemory,
    #[error("the store is unavailable")]
    StoreUnavailable,
}

/// The pipeline stage that refused a call. Stored by position: add new variants at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    Edge,
    Request,
    Client,
    Identity,
    Token,
    Consent,
    Limits,
    Provider,
    Normalise,
    Caller,
    Relay,
}

impl Stage {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Edge => "edge",
            Self::Request => "request",
            Self::Client => "client",
            Self::Identity => "identity",
            Self::Token => "token",
            Self::Consent => "consent",
            Self::Limits => "limits",
            Self::Provider => "provider",
            Self::Normalise => "normalise",
            Self::Caller => "caller",
            Self::Relay => "relay",
        }
    }
}

impl Refusal {
    pub fn bad_field(field: &str, problem: impl Into<String>) -> Self {
        Self::BadField { field: field.to_owned(), problem: problem.into() }
    }

    pub fn replayed() -> Self {
        Reason::Replayed.because("this signature or its nonce has already earned a token").into()
    }

    /// Whether the fault is in the relay or in a system behind it, so that the caller cannot fix
    /// it.
    pub fn is_internal(&self) -> bool {
        matches!(self.reason().0, Stage::Provider | Stage::Normalise | Stage::Relay)
            || matches!(self, Self::Signature(failure) if failure.reason.is_outage())
    }

    /// Whether something is broken. Announced maintenance and a provider's deliberate refusal are
    /// not failures.
    pub fn is_failure(&self) -> bool {
        match self {
            Self::Maintenance { .. } => false,
            Self::ProviderRefused(code) => code.starts_with('5'),
            _ => self.is_internal(),
        }
    }

    /// The stage, and the name of the reason in the history and the metrics.
    pub fn reason(&self) -> (Stage, &'static str) {
        match self {
            Self::CertificateInvalid(_) => (Stage::Edge, "certificate_invalid"),
            Self::SerialMismatch => (Stage::Edge, "serial_mismatch"),
            Self::AddressNotAllowed => (Stage::Edge, "address_not_allowed"),
            Self::Blocked => (Stage::Client, "blocked"),
            Self::NoSuchEndpoint => (Stage::Request, "no_such_endpoint"),
            Self::WrongMethod => (Stage::Request, "wrong_method"),
            Self::VersionNotServed => (Stage::Request, "version_not_served"),
            Self::ApiNotServed => (Stage::Request, "api_not_served"),
            Self::BadHeader(_) => (Stage::Request, "bad_header"),
            Self::BadField { .. } => (Stage::Request, "bad_field"),
            Self::UnknownProvider => (Stage::Request, "unknown_provider"),
            Self::WrongRole => (Stage::Request, "wrong_role"),
            Self::UnknownClient => (Stage::Client, "unknown_client"),
            Self::WrongSecret => (Stage::Client, "wrong_secret"),
            Self::UnregisteredRedirect => (Stage::Client, "unregistered_redirect"),
            Self::UnsupportedResponseType => (Stage::Request, "unsupported_response_type"),
            Self::UnsupportedGrantType => (Stage::Request, "unsupported_grant_type"),
            Self::UnsupportedScope => (Stage::Request, "unsupported_scope"),
            Self::BadCode => (Stage::Token, "bad_code"),
            Self::NoSuchLogin => (Stage::Identity, "no_such_login"),
            Self::LoginFailed => (Stage::Identity, "login_failed"),
            Self::Cancelled => (Stage::Consent, "cancelled"),
            Self::WrongSubject => (Stage::Identity, "wrong_subject"),
            Self::UnderAge => (Stage::Identity, "under_age"),
            Self::Signature(failure) => (Stage::Identity, failure.reason.name()),
            Self::IdToken(_) => (Stage::Identity, "id_token_invalid"),
            Self::Ineligible(_) => (Stage::Client, "recipient_ineligible"),
            Self::OutOfCredential => (Stage::Client, "out_of_credential"),
            Self::TokenReused => (Stage::Token, "token_reused"),
            Self::TokenInvalid => (Stage::Token, "token_invalid"),
            Self::TokenExpired => (Stage::Token, "token_expired"),
            Self::TokenRetired => (Stage::Token, "token_retired"),
            Self::TokenMisdirected => (Stage::Token, "token_misdirected"),
            Self::NoSuchConsent => (Stage::Consent, "no_such_consent"),
            Self::ConsentWithdrawn => (Stage::Consent, "consent_withdrawn"),
            Self::ConsentEnded => (Stage::Consent, "consent_ended"),
            Self::ConsentSuspended(_) => (Stage::Consent, "consent_suspended"),
            Self::ConsentRefused(_) => (Stage::Consent, "consent_refused"),
            Self::NothingToResume => (Stage::Consent, "nothing_to_resume"),
            Self::OutOfScope => (Stage::Consent, "out_of_scope"),
            Self::AssetNotConsented => (Stage::Consent, "asset_not_consented"),
            Self::NotScheduled => (Stage::Consent, "not_scheduled"),
            Self::PeriodTooWide => (Stage::Limits, "period_too_wide"),
            Self::PeriodTooOld => (Stage::Limits, "period_too_old"),
            Self::OutsideScheduledHours => (Stage::Limits, "outside_scheduled_hours"),
            Self::RateLimited { .. } => (Stage::Limits, "rate_limited"),
            Self::TooManyAtOnce => (Stage::Limits, "too_many_at_once"),
            Self::QuotaUsed { .. } => (Stage::Limits, "quota_used"),
            Self::ProviderBusy => (Stage::Provider, "provider_busy"),
            Self::Maintenance { .. } => (Stage::Provider, "maintenance"),
            Self::ProviderDown(_) => (Stage::Provider, "provider_down"),
            Self::ProviderLate => (Stage::Provider, "provider_late"),
            Self::ProviderRefused(_) => (Stage::Provider, "provider_refused"),
            Self::Unconvertible(_) => (Stage::Normalise, "unconvertible"),
            Self::Abandoned => (Stage::Caller, "abandoned"),
            Self::Late => (Stage::Relay, "late"),
            Self::Overloaded => (Stage::Relay, "overloaded"),
            Self::NoMemory => (Stage::Relay, "no_memory"),
            Self::StoreUnavailable => (Stage::Relay, "store_unavailable"),
        }
    }

    /// The value of `Retry-After`: whole seconds until a retry may succeed.
    pub fn retry_after(&self) -> Option<u64> {
        match self {
            Self::RateLimited { retry_after }
            | Self::QuotaUsed { retry_after }
            | Self::Maintenance { retry_after } => Some(retry_after.as_secs() + 1),
            Self::TooManyAtOnce
            | Self::ProviderBusy
            | Self::Overloaded
            | Self::NoMemory
            | Self::StoreUnavailable => Some(1),
            _ => None,
        }
    }
}
