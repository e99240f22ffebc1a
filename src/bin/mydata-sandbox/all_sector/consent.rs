//! The whole consent flow: the subject is identified and signs, and the recipient posts the signed
//! consent.

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_URL_SAFE, BASE64_URL_SAFE_NO_PAD, Engine};
use jiff::ToSpan;
use openssl::sha::sha256;
use serde_json::{Value, json};
use url::Url;

use super::recipient::Recipient;
use super::{cast, resident};
use crate::cast::Identifier;
use crate::finance::consent::Choices;
use crate::manifest::Subject;
use crate::signing::{self, Signer};
use crate::web::{self, Call};
use crate::{data, random};

type Form = Vec<(&'static str, String)>;

/// Returns the token reply.
pub async fn grant(
    recipient: &Recipient<'_>,
    subject: &Subject,
    choices: &Choices,
    is_simple: bool,
) -> Result<Value> {
    ensure!(
        choices.assets.is_none(),
        "an all-sector consent chooses APIs, not assets; remove --assets"
    );
    let tx_id = random::tx_id()?;
    let mut form = vec![
        ("grant_type", "password".to_owned()),
        ("tx_id", tx_id.clone()),
        ("username", subject.ci.clone()),
    ];
    let mut document = document(recipient, choices)?;
    match recipient.provider.identifier {
        Identifier::ResidentNumber if !resident::is_member(recipient, subject).await? => {
            resident::link(recipient, subject).await?;
        }
        Identifier::Ci | Identifier::ResidentNumber => {}
        Identifier::Own => {
            let id_token = id_token(recipient, subject).await?;
            document["id_token"] = id_token.as_str().into();
            form.push(("id_token", id_token));
        }
    }
    form.extend(if is_simple {
        sign_simply(recipient, subject, document.to_string(), &tx_id).await?
    } else {
        sign_jointly(recipient, subject, &document)?
    });
    let form: Vec<_> = form.iter().map(|(name, value)| (*name, value.as_str())).collect();
    let reply = recipient.with_credential(recipient.relay.join("/oauth/2.0/token")?, &form).await?;
    ensure!(reply.status.is_success(), "the relay issued no token: {}", reply.excerpt());
    reply.json()
}

/// Builds the consent document (전송요구서), valid for one year.
fn document(recipient: &Recipient, choices: &Choices) -> Result<Value> {
    let end = data::now_in_korea().date().checked_add(1.year())?.strftime("%Y%m%d").to_string();
    let industry = &recipient.provider.industry;
    let scopes = cast::scopes(industry, !choices.no_sensitive);
    let mut document = json!({
        "purpose": "전송요구를 통한 이용내역 통합조회",
        "snd_org_code": recipient.provider.org_code,
        "rcv_org_code": recipient.entry.caller.org_code,
        "target_info": scopes.iter().map(|scope| json!({ "scope": scope })).collect::<Value>(),
        "is_scheduled": choices.scheduled.to_string(),
        "end_date": end,
        "period": end,
    });
    if choices.scheduled {
        document["cycle"] = "1/w".into();
    }
    if industry == "health" {
        document["is_consent_sensitive"] = (!choices.no_sensitive).to_string().into();
    }
    Ok(document)
}

/// Gets an ID token from the provider (전송요구-004 and 005).
async fn id_token(recipient: &Recipient<'_>, subject: &Subject) -> Result<String> {
    let (nonce, state) = (random::hex(16)?, random::hex(16)?);
    let hci = hex::encode(sha256(format!("{nonce}{}", subject.ci).as_bytes()));
    let asked = [
        ("response_type", "code"),
        ("client_id", &recipient.credential.client_id),
        ("redirect_uri", &recipient.entry.redirect_uri),
        ("state", &state),
        ("nonce", &nonce),
        ("hci", &hci),
    ];
    let authorize: Url = recipient.provider.login_url.parse()?;
    let url = Url::parse_with_params(authorize.as_str(), asked)?;
    let page = recipient.client.send(Call::get(url)).await?;
    ensure!(page.status.is_success(), "the provider showed no login page: {}", page.excerpt());

    let typed = [("login", subject.login.as_str()), ("password", &subject.password)];
    let login = Call::form(authorize.join("/login")?, &[&asked[..], &typed].concat());
    let reply = recipient.client.send(login).await?;
    let back = reply
        .header("location")
        .with_context(|| format!("the login failed: {}", reply.excerpt()))?;
    let mut back = web::parameters(Url::parse(back)?.query().unwrap_or_default());
    ensure!(back.get("state") == Some(&state), "the provider returned a different `state`");
    let code = back.remove("code").context("the provider's redirect has no `code`")?;

    let fields = [("grant_type", "authorization_code"), ("code", &code), asked[2]];
    let reply = recipient.with_credential(authorize.join("token")?, &fields).await?;
    text(&reply.json()?, "id_token").with_context(|| reply.excerpt())
}

/// The fields of 전송요구-002. The nonces keep their base64 padding (p. 113).
fn sign_jointly(recipient: &Recipient, subject: &Subject, document: &Value) -> Result<Form> {
    let nonce = || anyhow::Ok(hex::decode(random::hex(16)?)?);
    let (consent_nonce, ucpid_nonce) = (BASE64_URL_SAFE.encode(nonce()?), nonce()?);
    let content = json!({ "consent": document, "consentNonce": consent_nonce }).to_string();
    let signer = Signer::read(&subject.sign_cert, &subject.sign_key)?;
    let sign = |content: &[u8]| signer.sign(content).map(|cms| BASE64_URL_SAFE_NO_PAD.encode(cms));
    Ok(vec![
        ("auth_type", "0".into()),
        ("ca_code", recipient.manifest.joint_ca.org_code.clone()),
        ("password", sign(content.as_bytes())?),
        ("signed_person_info_req", sign(&signing::identity_request(&ucpid_nonce))?),
        ("consent_nonce", consent_nonce),
        ("ucpid_nonce", BASE64_URL_SAFE.encode(ucpid_nonce)),
    ])
}

/// The fields of 전송요구-003, after 간편인증-002 and 003.
async fn sign_simply(
    recipient: &Recipient<'_>,
    subject: &Subject,
    document: String,
    tx_id: &str,
) -> Result<Form> {
    let ca = recipient.manifest.simple_cas.first().context("the sandbox has no simple CA")?;
    let url = |path| anyhow::Ok(Url::parse(&ca.url)?.join(path)?);
    let credential = [
        ("grant_type", "client_credentials"),
        ("client_id", &ca.client_id),
        ("client_secret", &ca.client_secret),
        ("scope", "ca"),
    ];
    let reply = recipient.send(Call::form(url("/oauth/2.0/token")?, &credential), &ca.org_code);
    let bearer = format!("Bearer {}", text(&reply.await?.json()?, "access_token")?);
    let ask = async |path, body: Value| {
        let call = Call::json(url(path)?, &body).header("authorization", &bearer);
        recipient.send(call, &ca.org_code).await?.json()
    };

    let list = json!([{ "consent": hex::encode(sha256(document.as_bytes())), "tx_id": tx_id }]);
    let body = json!({ "sign_tx_id": tx_id, "user_ci": subject.ci, "consent_list": list });
    let signing = ask("/v1/ca/sign_request", body).await?;
    recipient.client.send(Call::form(text(&signing, "sign_web_url")?.parse()?, &[])).await?;
    let cert_tx_id = text(&signing, "cert_tx_id")?;
    let body = json!({ "sign_tx_id": tx_id, "cert_tx_id": cert_tx_id });
    let result = ask("/v1/ca/sign_result", body).await?;
    Ok(vec![
        ("auth_type", "1".into()),
        ("ca_code", ca.org_code.clone()),
        ("password", text(&result["signed_consent_list"][0], "signed_consent")?),
        ("cert_tx_id", cert_tx_id),
        ("consent", document),
    ])
}

pub fn text(object: &Value, name: &str) -> Result<String> {
    object[name].as_str().map(Into::into).with_context(|| format!("the reply has no {name}"))
}
