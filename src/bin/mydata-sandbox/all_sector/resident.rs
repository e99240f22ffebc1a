//! The flow that gives a subject's CI to a provider that stores resident numbers (pp. 24, 29).

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;

use super::consent::text;
use super::platform::Asker;
use super::recipient::Recipient;
use crate::manifest::Subject;
use crate::random;
use crate::web::{self, Browser, Visit};

/// 전송요구-001.
pub async fn is_member(recipient: &Recipient<'_>, subject: &Subject) -> Result<bool> {
    let (asker, body) = (Asker::recipient(recipient).await?, json!({ "user_id": subject.ci }));
    let reply = asker.post_to(&recipient.provider.org_code, "/v1/user/verify", &body).await?;
    Ok(text(&reply.json()?, "is_member").with_context(|| reply.excerpt())? == "true")
}

/// Calls 전송요구-008, enters the resident number in the relay's window, then calls 전송요구-009.
pub async fn link(recipient: &Recipient<'_>, subject: &Subject) -> Result<()> {
    let state = random::hex(16)?;
    let asked =
        [("ci", &*subject.ci), ("redirect_uri", &recipient.entry.redirect_uri), ("state", &state)];
    let url = recipient.relay.join("/v1/user/resident-window")?;
    let reply = recipient.with_credential(url, &asked).await?;
    let window = text(&reply.json()?, "window_url").with_context(|| reply.excerpt())?;

    let mut browser = Browser::new(&recipient.manifest.tls_ca.cert)?;
    let Visit::Page(form) = browser.open(window.parse()?).await? else {
        bail!("the relay did not show the resident number window");
    };
    let (front, back) =
        subject.resident_number.split_at_checked(6).context("the resident number is too short")?;
    let typed = [("agreed", "true"), ("front", front), ("back", back), ("action", "agree")];
    let Visit::Outside(callback) = browser.submit(&form, &typed).await? else {
        bail!("the resident number window did not redirect to the recipient");
    };
    let told = web::parameters(callback.query().unwrap_or_default());
    ensure!(told.get("state") == Some(&state), "the relay returned a different `state`");
    let code =
        told.get("code").with_context(|| format!("the callback has no `code`: {callback}"))?;

    let url = recipient.relay.join("/v1/user/resident-result")?;
    let reply = recipient.with_credential(url, &[("code", code)]).await?;
    ensure!(
        reply.json()?["result"] == "01",
        "the resident number was not converted to a CI: {}",
        reply.excerpt()
    );
    Ok(())
}
