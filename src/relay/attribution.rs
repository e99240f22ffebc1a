//! Finds the provider and service that a refused call counts under.
//!
//! The statistics count failures by provider and service (ch. 7.1.5, guideline p. 94). A call may
//! be refused before either has been read. This module reads both for the call's record only, and
//! does not affect the reply.

use jiff::Timestamp;

use super::{CallContext, Regime};
use crate::call::fields::Fields;
use crate::ids::{ClientId, OrgCode};
use crate::refusal::Refusal;
use crate::registry::Role;

impl CallContext<'_> {
    pub(super) async fn attribute(
        &mut self,
        regime: &impl Regime,
        refusal: &Refusal,
        is_data: bool,
    ) {
        let (call, registry) = (self.call, self.registry);
        let caller = self.record.caller.and_then(|code| registry.institution(code));
        let Some(caller) = caller.filter(|it| it.acts_as(Role::Recipient)) else { return };
        let is_placed = self.record.provider.is_some() && self.record.client_id.is_some();
        if is_placed || self.record.api_code.is_none() || refusal.is_internal() {
            return;
        }
        let fields = call.parameters().or_else(|_| Fields::from_form(call.form()?));
        let fields = fields.or_else(|_| Fields::from_json(call.json()?)).ok();
        let named = regime.addressee(call, fields.as_ref());
        if let Some(code) = named {
            self.provider(code).ok();
        }
        if is_data {
            self.record.api_type = call.header("x-api-type").ok();
            self.note_token(caller.org_code, named).await;
        } else if self.record.client_id.is_none() {
            let is_own = |id: &ClientId| {
                registry.service(id).is_some_and(|it| it.org_code == caller.org_code)
            };
            self.record.client_id = fields.and_then(|it| it.parse("client_id").ok()).filter(is_own);
        }
    }

    /// A token that was issued to the caller identifies its consent, even after the token has
    /// expired.
    async fn note_token(&mut self, caller: OrgCode, named: Option<OrgCode>) -> Option<()> {
        let claims = self.setup.issuer.verify(self.call.bearer().ok()?, Timestamp::MIN).ok();
        let claims = claims.filter(|claims| claims.aud == caller)?;
        let consent = self.relay.store.consent(claims.csi).await.ok()??;
        named.is_none_or(|code| code == consent.parties.provider).then(|| {
            self.record.token_id = Some(claims.jti);
            self.record.note_consent(&consent);
        })
    }
}
