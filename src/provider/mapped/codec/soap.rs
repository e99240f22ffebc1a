//! SOAP 1.1 and 1.2 over HTTP. An XML request is SOAP if its root is an `Envelope` in SOAP's namespace.

use http::{HeaderMap, HeaderValue};

use super::tree::Node;
use crate::provider::mapped::layout::{Item, Role};
use crate::provider::mapped::text::Charset;

const VERSION_1_1: &str = "http://schemas.xmlsoap.org/soap/envelope/";
const VERSION_1_2: &str = "http://www.w3.org/2003/05/soap-envelope";

/// Adds the headers that SOAP needs, unless the mapping sets them. Returns whether `request` is SOAP.
pub fn add_headers(request: &[Item], encoding: Charset, headers: &mut HeaderMap) -> bool {
    let namespace = request.iter().find_map(|item| {
        let ([root, attribute], Role::Constant(namespace)) = (&item.at[..], &item.role) else {
            return None;
        };
        let own = match root.strip_suffix("Envelope")? {
            "" => "@xmlns".to_owned(),
            prefix => format!("@xmlns:{}", prefix.strip_suffix(':')?),
        };
        (*attribute == own).then_some(namespace.as_str())
    });
    let media_type = match namespace {
        Some(VERSION_1_1) => {
            headers.entry("soapaction").or_insert(HeaderValue::from_static("\"\""));
            "text/xml"
        }
        Some(VERSION_1_2) => "application/soap+xml",
        _ => return false,
    };
    let content_type = format!("{media_type}; charset={}", encoding.name());
    headers.entry("content-type").or_insert(content_type.try_into().expect("it is ASCII"));
    headers.entry("accept").or_insert(HeaderValue::from_static(media_type));
    true
}

/// If the reply is a Fault, the texts that may be its result code, the most specific first. The last
/// is SOAP's own code, such as `Server`.
pub fn fault_codes(root: &Node) -> Option<Vec<&str>> {
    let path = |path: &str| path.split('/').map(str::to_owned).collect::<Vec<_>>();
    let fault = root.one(&path("Envelope/Body/Fault")).ok()??;
    let text = |at: &str| fault.text_at(&path(at)).unwrap_or_default().trim();
    let local = |at: &str| text(at).rsplit(':').next().unwrap_or_default();
    let reasons = ["faultstring", "Reason/Text"].map(text);
    let codes = ["Code/Subcode/Value", "Code/Value", "faultcode"].map(local);
    Some(reasons.into_iter().chain(codes).filter(|code| !code.is_empty()).collect())
}
