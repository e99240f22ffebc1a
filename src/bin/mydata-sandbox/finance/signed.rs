//! 통합인증 with a joint certificate: the subject signs, and the recipient posts the signatures.

use anyhow::Result;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jiff::ToSpan;
use serde_json::json;

use super::recipient::Recipient;
use crate::manifest::{Manifest, Subject};
use crate::signing::{self, Signer};
use crate::{data, random};

/// The fields of 통합인증-002 for a 7-day consent to the asset list (1차). The caller adds the
/// client credential.
pub fn list_request(
    manifest: &Manifest,
    recipient: &Recipient<'_>,
    subject: &Subject,
) -> Result<Vec<(&'static str, String)>> {
    let (to, from) = (&recipient.entry.caller.org_code, &recipient.provider.org_code);
    let (relay, ca) = (&manifest.relay.org_code, &manifest.joint_ca.org_code);
    let now = data::now_in_korea();
    let end = now.date().checked_add(7.days())?.strftime("%Y%m%d").to_string();
    let consent = json!({
        "snd_org_code": from,
        "rcv_org_code": to,
        "is_scheduled": "false",
        "end_date": end,
        "purpose": "상세정보 전송요구를 위한 가입상품목록 조회",
        "period": end,
        "target_info": [{ "scope": format!("{}.list", recipient.provider.industry) }],
    });
    let (consent_nonce, ucpid_nonce) =
        (hex::decode(random::hex(16)?)?, hex::decode(random::hex(16)?)?);
    let consent_nonce = BASE64_URL_SAFE_NO_PAD.encode(consent_nonce);
    let consent = json!({ "consent": consent, "consentNonce": consent_nonce }).to_string();
    let identity_request = signing::identity_request(&ucpid_nonce);

    let signer = Signer::read(&subject.sign_cert, &subject.sign_key)?;
    let password = BASE64_URL_SAFE_NO_PAD.encode(signer.sign(consent.as_bytes())?);
    let identity_request = BASE64_URL_SAFE_NO_PAD.encode(signer.sign(&identity_request)?);
    let (time, serial) = (now.strftime("%Y%m%d%H%M%S"), fastrand::u32(..));
    Ok(vec![
        ("tx_id", format!("MD_{to}_{from}_{relay}_{ca}_{time}_{serial:012}")),
        ("grant_type", "password".into()),
        ("ca_code", ca.clone()),
        ("username", subject.ci.clone()),
        ("request_type", "0".into()),
        ("password_len", password.len().to_string()),
        ("password", password),
        ("auth_type", "0".into()),
        ("consent_type", "0".into()),
        ("signed_person_info_req_len", identity_request.len().to_string()),
        ("signed_person_info_req", identity_request),
        ("consent_nonce", consent_nonce),
        ("ucpid_nonce", BASE64_URL_SAFE_NO_PAD.encode(ucpid_nonce)),
    ])
}
