//! The cookie that binds a login to the browser that started it.
//!
//! The recipient and the provider both see a login's id, so the id alone must not give access.

use http::HeaderValue;
use http::header::{COOKIE, SET_COOKIE};

use crate::call::{Call, Response};
use crate::keys::store_keys::{Fingerprint, StoreKeys};
use crate::{bounds, random};

/// With the `__Host-` prefix, browsers do not let any other host set the cookie.
const PREFIX: &str = "__Host-browser=";

pub struct Browser(String);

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
        Self(cookies.find(is_ours).map_or_else(random::text, str::to_owned))
    }

    pub fn fingerprint(&self, store_keys: &StoreKeys) -> Fingerprint {
        store_keys.fingerprint("browser", [&*self.0])
    }

    pub fn set_on(&self, mut response: Response) -> Response {
        let seconds = bounds::LOGIN_LIFETIME.as_secs();
        // `SameSite=Lax`, because the browser returns from the provider's site.
        let cookie = format!(
            "{PREFIX}{}; Max-Age={seconds}; Path=/; Secure; HttpOnly; SameSite=Lax",
            self.0
        );
        response
            .headers_mut()
            .extend(HeaderValue::try_from(cookie).ok().map(|cookie| (SET_COOKIE, cookie)));
        response
    }
}
