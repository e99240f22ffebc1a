//! The headers of every call (p. 107): the source, the destination, and the transaction id
//! (처리고유번호).

use http::HeaderName;
use jiff::Timestamp;
use uuid::{Builder, Uuid, Variant};

use crate::call::{Call, Response};
use crate::ids::{OrgCode, TranId};
use crate::provider::Provider;
use crate::random;
use crate::refusal::Refusal;
use crate::registry::Institution;
use crate::relay::CallContext;

pub const TX_ID: &str = "x-api-tx-id";
pub const SOURCE: &str = "x-src-inst-cd";
pub const DESTINATION: &str = "x-dst-inst-cd";
pub const API_TYPE: &str = "x-api-type";
pub const TRACE: HeaderName = HeaderName::from_static(TX_ID);

pub fn tx_id(call: &Call) -> Result<TranId, Refusal> {
    let id: TranId = call.header(TX_ID)?;
    if is_uuid_v7(id.as_str()) { Ok(id) } else { Err(Refusal::BadHeader(TX_ID)) }
}

pub fn new_tx_id() -> TranId {
    let millis = Timestamp::now().as_millisecond().unsigned_abs();
    let id = Builder::from_unix_timestamp_millis(millis, &random::bytes()).into_uuid();
    id.to_string().parse().expect("a UUID is 36 letters, digits and hyphens")
}

/// The provider that a 전송요구 API is addressed to.
pub fn provider<'a>(cx: &mut CallContext<'a>) -> Result<(&'a Provider, &'a Institution), Refusal> {
    cx.provider(cx.call.header(DESTINATION)?)
}

/// Checks that the call is addressed to the relay itself, as a 전송지원 call or a provider's call
/// must be.
pub fn to_relay(cx: &CallContext) -> Result<(), Refusal> {
    let is_ours = cx.call.header::<OrgCode>(DESTINATION)? == cx.setup.config.org_code;
    if is_ours { Ok(()) } else { Err(Refusal::BadHeader(DESTINATION)) }
}

pub fn echo(call: &Call, response: &mut Response) {
    const ECHOED: [HeaderName; 3] =
        [TRACE, HeaderName::from_static(SOURCE), HeaderName::from_static(DESTINATION)];
    for name in ECHOED {
        if let Some(value) = call.head.headers.get(&name) {
            response.headers_mut().insert(name, value.clone());
        }
    }
}

/// Only the hyphenated form of RFC 9562 is accepted.
fn is_uuid_v7(text: &str) -> bool {
    let is_v7 = |id: Uuid| id.get_version_num() == 7 && id.get_variant() == Variant::RFC4122;
    text.len() == uuid::fmt::Hyphenated::LENGTH && Uuid::try_parse(text).is_ok_and(is_v7)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_hyphenated_uuid_of_version_7_is_a_tx_id() {
        assert!(is_uuid_v7(new_tx_id().as_str()));
        for (text, is_one) in [
            ("018f8401-55ac-7ba4-b3f6-45ca5fa453e4", true),
            ("018F8401-55AC-7BA4-B3F6-45CA5FA453E4", true),
            ("018f8401-55ac-4ba4-b3f6-45ca5fa453e4", false),
            ("018f8401-55ac-7ba4-c3f6-45ca5fa453e4", false),
            ("018f840155ac7ba4b3f645ca5fa453e4", false),
            ("RECIP00001M00000000000001", false),
        ] {
            assert_eq!(is_uuid_v7(text), is_one, "{text}");
        }
    }
}
