//! 전송요구-001: whether a provider has a subject with this CI (p. 24). The call needs a support
//! token (p. 123).

use super::headers;
use super::wire::Wire;
use crate::ids::{Ci, KnownAs};
use crate::refusal::Refusal;
use crate::registry::{Caller, Identifier};
use crate::relay::{CallContext, Reply};

pub async fn answer<'a>(caller: Caller<'a>, cx: &mut CallContext<'a>) -> Result<Reply, Refusal> {
    let (call, setup, store_keys) = (cx.call, cx.setup, &cx.relay.store_keys);
    let (wire, addressed) = (Wire::of(setup), headers::provider(cx));
    let scope = wire.name("support_scope");
    let claims =
        setup.issuer.verify_support(call.bearer()?, scope, caller, store_keys, call.now)?;
    let service = caller.service_of_token(&claims.client_id)?;
    (cx.record.token_id, cx.record.client_id) = (Some(claims.jti), Some(claims.client_id));

    let (provider, registered) = addressed?;
    // Membership is personal data too. So only a recipient with a data credential for this provider
    // may ask.
    let held = cx.registry.services_of(caller.org_code()).iter();
    let mut held = held.filter_map(|id| caller.service(id).ok());
    if !held.any(|credential| credential.provider == Some(provider.org_code)) {
        return Err(Refusal::OutOfCredential);
    }
    super::terms::check_recipient(caller.institution().class, &provider.industry, false)?;
    if registered.identifier == Identifier::Own {
        return Err(Refusal::ApiNotServed);
    }
    let ci: Ci = super::fields(call)?.parse(wire.name("member_ci"))?;
    cx.record.subject = Some(store_keys.subject(&ci));
    cx.spend(service, provider)?;
    provider.is_open(call.now)?;

    let tran_id = cx.record.tran_id.unwrap_or_else(|| setup.new_tran_id());
    let told = cx.ask_provider(provider.membership(KnownAs::Ci(&ci), tran_id)).await?;
    let member = (wire.name("is_member").to_owned(), told.is_member.to_string().into());
    Ok(Reply::success(cx.codes(), [member]))
}
