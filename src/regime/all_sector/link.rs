//! The calls that a provider makes over the provider link: list its recipients' credentials
//! (p. 120), and refuse or suspend a consent (p. 90). The contract is in
//! `docs/recipients/all-sector.md`.

use clap::ValueEnum;
use http::Method;
use serde_json::{Value, json};

use super::headers;
use crate::call::fields::Fields;
use crate::consent::{Change, Ground};
use crate::files::charset;
use crate::ids::ConsentId;
use crate::refusal::Refusal;
use crate::registry::{Caller, Service};
use crate::relay::{CallContext, Reply};

#[derive(Clone, Copy)]
pub enum Api {
    Credentials,
    Stop,
}

impl Api {
    pub fn at(path: &str) -> Option<Self> {
        match path {
            "/link/v1/credentials" => Some(Self::Credentials),
            "/link/v1/stop" => Some(Self::Stop),
            _ => None,
        }
    }

    pub async fn answer(
        self,
        caller: Caller<'_>,
        cx: &mut CallContext<'_>,
    ) -> Result<Reply, Refusal> {
        headers::to_relay(cx)?;
        cx.provider(caller.org_code())?;
        match self {
            Self::Credentials => credentials(caller, cx),
            Self::Stop => stop(caller, cx).await,
        }
    }
}

/// The refusal or suspension that the provider's error reply to a data call reports.
pub fn stop_in(reply: &[u8]) -> Option<Change> {
    let reply = &charset::unmarked(reply);
    let change = change(&Fields::from_json(reply).ok()?).ok()?;
    (!matches!(change, Change::Resume)).then_some(change)
}

/// The relay stores only the hash of a secret. The hash is enough for a provider to verify the
/// secret.
fn credentials(caller: Caller, cx: &CallContext) -> Result<Reply, Refusal> {
    cx.call.expect(&Method::GET)?;
    let registry = cx.registry;
    let mut all = registry.credentials_for(caller.org_code());
    all.retain(|credential| registry.service_not_blocked(credential).is_ok());
    let entry = |credential: &Service| {
        json!({
            "recipient": credential.org_code,
            "service_cd": credential.service_cd.as_deref().unwrap_or_default(),
            "service_name": credential.name,
            "client_id": credential.client_id,
            "client_secret_sha256": hex::encode(credential.secret.0),
            "redirect_uris": credential.redirect_uris,
            "app_schemes": credential.app_schemes,
        })
    };
    let list: Value = all.into_iter().map(entry).collect();
    Ok(Reply::success(cx.codes(), [("credentials".to_owned(), list)]))
}

async fn stop(caller: Caller<'_>, cx: &mut CallContext<'_>) -> Result<Reply, Refusal> {
    cx.call.expect(&Method::POST)?;
    let fields = super::fields(cx.call)?;
    let (id, change): (ConsentId, _) = (fields.parse("consent_id")?, change(&fields)?);
    let store = &cx.relay.store;
    let consent = store.consent(id).await?.filter(|it| it.parties.provider == caller.org_code());
    let consent = consent.ok_or(Refusal::NoSuchConsent)?;
    cx.record.note_consent(&consent);
    // The change applies to the latest consent. A replacing consent inherits a suspension, and the
    // provider may never have seen the new id.
    let changed = store.change_latest_consent(&consent.parties, change, cx.origin()).await?;
    cx.record.note_consent(&changed);
    Ok(Reply::success(cx.codes(), []))
}

fn change(fields: &Fields) -> Result<Change, Refusal> {
    let ground = || {
        Ground::from_str(fields.require("ground")?, false)
            .map_err(|_| Refusal::bad_field("ground", "is not an item from 1 to 11, or its name"))
    };
    match fields.require("action")? {
        "refuse" => ground().map(Change::Refuse),
        "suspend" => ground().map(Change::Suspend),
        "resume" => Ok(Change::Resume),
        _ => Err(Refusal::bad_field("action", "is not refuse, suspend or resume")),
    }
}
