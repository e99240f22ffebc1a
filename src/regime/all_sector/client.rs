//! A token API's caller: a credential for one service and one provider (p. 123).

use std::sync::Arc;

use jiff::Timestamp;

use super::headers;
use super::wire::Wire;
use crate::call::fields::Fields;
use crate::consent::{Consent, Terms, TokenRotation};
use crate::provider::Provider;
use crate::refusal::Refusal;
use crate::registry::{Caller, Institution, Service};
use crate::relay::{CallContext, Setup};
use crate::token::Claims;

/// A request whose credential has proved itself, and is for the provider that it addresses.
pub struct Client<'a> {
    pub caller: Caller<'a>,
    pub credential: &'a Service,
    pub provider: &'a Provider,
    pub registered: &'a Institution,
    pub wire: &'a Wire,
    pub fields: Fields<'a>,
}

impl<'a> Client<'a> {
    pub fn authenticate(caller: Caller<'a>, cx: &mut CallContext<'a>) -> Result<Self, Refusal> {
        let fields = Fields::from_form(cx.call.form()?)?;
        let addressed = headers::provider(cx);
        cx.record.client_id =
            caller.named_service(&fields).ok().map(|service| service.client_id.clone());
        let credential = caller.proven_service(&fields)?;
        let (provider, registered) = addressed?;
        if credential.provider != Some(provider.org_code) {
            return Err(Refusal::OutOfCredential);
        }
        cx.spend(credential, provider)?;
        Ok(Self { caller, credential, provider, registered, wire: Wire::of(cx.setup), fields })
    }

    /// The field that `wire.toml` has for `ours`. Its length counts in bytes of UTF-8 (p. 104).
    pub fn field(&self, ours: &'static str, most_bytes: usize) -> Result<&str, Refusal> {
        let name = self.wire.name(ours);
        let value = Some(self.fields.require(name)?).filter(|value| value.len() <= most_bytes);
        value.ok_or_else(|| Refusal::bad_field(name, format!("is longer than {most_bytes} bytes")))
    }

    /// The consent of the token in `field`, expired or not, if it was issued to this credential.
    pub async fn own_token(
        &self,
        field: &str,
        cx: &mut CallContext<'_>,
    ) -> Result<(Arc<Consent>, Claims), Refusal> {
        let is_ours = |consent: &Consent| {
            consent.parties.client_id == self.credential.client_id
                && consent.parties.provider == self.provider.org_code
        };
        match cx.consent_as_at(self.fields.require(field)?, self.caller, Timestamp::MIN).await {
            Ok((consent, claims)) if is_ours(&consent) => Ok((consent, claims)),
            // The client has proved who it is, so it is the token that is wrong.
            Ok(_) | Err(Refusal::SerialMismatch) => Err(Refusal::TokenMisdirected),
            Err(refusal) => Err(refusal),
        }
    }

    pub fn rotation(
        &self,
        terms: &Terms,
        setup: &Setup,
        now: Timestamp,
    ) -> Result<TokenRotation, Refusal> {
        TokenRotation::new(
            terms,
            &self.credential.api_groups,
            setup.config.tokens.refresh_lifetime,
            now,
        )
    }
}
