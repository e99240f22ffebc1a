//! 통합인증-002: tokens for a consent that the subject has signed.

use jiff::ToSpan;
use jiff::civil::Date;
use serde_json::{Map, Value, json};

use super::tokens;
use super::{errors, terms};
use crate::call;
use crate::call::fields::Fields;
use crate::catalogue::Industry;
use crate::consent::{Parties, Terms};
use crate::identity::{JointSignatures, SimpleSignature};
use crate::ids::{Ci, OrgCode};
use crate::refusal::Refusal;
use crate::regime::document;
use crate::regime::oauth::{self, Client};
use crate::relay::{CallContext, Reply, Signature, SignedRequest};
use crate::time::korea;

const TX_ID: &str = "tx_id";
const TX_ID_BYTES: usize = 74;
/// Used in `tx_id` in place of the relay's code, when the recipient does not know of a relay.
const NO_RELAY: &str = "0000000000";
const SIGNATURE_BYTES: usize = 10_000;
const CONSENT_BYTES: usize = 7000;
const CONSENT_NONCE_BYTES: usize = 30;
/// The standard's limit for this field is not public.
const UCPID_NONCE_BYTES: usize = 100;
const CERT_TX_ID_BYTES: usize = 40;
/// How long a consent to the list of assets (1차) may last.
const LIST_ONLY_DAYS: i8 = 7;

pub async fn issue(
    client: &Client<'_>,
    is_v2: bool,
    cx: &mut CallContext<'_>,
) -> Result<Map<String, Value>, Refusal> {
    let Client { caller, service, provider, fields, .. } = client;
    let (from, to) = (provider.org_code, caller.org_code());
    let (ca, ci): (OrgCode, Ci) = (fields.parse("ca_code")?, fields.parse("username")?);
    let tx_id = fields.require(TX_ID)?.to_owned();
    check_tx_id(&tx_id, [to, from, cx.setup.config.org_code, ca])?;
    let is_list_only = match fields.require("request_type")? {
        "0" if is_v2 => return Err(Refusal::bad_field("request_type", "must be 1 in v2")),
        "0" => true,
        "1" => false,
        _ => return Err(Refusal::bad_field("request_type", "is not 0 or 1")),
    };
    let (subject, client_id) = (cx.relay.store_keys.subject(&ci), service.client_id.clone());
    let request = SignedRequest {
        parties: Parties { ci, subject, provider: from, recipient: to, client_id },
        provider,
        service_cd: None,
        own_id: None,
        ca,
        tx_id: tx_id.clone(),
        signature: signature(fields)?,
    };

    let today = korea::date(cx.call.now);
    let read_terms = |text: &str| {
        let document = document::read_signed(text, ("snd_org_code", from), ("rcv_org_code", to))?;
        let terms = terms::parse(&document, &provider.industry, today)?;
        if is_list_only {
            check_list_only(&terms, &provider.industry, today)?;
        }
        Ok((terms, None))
    };
    let (consent, tokens) = cx.grant_signed(request, read_terms).await?;
    let mut body = Map::from_iter([(TX_ID.into(), tx_id.into())]);
    body.extend(tokens::first_tokens(&consent, tokens, cx));
    Ok(body)
}

/// The OAuth error, with the request's `tx_id`. The description is the code of the failed check.
pub fn refuse(refusal: &Refusal, cx: &CallContext) -> Reply {
    let error = errors::oauth_error(refusal);
    let description = oauth::coded_description(refusal, cx);
    let mut body = json!({ "error": error, "error_description": description });
    let mut fields = form_urlencoded::parse(cx.call.body.as_deref().unwrap_or_default());
    if let Some((_, tx_id)) = fields.find(|(name, value)| name == TX_ID && is_plain(value)) {
        body[TX_ID] = tx_id.into();
    }
    Reply {
        response: call::json(oauth::status(refusal, error), body),
        code: errors::rsp_code(error),
    }
}

fn signature(fields: &Fields) -> Result<Signature, Refusal> {
    let within = |name, most| fields.require_within(name, most).map(str::to_owned);
    // Some recipients count the length of Korean text in bytes, and others in characters.
    let measured = |name, most| {
        let (value, length_name) = (within(name, most)?, format!("{name}_len"));
        if [value.len(), value.chars().count()].contains(&fields.parse(&length_name)?) {
            Ok(value)
        } else {
            Err(Refusal::bad_field(&length_name, format!("is not the length of {name}")))
        }
    };
    let signature = measured("password", SIGNATURE_BYTES)?;
    match (fields.require("auth_type")?, fields.require("consent_type")?) {
        ("0", "0") => Ok(Signature::Joint(JointSignatures {
            consent: signature,
            consent_nonce: within("consent_nonce", CONSENT_NONCE_BYTES)?,
            identity_request: measured("signed_person_info_req", SIGNATURE_BYTES)?,
            identity_nonce: within("ucpid_nonce", UCPID_NONCE_BYTES)?,
        })),
        ("1", "1") => Ok(Signature::Simple(SimpleSignature {
            ca_tx_id: within("cert_tx_id", CERT_TX_ID_BYTES)?,
            signature,
            document: measured("consent", CONSENT_BYTES)?,
        })),
        _ => Err(Refusal::bad_field("auth_type", "and consent_type are not both 0 or both 1")),
    }
}

/// The CA keeps `tx_id` as its record of who asked, so `tx_id` must name the true parties.
fn check_tx_id(tx_id: &str, codes: [OrgCode; 4]) -> Result<(), Refusal> {
    let [recipient, provider, relay, ca] = codes;
    let after =
        |relay: &str| tx_id.strip_prefix(&format!("MD_{recipient}_{provider}_{relay}_{ca}_"));
    let rest = after(relay.as_str()).or_else(|| after(NO_RELAY));
    let is_right = rest.and_then(|rest| rest.split_once('_')).is_some_and(|(time, serial)| {
        korea::parse_time(time.as_bytes()).is_some() && serial.len() == 12 && is_plain(serial)
    });
    if is_right {
        return Ok(());
    }
    // `ca_code` is not repeated in the refusal, because it is still unchecked input.
    let form =
        format!("is not MD_{recipient}_{provider}_{relay}_<ca_code>_YYYYMMDDhhmmss_ and 12 digits");
    Err(Refusal::bad_field(TX_ID, form))
}

fn is_plain(text: &str) -> bool {
    (1..=TX_ID_BYTES).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

fn check_list_only(terms: &Terms, industry: &Industry, today: Date) -> Result<(), Refusal> {
    let is_list = |scope| industry.scope(scope).is_some_and(|scope| scope.always);
    if !terms.targets.iter().all(|target| is_list(&target.scope)) {
        return Err(Refusal::bad_field(
            "target_info",
            "is more than the list, with request_type 0",
        ));
    }
    for (name, date) in [("end_date", terms.end_date), ("period", terms.keep_until)] {
        if date > today.saturating_add(LIST_ONLY_DAYS.days()) {
            return Err(Refusal::bad_field(name, "is over 7 days away, with request_type 0"));
        }
    }
    Ok(())
}
