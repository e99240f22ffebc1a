//! The two things that the holder of a joint certificate signs: the consent and the identity
//! request.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::files::charset;
use crate::identity::cms::ber::{self, Element, Malformed};
use crate::refusal::signature::{Failure, OrFail, Reason};

const UCPID_VERSION: &[u8] = &[2];
/// The bits of userAgreeInfo, in order.
const AGREEABLE: [&str; 5] = ["realName", "gender", "nationalInfo", "birthDate", "ci"];

/// 전송요구내역 with its nonce.
pub struct Consent {
    /// The consent's JSON, whether it was signed as an object or inside a string.
    pub document: String,
    pub nonce: String,
}

/// UCPIDRequestInfo.
#[derive(Serialize)]
pub struct IdentityRequest {
    #[serde(skip)]
    pub nonce: Vec<u8>,
    agreement: String,
    agreed_items: Vec<&'static str>,
    service: String,
}

impl Consent {
    pub fn read(content: &[u8]) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        struct Wrapper<'a> {
            #[serde(borrow)]
            consent: &'a RawValue,
            #[serde(rename = "consentNonce")]
            nonce: String,
        }
        // serde's error is discarded, because it could quote the content.
        let malformed =
            || Reason::ContentMalformed.because("not JSON with one consent and one consentNonce");
        let content = charset::without_utf8_mark(content);
        let Wrapper { consent, nonce } =
            serde_json::from_slice(content).map_err(|_| malformed())?;
        let document = match consent.get().as_bytes().first() {
            Some(b'{') => consent.get().to_owned(),
            _ => serde_json::from_str(consent.get()).map_err(|_| malformed())?,
        };
        Ok(Self { document, nonce })
    }
}

impl IdentityRequest {
    pub fn read(content: &[u8]) -> Result<Self, Failure> {
        Self::parse(content).or_fail(Reason::ContentMalformed)
    }

    fn parse(content: &[u8]) -> Result<Self, Malformed> {
        let text = |element: Element<'_>| {
            Ok(String::from_utf8_lossy(&element.value_of(ber::UTF8_STRING)?).into_owned())
        };
        let [version, nonce, person, _module, service] = Element::read(content)?.leading()?;
        if *version.value_of(ber::INTEGER)? != *UCPID_VERSION {
            return Err(Malformed("UCPIDRequestInfo is not version 2"));
        }
        let [agreement, items] = person.leading()?;
        // The CA decides whether these items are enough to release a CI.
        let items = items.bits()?.into_iter().filter_map(|bit| AGREEABLE.get(bit).copied());
        Ok(Self {
            nonce: nonce.value_of(ber::OCTET_STRING)?.into_owned(),
            agreement: text(agreement)?,
            agreed_items: items.collect(),
            service: text(service)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_consent_is_an_object_or_a_string_that_holds_one() {
        for content in [
            r#"{"consent":{"a":"1"},"consentNonce":"n"}"#,
            r#"{ "consentNonce": "n", "consent": "{\"a\":\"1\"}" }"#,
        ] {
            let consent = Consent::read(content.as_bytes()).unwrap();
            assert_eq!((&*consent.document, &*consent.nonce), (r#"{"a":"1"}"#, "n"));
        }
    }

    #[test]
    fn a_missing_or_repeated_member_is_refused() {
        for content in [
            r#"{"consent":{}}"#,
            r#"{"consent":1,"consentNonce":"n"}"#,
            r#"{"consent":{},"consent":{},"consentNonce":"n"}"#,
            r#"{"consent":{},"consentNonce":"n","consentNonce":"m"}"#,
        ] {
            assert!(Consent::read(content.as_bytes()).is_err(), "{content}");
        }
    }

    #[test]
    fn an_identity_request_may_be_streamed_and_its_bits_not_minimal() {
        let ber = "3080 020102 0402aabb 3080 0c0161 030200f0 0000 3000 0c0162 0000";
        let read = |ber: &str| IdentityRequest::read(&hex::decode(ber.replace(' ', "")).unwrap());
        let request = read(ber).unwrap();
        assert_eq!(request.nonce, [0xaa, 0xbb]);
        assert_eq!(request.agreed_items, AGREEABLE[..4]);
        assert!(read(&ber.replace("020102", "020101")).is_err());
    }
}
