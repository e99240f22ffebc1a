//! A cache for the client-credentials token (RFC 6749, section 4.4) that the relay sends to the
//! portal or a CA.

use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use jiff::Timestamp;
use serde_json::Value;
use tokio::sync::Mutex;

use crate::ids::Secret;

/// For a token that comes without a lifetime.
const ASSUMED_LIFETIME: Duration = Duration::from_hours(1);
/// The longest time that a token is cached, even if its issuer gives a longer lifetime (ch. 2.2).
const LONGEST_LIFETIME: Duration = Duration::from_hours(365 * 24);

/// The lock is held while a token is fetched, so that callers share one request.
#[derive(Default)]
pub struct TokenCache(Mutex<Option<(HeaderValue, Timestamp)>>);

pub struct IssuedToken {
    authorization: HeaderValue,
    lifetime: Duration,
}

impl TokenCache {
    /// The value of `Authorization`. A new token is fetched if the cached token equals `refused`,
    /// or has used 90% of its lifetime.
    pub async fn get<E>(
        &self,
        refused: Option<&HeaderValue>,
        fetch: impl Future<Output = Result<IssuedToken, E>>,
    ) -> Result<HeaderValue, E> {
        let mut cached = self.0.lock().await;
        let now = Timestamp::now();
        cached.take_if(|(token, renew_at)| *renew_at <= now || Some(&*token) == refused);
        if let Some((token, _)) = &*cached {
            return Ok(token.clone());
        }
        let IssuedToken { authorization, lifetime } = fetch.await?;
        *cached = Some((authorization.clone(), now + lifetime * 9 / 10));
        Ok(authorization)
    }
}

impl IssuedToken {
    /// The body of the request for a token.
    pub fn form(client_id: &str, client_secret: &Secret, scope: &str) -> Bytes {
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("grant_type", "client_credentials")
            .append_pair("client_id", client_id)
            .append_pair("client_secret", client_secret.expose())
            .append_pair("scope", scope)
            .finish();
        form.into()
    }

    /// Reads the reply to a token request. Some issuers quote `expires_in` and some do not.
    pub fn read(reply: &Value) -> Result<Self, &'static str> {
        let token = reply["access_token"].as_str().filter(|token| !token.is_empty());
        let header = token.and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok());
        let mut authorization = header.ok_or("the reply has no usable access_token")?;
        authorization.set_sensitive(true);
        let seconds = &reply["expires_in"];
        let lifetime = match seconds.as_u64().or_else(|| seconds.as_str()?.parse().ok()) {
            Some(seconds) => Duration::from_secs(seconds).min(LONGEST_LIFETIME),
            None => ASSUMED_LIFETIME,
        };
        Ok(Self { authorization, lifetime })
    }
}
