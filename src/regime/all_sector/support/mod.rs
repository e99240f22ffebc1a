//! The 전송지원 APIs that the relay serves (pp. 48-56, 94-95). The fields are described in
//! `docs/recipients/all-sector-support.md`.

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

/// Issues a support token to the platform or a recipient. A data credential is refused. There is no
/// refresh token (p. 125).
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
