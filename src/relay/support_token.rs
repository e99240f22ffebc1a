//! Issues a token for the support APIs. Both regimes use the same reply.

use std::time::Duration;

use serde_json::{Value, json};

use super::{CallContext, Reply};
use crate::registry::Service;

impl CallContext<'_> {
    /// `expires_in` is `lifetime` in the regime's JSON format for numbers.
    pub fn support_token(
        &mut self,
        service: &Service,
        scope: &str,
        lifetime: Duration,
        expires_in: Value,
    ) -> Reply {
        let (issuer, store_keys) = (&self.setup.issuer, &self.relay.store_keys);
        let (id, token) = issuer.issue_support(service, scope, store_keys, self.call.now, lifetime);
        self.record.token_id = Some(id);
        let mut body = json!({ "token_type": "Bearer", "access_token": token });
        (body["expires_in"], body["scope"]) = (expires_in, scope.into());
        Reply::tokens(self.codes(), body)
    }
}
