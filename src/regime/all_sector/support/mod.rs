//! The 전송지원 APIs that the relay serves (pp. 48-56, 94-95). docs/recipients/all-sector-support.md has the fields.

pub mod consents;
pub mod providers;
pub mod provisions;
mod request;

pub use request::Request;

use super::headers;
use super::wire::Wire;
use crate::call::fields::Fields;
use crate::consent::TokenRotation;
use crate::refusal::Refusal;
use crate::registry::Caller;
use crate::relay::{CallContext, Reply};

/// For the platform or a recipient, with a credential that is not one for data. No refresh (p. 125).
pub fn token(caller: Caller, cx: &mut CallContext) -> Result<Reply, Refusal> {
    headers::to_relay(cx)?;
    let fields = Fields::from_form(cx.call.form()?)?;
    let credential = caller.proven_service(&fields)?;
    cx.record.client_id = Some(credential.client_id.clone());
    if credential.provider.is_some() {
        return Err(Refusal::OutOfCredential);
    }
    let scope = Wire::of(cx.setup).name("support_scope");
    if fields.get("scope").is_some_and(|asked| asked != scope) {
        return Err(Refusal::UnsupportedScope);
    }
    let lifetime = TokenRotation::access_lifetime();
    Ok(cx.support_token(credential, scope, lifetime, lifetime.as_secs().into()))
}
