//! The all-sector part of `demo`: a consent for each kind of subject identifier, then withdrawal.

use anyhow::{Result, ensure};
use jiff::ToSpan;
use serde_json::{Value, json};

use super::cast::PROVIDERS;
use super::consent::{self, text};
use super::platform::Asker;
use super::recipient::Recipient;
use super::resident;
use crate::data;
use crate::finance::consent::Choices;
use crate::manifest::Manifest;
use crate::web::Reply;

const CHOICES: Choices = Choices { scheduled: true, no_sensitive: false, assets: None };

pub async fn tell(manifest: &Manifest) -> Result<()> {
    let to = |at: usize| Recipient::new(manifest, 0, PROVIDERS[at].institution.org_code);
    let (by_ci, by_id_token, by_number, hospital) = (to(0)?, to(1)?, to(2)?, to(4)?);
    println!("A real relay is serving four telecoms and a hospital. All else is simulated.\n");

    let tokens = grant(&by_ci, "1. By CI        ", "signs with a joint certificate", false).await?;
    show_bills(&by_ci, &tokens).await?;
    let how = "logs in for an ID token, signs with a simple certificate";
    show_bills(&by_id_token, &grant(&by_id_token, "2. By ID token  ", how, true).await?).await?;
    let numbered = grant_by_number(&by_number).await?;
    show_bills(&by_number, &numbered).await?;

    let health = grant(&hospital, "4. Health       ", "agrees to sensitive data", false).await?;
    let (token, page) = (text(&health, "access_token")?, json!({ "limit": 10 }));
    let reply = hospital.ask(&token, "medication-request", &page).await?;
    ensure!(reply.json()?["resourceType"] == "Bundle", "not a FHIR Bundle: {}", reply.excerpt());
    let media_type = reply.header("content-type").unwrap_or_default();
    println!("{:<56}200 {media_type}", "                 FHIR passes through as it is");

    let reply = by_ci.refresh(&text(&tokens, "refresh_token")?).await?;
    ensure!(reply.status.is_success(), "the refresh failed: {}", reply.excerpt());
    let renewed = reply.json()?;
    ensure!(
        renewed["refresh_token"] != tokens["refresh_token"],
        "the refresh token did not rotate"
    );
    println!("5. Refresh       both tokens rotate");
    let reply = by_ci.ask(&text(&tokens, "access_token")?, "member", &page).await?;
    step("                 and the old one is dead", &reply, "40101")?;

    let token = text(&renewed, "access_token")?;
    let reply = by_id_token.ask(&token, "member", &page).await?;
    step("6. Refused       the token, at another provider", &reply, "40101")?;
    let reply = by_ci.revoke(&token, &text(&renewed, "csi")?).await?;
    step("7. Withdrawal    the consent is revoked", &reply, "20001")?;
    let reply = by_ci.ask(&token, "member", &page).await?;
    step("                 and its token says so", &reply, "40107")?;
    ask_as_platform(&by_number, &numbered).await
}

async fn grant_by_number(recipient: &Recipient<'_>) -> Result<Value> {
    let (subject, provider) = (recipient.manifest.subject(0)?, &recipient.provider.name);
    ensure!(!resident::is_member(recipient, subject).await?, "the provider has the CI already");
    println!("3. By number     {provider} knows no member with the CI of {}", subject.name);
    resident::link(recipient, subject).await?;
    ensure!(resident::is_member(recipient, subject).await?, "the CI did not reach the provider");
    println!(
        "                 a resident number is entered on the relay's page, and becomes the CI"
    );
    grant(recipient, "                ", "is now a member, and signs", false).await
}

async fn ask_as_platform(recipient: &Recipient<'_>, tokens: &Value) -> Result<()> {
    let (csi, now) = (text(tokens, "csi")?, data::now_in_korea());
    let [from, until] =
        [now, now.checked_add(1.year())?].map(|it| it.strftime("%Y%m%d%H%M%S").to_string());
    let provision = json!({
        "csi": csi, "third_party_consent_id": "T1", "consent_dtime": from, "end_dtime": until,
        "third_party_name": "예시신용평가", "purpose": "요금 납부이력 평가", "api_codes": "CM04",
    });
    let reply =
        Asker::recipient(recipient).await?.post("/v1/third-party-consent", &provision).await?;
    step("8. Third party   the recipient reports a consent", &reply, "20001")?;

    let (platform, ci) =
        (Asker::platform(recipient.manifest).await?, &recipient.manifest.subject(0)?.ci);
    let reply = platform.post("/v1/consents", &json!({ "ci": ci, "limit": 10 })).await?;
    let count = reply.json()?["consent_list"].as_array().map_or(0, Vec::len);
    step(&format!("9. Platform      lists the subject's {count} consents"), &reply, "20001")?;
    let reply = platform.post("/v1/withdrawal", &json!({ "csi": csi })).await?;
    step("                 withdraws one of them", &reply, "20001")?;
    let reply =
        recipient.ask(&text(tokens, "access_token")?, "member", &json!({ "limit": 1 })).await?;
    step("                 and its token says so", &reply, "40107").map(drop)
}

async fn grant(recipient: &Recipient<'_>, title: &str, how: &str, simple: bool) -> Result<Value> {
    let subject = recipient.manifest.subject(0)?;
    let tokens = consent::grant(recipient, subject, &CHOICES, simple).await?;
    let minutes = tokens["expires_in"].as_u64().unwrap_or_default() / 60;
    ensure!(
        (23 * 60..=24 * 60).contains(&minutes),
        "the token is valid for {minutes} minutes; expected 23 to 24 hours"
    );
    println!("{title} {} {how}", subject.name);
    let (provider, csi) = (&recipient.provider.name, text(&tokens, "csi")?);
    println!("     {provider}: consent {csi}, a token for {}h {}m", minutes / 60, minutes % 60);
    Ok(tokens)
}

async fn show_bills(recipient: &Recipient<'_>, tokens: &Value) -> Result<()> {
    let token = text(tokens, "access_token")?;
    let contracts = recipient.ask(&token, "member", &json!({ "limit": 1 })).await?.json()?;
    let month = data::now_in_korea().date().checked_sub(1.month())?.strftime("%Y-%m").to_string();
    let contract = text(&contracts["ctrt_list"][0], "ctrt_mng_no")?;
    let body = json!({ "ctrt_mng_no": contract, "bgng_ym": month, "end_ym": month });
    let reply = recipient.ask(&token, "mobile-bills", &body).await?;
    let amount = text(&reply.json()?["bill_list"][0], "bill_amt")?;
    step(&format!("                 the bill for {month} is {amount} won"), &reply, "20001")
        .map(drop)
}

/// Prints a step and the relay's reply code, which must be `rsp_code`. Returns the reply's body.
fn step(title: &str, reply: &Reply, rsp_code: &str) -> Result<Value> {
    let (status, body) = (reply.status.as_str(), reply.json()?);
    ensure!(
        rsp_code.starts_with(status) && body["rsp_code"] == rsp_code,
        "{title}: expected {rsp_code}, got {}",
        reply.excerpt()
    );
    println!("{title:<56}{status} {rsp_code}");
    Ok(body)
}
