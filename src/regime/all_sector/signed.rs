//! 전송요구-002 and 003: tokens for a consent signed with a joint or a simple certificate.

use serde_json::Map;

use super::client;
use super::refused;
use super::wire::{Api, Wire};
use super::{terms, tokens};
use crate::bounds;
use crate::consent::Parties;
use crate::identity::{IdToken, JointSignatures, SimpleSignature};
use crate::ids::{Ci, OrgCode, OwnId};
use crate::refusal::Refusal;
use crate::regime::document;
use crate::regime::oauth::Client;
use crate::registry::{Caller, Identifier};
use crate::relay::{CallContext, Reply, Signature, SignedRequest};
use crate::time::korea;

const TX_ID_BYTES: usize = 74;
/// The finance regime's limits are 7,000 and 10,000. These limits add room for an ID token.
const CONSENT_BYTES: usize = 10_000;
const SIGNATURE_BYTES: usize = 20_000;
const NONCE_BYTES: usize = 100;
const CERT_TX_ID_BYTES: usize = 40;

pub async fn issue<'a>(
    api: Api,
    caller: Caller<'a>,
    cx: &mut CallContext<'a>,
) -> Result<Reply, Refusal> {
    let client = client::authenticate(caller, cx)?;
    let Client { service: credential, provider, ref fields, .. } = client;
    let wire = Wire::of(cx.setup);
    let (setup, now) = (cx.setup, cx.call.now);
    let (from, to) = (provider.org_code, caller.org_code());
    let (ca, ci): (OrgCode, Ci) =
        (fields.parse(wire.name("ca_code"))?, fields.parse(wire.name("ci"))?);
    let (tx_id, signature) = (tx_id(&client, wire)?, signature(api, &client, wire)?);
    let (subject, client_id) = (cx.relay.store_keys.subject(&ci), credential.client_id.clone());
    let parties = Parties { ci, subject, provider: from, recipient: to, client_id };
    cx.record.note_parties(&parties);

    let id_token = id_token(&client, wire)?;
    let read_terms = |text: &str| {
        let (provider_name, recipient_name) = (wire.name("provider"), wire.name("recipient"));
        let document = document::read_signed(text, (provider_name, from), (recipient_name, to))?;
        // The signed document must name the subject's account at the provider (p. 32).
        if document[wire.name("id_token")].as_str() != id_token {
            return Err(Refusal::IdToken("of the request is not that of the signed consent"));
        }
        let terms = terms::parse(&document, wire, &provider.industry, korea::date(now))?;
        let class = caller.institution().class;
        terms::check_recipient(class, &provider.industry, terms.schedule.is_some())?;
        let rotation = client::rotation(&client, &terms, setup, now)?;
        Ok((terms, Some(rotation)))
    };
    let body = Map::from_iter([(wire.name("tx_id").into(), tx_id.as_str().into())]);
    let service_cd = credential.service_cd.clone();
    let granting = async {
        let own_id = match id_token {
            Some(text) => Some(own_id(text, &client, &parties, cx).await?),
            None => None,
        };
        let (parties, service_cd) = (parties.clone(), service_cd.clone());
        let request = SignedRequest { parties, provider, service_cd, own_id, ca, tx_id, signature };
        cx.grant_signed(request, read_terms).await
    };
    match Box::pin(granting).await {
        Ok((consent, _)) => tokens::reply(&consent, body, cx),
        Err(refusal) => {
            refused::keep(parties, service_cd, &refusal, cx).await?;
            Err(refusal)
        }
    }
}

/// The relay sends `tx_id` to the CA as UCPID's `cpRequestNumber` (p. 114).
fn tx_id(client: &Client, wire: &Wire) -> Result<String, Refusal> {
    let tx_id = client.fields.require_within(wire.name("tx_id"), TX_ID_BYTES)?;
    if tx_id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
        Ok(tx_id.to_owned())
    } else {
        Err(Refusal::bad_field(wire.name("tx_id"), "is not letters, digits, - and _"))
    }
}

fn signature(api: Api, client: &Client, wire: &Wire) -> Result<Signature, Refusal> {
    let field = |ours, most_bytes| {
        client.fields.require_within(wire.name(ours), most_bytes).map(str::to_owned)
    };
    let signature = field("signed_consent", SIGNATURE_BYTES)?;
    Ok(if api == Api::JointToken {
        Signature::Joint(JointSignatures {
            consent: signature,
            consent_nonce: field("consent_nonce", NONCE_BYTES)?,
            identity_request: field("signed_person_info_req", SIGNATURE_BYTES)?,
            identity_nonce: field("ucpid_nonce", NONCE_BYTES)?,
        })
    } else {
        Signature::Simple(SimpleSignature {
            ca_tx_id: field("cert_tx_id", CERT_TX_ID_BYTES)?,
            signature,
            document: field("consent", CONSENT_BYTES)?,
        })
    })
}

/// An ID token is required, optional or forbidden, depending on how the provider identifies its
/// subjects (p. 24).
fn id_token<'a>(client: &'a Client, wire: &Wire) -> Result<Option<&'a str>, Refusal> {
    let name = wire.name("id_token");
    match (client.registered.identifier, client.fields.get(name)) {
        (Identifier::Own, _) | (Identifier::SomeCi, Some(_)) => {
            client.fields.require_within(wire.name("id_token"), bounds::ID_TOKEN_BYTES).map(Some)
        }
        (_, None) => Ok(None),
        (_, Some(_)) => Err(Refusal::bad_field(name, "is not issued by this provider")),
    }
}

async fn own_id(
    text: &str,
    client: &Client<'_>,
    parties: &Parties,
    cx: &mut CallContext<'_>,
) -> Result<OwnId, Refusal> {
    let (token, config) = (IdToken::read(text)?, cx.setup.config.id_tokens);
    let tran_id = cx.record.tran_id.unwrap_or_else(|| cx.setup.new_tran_id());
    let key = cx.ask_provider(client.provider.signing_key(&token.kid, config, tran_id)).await?;
    token.verify(&key, parties, config.ci_hash, cx.call.now)
}
