//! The 전송지원 APIs that the relay serves (pp. 48-56, 94-95). docs/recipients/all-sector-support.md has the fields.

pub mod consents;
pub mod providers;
pub mod provisions;
mod request;

pub use request::Request;

use super::headers;
use super::wire::Wire;
use crate::call::fields::Fields;
use crate::consent::Lease;
use crate::refusal::Refusal;
use crate::registry::Caller;
use crate::relay::{Reply, Visit};

/// For the platform or a recipient, with a credential that is not one for data. No refresh (p. 125).
pub fn token(caller: Caller, visit: &mut Visit) -> Result<Reply, Refusal> {
    headers::to_relay(visit)?;
    let fields = Fields::from_form(visit.call.form()?)?;
    let credential = caller.proven_service(&fields)?;
    visit.record.client_id = Some(credential.client_id.clone());
    if credential.provider.is_some() {
        return Err(Refusal::OutOfCredential);
    }
    let scope = Wire::of(visit.setup).name("support_scope");
    if fields.get("scope").is_some_and(|asked| asked != scope) {
        return Err(Refusal::UnsupportedScope);
    }
    let lifetime = Lease::access_lifetime();
    Ok(visit.support_token(credential, scope, lifetime, lifetime.as_secs().into()))
}
