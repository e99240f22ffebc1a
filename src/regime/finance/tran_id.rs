//! The transaction id (거래고유번호, 첨부14): the code of the institution that made the id, a
//! letter for the kind of institution, and 14 characters.

use http::HeaderName;

use crate::ids::{OrgCode, TranId};

pub const NAME: &str = "x-api-tran-id";
pub const HEADER: HeaderName = HeaderName::from_static(NAME);

pub const LENGTH: usize = 25;
const CODE_LENGTH: usize = 10;
const KINDS: &[u8] = b"MSRCPA";

/// The institution that made the id, or `None` if the id is malformed.
pub fn maker(id: TranId) -> Option<OrgCode> {
    let (code, rest) =
        id.as_str().split_at_checked(CODE_LENGTH).filter(|_| id.as_str().len() == LENGTH)?;
    let is_plain = rest.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit());
    (is_plain && KINDS.contains(&rest.as_bytes()[0])).then(|| code.parse().ok())?
}

pub fn new(relay: OrgCode) -> TranId {
    const DIGITS: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
    let random = crate::random::bytes::<{ LENGTH - CODE_LENGTH - 1 }>();
    let serial: String =
        random.iter().map(|byte| char::from(DIGITS[usize::from(byte % 32)])).collect();
    format!("{relay}R{serial}").parse().expect("letters and digits, and short enough")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_id_names_its_maker() {
        let relay = "RELAY00001".parse().unwrap();
        assert_eq!(maker(new(relay)), Some(relay));
        for id in
            ["RELAY00001R0000000000001", "RELAY00001X00000000000001", "RELAY00001R0000000000000a"]
        {
            assert_eq!(maker(id.parse().unwrap()), None, "{id}");
        }
    }
}
