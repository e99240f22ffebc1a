//! The rules of HTTP for a request's head that hyper and h2 leave to the server.

use http::header::{EXPECT, HOST};
use http::request::Parts;
use http::uri::Authority;
use http::{Method, Version};

/// Returns the rule that `head` breaks, if any.
pub(super) fn broken_rule(head: &Parts) -> Option<&'static str> {
    let mut hosts = head.headers.get_all(HOST).iter();
    let (host, authority) = (hosts.next(), head.uri.authority());
    // RFC 9110, section 7.2, and RFC 9112, section 3.2.
    if hosts.next().is_some() {
        return Some("the request has more than one Host header");
    }
    let host = match host.map(|host| Authority::try_from(host.as_bytes())) {
        Some(Ok(host)) => Some(host),
        Some(Err(_)) => return Some("the Host header is not a host and a port"),
        None if head.version == Version::HTTP_11 => return Some("the request has no Host header"),
        None => None,
    };
    if !host.iter().chain(authority).all(is_host_and_port) {
        return Some("the request's host is not a host and a port");
    }
    if head.version != Version::HTTP_2 {
        return None;
    }
    // RFC 9113, section 8.3.1.
    match (&host, authority) {
        (None, None) => return Some("the request has neither :authority nor a Host header"),
        (Some(host), Some(authority)) if origin(host) != origin(authority) => {
            return Some("the Host header differs from :authority");
        }
        _ => {}
    }
    let path = head.uri.path();
    let is_serverwide = path == "*" && head.method == Method::OPTIONS;
    if !path.starts_with('/') && !is_serverwide && head.method != Method::CONNECT {
        return Some("the request's :path is missing, or does not start with a slash");
    }
    // RFC 9113, section 8.2.1.
    let is_padded = |value: &[u8]| value.trim_ascii().len() != value.len();
    let any_padded = head.headers.values().any(|value| is_padded(value.as_bytes()));
    any_padded.then_some("a header's value starts or ends with white space")
}

/// Whether the caller waits for `100 Continue` before it sends the body (RFC 9110, section 10.1.1).
pub(super) fn expects_continue(head: &Parts) -> bool {
    let values = head.headers.get_all(EXPECT).iter();
    let mut members = values.flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
    head.version >= Version::HTTP_11
        && members.any(|member| member.trim_ascii().eq_ignore_ascii_case(b"100-continue"))
}

/// `Authority` also allows user information, an empty host, and any text as the port.
fn is_host_and_port(authority: &Authority) -> bool {
    let (whole, host) = (authority.as_str(), authority.host());
    if host.is_empty() || whole.contains('@') {
        return false;
    }
    match whole.strip_prefix(host).map(str::as_bytes) {
        Some([]) => true,
        Some([b':', port @ ..]) => port.iter().all(u8::is_ascii_digit),
        _ => false,
    }
}

fn origin(authority: &Authority) -> (String, u16) {
    (authority.host().to_ascii_lowercase(), authority.port_u16().unwrap_or(443))
}
