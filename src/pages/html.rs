//! What every page shares: rendering, the error page, and the security headers.

use askama::Template;
use http::header::{
    CONTENT_SECURITY_POLICY, REFERRER_POLICY, RETRY_AFTER, STRICT_TRANSPORT_SECURITY,
    X_CONTENT_TYPE_OPTIONS, X_FRAME_OPTIONS,
};
use http::{HeaderValue, StatusCode};

use crate::call::{self, Response};
use crate::refusal::{Refusal, Stage};

const POLICY: &str = "default-src 'none'; style-src 'self'; base-uri 'none'; frame-ancestors 'none'; form-action 'self'";

#[derive(Template)]
#[template(path = "pages/notice.html")]
struct Notice {
    title: &'static str,
    advice: &'static str,
}

pub fn page(status: StatusCode, page: &impl Template) -> Response {
    match page.render() {
        Ok(html) => {
            call::respond(status, HeaderValue::from_static("text/html; charset=utf-8"), html)
        }
        Err(error) => call::text(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
    }
}

/// The error page, for a failure that cannot be redirected to a recipient.
pub fn notice(refusal: &Refusal) -> Response {
    const START_AGAIN: &str = "이용하시던 서비스로 돌아가 처음부터 다시 시작해 주세요.";
    let (status, title, advice) = match (refusal, refusal.reason().0) {
        (Refusal::NoSuchEndpoint, _) => {
            (StatusCode::NOT_FOUND, "페이지를 찾을 수 없습니다", START_AGAIN)
        }
        (Refusal::NoSuchLogin, _) => {
            (StatusCode::FORBIDDEN, "시간이 지났거나 이미 끝난 요청입니다", START_AGAIN)
        }
        (_, Stage::Relay | Stage::Provider | Stage::Limits) => (
            StatusCode::SERVICE_UNAVAILABLE,
            "지금은 처리할 수 없습니다",
            "잠시 후 다시 시도해 주세요.",
        ),
        _ => (
            StatusCode::BAD_REQUEST,
            "올바르지 않은 요청입니다",
            "이전 화면으로 돌아가 다시 선택해 주세요.",
        ),
    };
    let mut response = page(status, &Notice { title, advice });
    response.headers_mut().extend(refusal.retry_after().map(|it| (RETRY_AFTER, it.into())));
    response
}

/// Allows the page's form to redirect to any URL with the same scheme as one of `urls`.
///
/// Browsers apply `form-action` to every redirect after a form. A recipient's callback may redirect
/// again, to the recipient's other hosts or to its app.
pub fn leading_to(mut response: Response, urls: &[&str]) -> Response {
    let schemes = urls
        .iter()
        .filter_map(|url| url::Url::parse(url).ok())
        .map(|url| format!("{}:", url.scheme()));
    let policy = std::iter::once(POLICY.to_owned()).chain(schemes).collect::<Vec<_>>().join(" ");
    response
        .headers_mut()
        .extend(HeaderValue::try_from(policy).ok().map(|policy| (CONTENT_SECURITY_POLICY, policy)));
    response
}

pub fn guarded(mut response: Response) -> Response {
    for (name, value) in [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_FRAME_OPTIONS, "DENY"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (STRICT_TRANSPORT_SECURITY, "max-age=31536000"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}
