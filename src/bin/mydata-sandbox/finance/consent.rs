//! The whole 개별인증 flow: the recipient requests authorisation, and the subject logs in and
//! agrees.

use anyhow::{Context, Result, bail, ensure};
use url::Url;

use super::recipient::Recipient;
use crate::cast::Flow;
use crate::manifest::{Manifest, Provider, Subject};
use crate::random;
use crate::web::{self, Browser, Form, Reply, Visit};

/// What the subject chooses on the consent page.
#[derive(clap::Args)]
pub struct Choices {
    /// Agrees to scheduled transfers
    #[arg(long)]
    pub scheduled: bool,
    /// Does not agree to the transfer of sensitive fields
    #[arg(long)]
    pub no_sensitive: bool,
    /// Consents to the first N assets only, and leaves out scopes that have no assets
    #[arg(long, value_name = "N")]
    pub assets: Option<usize>,
}

/// Returns the authorisation code.
pub async fn grant(
    manifest: &Manifest,
    recipient: &mut Recipient<'_>,
    subject: &Subject,
    choices: &Choices,
) -> Result<String> {
    let state = random::hex(16)?;
    let reply = recipient.authorize(&subject.ci, &state).await?;
    let mut browser = Browser::new(&manifest.tls_ca.cert)?;
    let login = page(browser.open(first_page(recipient.provider, &reply)?).await?, "login")?;

    let typed = [("login", subject.login.as_str()), ("password", &subject.password)];
    let mut form = page(browser.submit(&login, &typed).await?, "consent")?;
    form.tick("asset", choices.assets.unwrap_or(usize::MAX));
    form.tick("scope", if choices.assets.is_some() { 0 } else { usize::MAX });
    form.tick("opt_in", if choices.no_sensitive { 0 } else { usize::MAX });
    form.choose("is_scheduled", &choices.scheduled.to_string())?;
    let Visit::Outside(callback) = browser.submit(&form, &[("action", "agree")]).await? else {
        bail!("the consent page did not accept the choices");
    };

    let query = callback.query().unwrap_or_default();
    let mut answer = web::parameters(query);
    let code = answer.remove("code").with_context(|| format!("the consent failed: {query}"))?;
    ensure!(
        callback.as_str().starts_with(&format!("{}?", recipient.entry.redirect_uri))
            && answer.get("state") == Some(&state)
            && answer.get("api_tran_id") == recipient.tran_ids.last(),
        "the callback's URL, `state` or `api_tran_id` does not match the request"
    );
    Ok(code)
}

fn first_page(provider: &Provider, reply: &Reply) -> Result<Url> {
    if let Some(location) = reply.header("location") {
        return Ok(location.parse()?);
    }
    ensure!(
        provider.flow == Flow::App && reply.status.is_success(),
        "the authorize call did not start a login: {}",
        reply.excerpt()
    );
    // A phone would open the app scheme. Here a web page simulates the app, and gets the same
    // query.
    let schemes = reply.json()?;
    let scheme = schemes["app_scheme_android"].as_str();
    let scheme: Url = scheme.context("the authorize reply has no app_scheme_android")?.parse()?;
    let mut url: Url = provider.login_url.parse()?;
    url.set_query(scheme.query());
    Ok(url)
}

fn page(visit: Visit, name: &str) -> Result<Form> {
    match visit {
        Visit::Page(form) => Ok(form),
        Visit::Outside(url) => bail!("the flow ended before the {name} page, at {url}"),
    }
}
