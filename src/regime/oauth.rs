//! What the token APIs of both regimes share: client authentication, and the errors of RFC 6749.

use std::sync::Arc;

use http::StatusCode;
use jiff::Timestamp;

use crate::call::fields::Fields;
use crate::consent::Consent;
use crate::ids::OrgCode;
use crate::provider::Provider;
use crate::refusal::Refusal;
use crate::registry::{Caller, Institution, Service};
use crate::relay::CallContext;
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

impl<'a> Client<'a> {
    /// `addressee` reads the provider's code. `may_address` is the regime's rule for which
    /// providers a credential may address.
    pub fn authenticate(
        caller: Caller<'a>,
        cx: &mut CallContext<'a>,
        addressee: impl FnOnce(&Fields) -> Result<OrgCode, Refusal>,
        may_address: fn(&Service, OrgCode) -> bool,
    ) -> Result<Self, Refusal> {
        let fields = Fields::from_form(cx.call.form()?)?;
        // Note the provider and the client in the record before either check can refuse the call.
        let found = addressee(&fields).and_then(|code| cx.provider(code));
        cx.record.client_id = caller.named_service(&fields).ok().map(|it| it.client_id.clone());
        let service = caller.proven_service(&fields)?;
        let (provider, registered) = found?;
        if !may_address(service, provider.org_code) {
            return Err(Refusal::OutOfCredential);
        }
        cx.spend(service, provider)?;
        Ok(Self { caller, service, provider, registered, fields })
    }

    pub fn holds(&self, consent: &Consent) -> bool {
        consent.parties.client_id == self.service.client_id
            && consent.parties.provider == self.provider.org_code
    }

    /// Verifies the token in `field`. The token must have been issued to this client for this
    /// provider, and must be unexpired at the time `at`.
    pub async fn own_token(
        &self,
        field: &str,
        at: Timestamp,
        cx: &mut CallContext<'_>,
    ) -> Result<(Arc<Consent>, Claims), Refusal> {
        match cx.consent_as_at(self.fields.require(field)?, self.caller, at).await {
            Ok((consent, claims)) if self.holds(&consent) => Ok((consent, claims)),
            // The client is already authenticated, so the fault is in the token.
            Ok(_) | Err(Refusal::SerialMismatch) => Err(Refusal::TokenMisdirected),
            Err(refusal) => Err(refusal),
        }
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
