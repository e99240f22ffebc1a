//! The calls that a provider makes over the provider link: list its recipients' credentials
//! (p. 120), and refuse or suspend a consent (p. 90). The contract is in
//! `docs/recipients/all-sector.md`.

use http::Method;
use serde_json::{Value, json};

use super::headers;
use crate::refusal::Refusal;
use crate::regime::stop;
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
            stop::PATH => Some(Self::Stop),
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
            Self::Stop => stop::answer(caller, cx).await,
        }
    }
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
