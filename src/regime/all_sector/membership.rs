//! 전송요구-001: whether a provider has a subject with this CI (p. 24). It takes a support token (p. 123).

use super::headers;
use super::wire::Wire;
use crate::ids::{Ci, KnownAs};
use crate::refusal::Refusal;
use crate::registry::{Caller, Identifier};
use crate::relay::{Reply, Visit};

pub async fn answer<'a>(caller: Caller<'a>, visit: &mut Visit<'a>) -> Result<Reply, Refusal> {
    let (call, setup, vault) = (visit.call, visit.setup, &visit.relay.vault);
    let (wire, addressed) = (Wire::of(setup), headers::provider(visit));
    let scope = wire.name("support_scope");
    let claims = setup.issuer.verify_support(call.bearer()?, scope, caller, vault, call.now)?;
    let service = caller.service_of_token(&claims.client_id)?;
    (visit.record.token_id, visit.record.client_id) = (Some(claims.jti), Some(claims.client_id));

    let (provider, registered) = addressed?;
    // Who is whose customer is personal data too, so it is only for those who may go on to ask.
    let held = visit.registry.services_of(caller.org_code()).iter();
    let mut held = held.filter_map(|id| caller.service(id).ok());
    if !held.any(|credential| credential.provider == Some(provider.org_code)) {
        return Err(Refusal::OutOfCredential);
    }
    super::terms::check_recipient(caller.institution().class, &provider.industry, false)?;
    if registered.identifier == Identifier::Own {
        return Err(Refusal::ApiNotServed);
    }
    let ci: Ci = super::fields(call)?.parse(wire.name("member_ci"))?;
    visit.record.subject = Some(vault.subject(&ci));
    visit.spend(service, provider)?;
    provider.is_open(call.now)?;

    let tran_id = visit.record.tran_id.unwrap_or_else(|| setup.new_tran_id());
    let told = visit.ask_provider(provider.membership(KnownAs::Ci(&ci), tran_id)).await?;
    let member = (wire.name("is_member").to_owned(), told.is_member.to_string().into());
    Ok(Reply::success(visit.codes(), [member]))
}
