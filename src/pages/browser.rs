//! The cookie that binds a login to the browser that started it.
//!
//! The recipient and the provider both see a login's id, so the id alone must not give access.

use std::time::Duration;

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderValue, StatusCode};
use url::Url;

use crate::call::{self, Call, Response};
use crate::keys::store_keys::{Fingerprint, StoreKeys};
use crate::refusal::Refusal;
use crate::{bounds, random};

/// With the `__Host-` prefix, browsers do not let any other host set the cookie.
const PREFIX: &str = "__Host-browser=";

/// Marks the second request of a [`Browser::detour`].
const DETOUR: &str = "again";
const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub struct Browser {
    cookie: String,
    /// The request had no cookie, so the browser may never get this one.
    is_new: bool,
}

impl Browser {
    /// The browser's cookie, or a new cookie. Simultaneous logins at several providers share the
    /// cookie.
    pub fn of(call: &Call) -> Self {
        let headers =
            call.head.headers.get_all(COOKIE).iter().filter_map(|value| value.to_str().ok());
        let mut cookies = headers
            .flat_map(|header| header.split(';'))
            .filter_map(|c| c.trim().strip_prefix(PREFIX));
        let is_ours = |value: &&str| {
            value.len() == 43
                && value.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
        };
        match cookies.find(is_ours) {
            Some(cookie) => Self { cookie: cookie.to_owned(), is_new: false },
            None => Self { cookie: random::text(), is_new: true },
        }
    }

    /// For a browser without a cookie: a reply that sets the cookie, and leads to the same `page`.
    ///
    /// A login that was bound to a new cookie would be lost with the reply that carries the cookie.
    /// A client that does not ask for HTML is no browser, and may expect no extra redirect.
    pub fn detour(&self, call: &Call, page: impl FnOnce() -> Url) -> Option<Response> {
        let accepted = call.optional_header("accept").ok().flatten().unwrap_or_default();
        let is_second = call.parameters().is_ok_and(|fields| fields.get(DETOUR).is_some());
        if !self.is_new || is_second || !accepted.contains("text/html") {
            return None;
        }
        let mut url = page();
        url.query_pairs_mut().append_pair(DETOUR, "1");
        Some(self.set_on(call::redirect(StatusCode::SEE_OTHER, &url)))
    }

    pub fn fingerprint(&self, store_keys: &StoreKeys) -> Fingerprint {
        store_keys.fingerprint("browser", [&*self.cookie])
    }

    pub fn set_on(&self, mut response: Response) -> Response {
        let seconds = bounds::LOGIN_LIFETIME.as_secs();
        // `SameSite=Lax`, because the browser returns from the provider's site.
        let cookie = format!(
            "{PREFIX}{}; Max-Age={seconds}; Path=/; Secure; HttpOnly; SameSite=Lax",
            self.cookie
        );
        response
            .headers_mut()
            .extend(HeaderValue::try_from(cookie).ok().map(|cookie| (SET_COOKIE, cookie)));
        response
    }
}

/// The pause of a repeated request between two looks at its login. Fails if the browser has left.
pub async fn pause(call: &Call) -> Result<(), Refusal> {
    let pausing = async {
        tokio::time::sleep(POLL_INTERVAL).await;
        Ok(())
    };
    call.hang_up.cancels(std::pin::pin!(pausing)).await
}
