//! What the token APIs of both regimes share: client authentication, and the errors of RFC 6749.

use std::sync::Arc;

use http::StatusCode;
use jiff::Timestamp;

use crate::call::fields::Fields;
use crate::consent::{Change, Consent};
use crate::ids::OrgCode;
use crate::provider::Provider;
use crate::refusal::Refusal;
use crate::registry::{Caller, Institution, Service};
use crate::relay::CallContext;
use crate::telemetry::metrics::METRICS;
use crate::token::Claims;

pub const MESSAGE_BYTES: usize = 450;

/// A request with a correct `client_id` and `client_secret`, and the provider that it addresses.
pub struct Client<'a> {
    pub caller: Caller<'a>,
    pub service: &'a Service,
    pub provider: &'a Provider,
    pub registered: &'a Institution,
    pub fields: Fields<'a>,
}

/// A request with a correct `client_id` and `client_secret`. Its provider may be blocked or unknown.
pub struct Credential<'a> {
    pub caller: Caller<'a>,
    pub service: &'a Service,
    pub addressee: OrgCode,
    pub found: Result<(&'a Provider, &'a Institution), Refusal>,
    pub fields: Fields<'a>,
}

impl<'a> Credential<'a> {
    /// `addressee` reads the provider's code. `may_address` is the regime's rule for which
    /// providers a credential may address.
    pub fn prove(
        caller: Caller<'a>,
        cx: &mut CallContext<'a>,
        addressee: impl FnOnce(&Fields) -> Result<OrgCode, Refusal>,
        may_address: fn(&Service, OrgCode) -> bool,
    ) -> Result<Self, Refusal> {
        let fields = Fields::from_form(cx.call.form()?)?;
        // Note the provider and the client in the record before either check can refuse the call.
        let named = addressee(&fields).map(|code| (code, cx.provider(code)));
        cx.record.client_id = caller.named_service(&fields).ok().map(|it| it.client_id.clone());
        let service = caller.proven_service(&fields)?;
        let (code, found) = named?;
        if !may_address(service, code) {
            return Err(found.err().unwrap_or(Refusal::OutOfCredential));
        }
        if let Ok((provider, _)) = found {
            cx.spend(service, provider)?;
        }
        Ok(Self { caller, service, addressee: code, found, fields })
    }

    /// Every call but a withdrawal needs a provider that is served and not blocked.
    pub fn into_client(self) -> Result<Client<'a>, Refusal> {
        let Self { caller, service, found, fields, .. } = self;
        let (provider, registered) = found?;
        Ok(Client { caller, service, provider, registered, fields })
    }

    /// Like [`Client::own_token`], for a token that may have expired.
    pub async fn any_token(
        &self,
        field: &str,
        cx: &mut CallContext<'_>,
    ) -> Result<(Arc<Consent>, Claims), Refusal> {
        let found =
            cx.consent_as_at(self.fields.require(field)?, self.caller, Timestamp::MIN).await;
        issued_to(self.service, self.addressee, found)
    }
}

impl Client<'_> {
    pub fn holds(&self, consent: &Consent) -> bool {
        is_between(self.service, self.provider.org_code, consent)
    }

    /// Verifies the token in `field`. The token must have been issued to this client for this
    /// provider, and must be unexpired at the time `at`.
    pub async fn own_token(
        &self,
        field: &str,
        at: Timestamp,
        cx: &mut CallContext<'_>,
    ) -> Result<(Arc<Consent>, Claims), Refusal> {
        let found = cx.consent_as_at(self.fields.require(field)?, self.caller, at).await;
        issued_to(self.service, self.provider.org_code, found)
    }
}

/// Applies a refresh. The reuse of a replaced refresh token is counted and logged.
pub async fn refresh(
    consent: &Consent,
    change: Change,
    cx: &CallContext<'_>,
) -> Result<Consent, Refusal> {
    let refreshed = cx.relay.store.change_consent(consent.id, change, cx.origin()).await;
    if matches!(refreshed, Err(Refusal::TokenReused)) {
        METRICS.token_reuse.inc();
        tracing::warn!(
            consent_id = %consent.id,
            client_id = %consent.parties.client_id,
            "a refresh token may have been stolen: it was used again after its successor"
        );
    }
    refreshed
}

fn is_between(service: &Service, provider: OrgCode, consent: &Consent) -> bool {
    consent.parties.client_id == service.client_id && consent.parties.provider == provider
}

fn issued_to(
    service: &Service,
    provider: OrgCode,
    found: Result<(Arc<Consent>, Claims), Refusal>,
) -> Result<(Arc<Consent>, Claims), Refusal> {
    match found {
        Ok((consent, claims)) if is_between(service, provider, &consent) => Ok((consent, claims)),
        // The client is already authenticated, so the fault is in the token.
        Ok(_) | Err(Refusal::SerialMismatch) => Err(Refusal::TokenMisdirected),
        Err(refusal) => Err(refusal),
    }
}

/// The HTTP status for the OAuth `error` that a regime maps `refusal` to.
pub fn status(refusal: &Refusal, error: &str) -> StatusCode {
    match error {
        "server_error" => StatusCode::INTERNAL_SERVER_ERROR,
        "temporarily_unavailable" => StatusCode::SERVICE_UNAVAILABLE,
        _ if *refusal == Refusal::WrongMethod => StatusCode::METHOD_NOT_ALLOWED,
        _ => StatusCode::BAD_REQUEST,
    }
}

/// `error_description`, limited to the characters that RFC 6749 allows. Only a fault of the caller
/// is explained.
pub fn description(refusal: &Refusal) -> String {
    let text =
        if refusal.is_internal() { refusal.reason().1.to_owned() } else { refusal.to_string() };
    let is_allowed = |c: &char| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
    text.chars().filter(is_allowed).take(MESSAGE_BYTES).collect()
}

/// Like [`description`], but a failed signature check gets its code from `signatures.toml`.
pub fn coded_description(refusal: &Refusal, cx: &CallContext) -> String {
    let Refusal::Signature(failure) = refusal else { return description(refusal) };
    cx.setup.authorities.codes.of(failure).unwrap_or_else(|| failure.reason.name().to_owned())
}
