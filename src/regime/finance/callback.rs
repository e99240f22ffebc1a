//! The callback URL that returns the outcome of 개별인증-001 to the recipient (ch. 5.1.1).

use url::Url;

use super::errors;
use crate::consent::{Code, Login};
use crate::refusal::Refusal;
use crate::regime::oauth;

/// The URL that the subject is redirected to, with the authorization code or an error.
pub fn of_login(login: &Login, outcome: Result<&Code, &Refusal>) -> Result<Url, Refusal> {
    let registered = login.redirect_uri.parse().map_err(|_| Refusal::UnregisteredRedirect)?;
    Ok(with_outcome(registered, outcome, Some(&login.state), Some(login.tran_id.as_str())))
}

pub(super) fn with_outcome(
    mut url: Url,
    outcome: Result<&Code, &Refusal>,
    state: Option<&str>,
    tran_id: Option<&str>,
) -> Url {
    let mut query = url.query_pairs_mut();
    match outcome {
        Ok(code) => query.append_pair("code", &code.expose()),
        Err(refusal) => query
            .append_pair("error", errors::oauth_error(refusal))
            .append_pair("error_description", &oauth::description(refusal)),
    };
    query.extend_pairs(state.map(|state| ("state", state)));
    query.extend_pairs(tran_id.map(|id| ("api_tran_id", id)));
    drop(query);
    url
}

/// Appends a parameter to an app scheme. A URL parser is not used, because it would convert the
/// scheme to lower case.
pub(super) fn app_link(scheme: &str, name: &str, value: &str) -> String {
    let separator = if scheme.contains('?') { '&' } else { '?' };
    format!("{scheme}{separator}{name}={value}")
}
