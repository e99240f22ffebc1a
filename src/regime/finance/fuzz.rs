//! This regime's part of the `requests` fuzz target.

use super::{own_endpoint, terms, tran_id};
use crate::call::Call;
use crate::fuzz::samples::{FINANCE, NOW};
use crate::ids::TranId;
use crate::time::korea;

pub fn is_own(call: &Call) -> bool {
    if let Ok(id) = call.header::<TranId>(tran_id::NAME) {
        assert!(tran_id::maker(id).is_none_or(|maker| id.as_str().starts_with(maker.as_str())));
    }
    let is_own = own_endpoint(call).is_some();
    assert!(!is_own || FINANCE.route(call.path()).is_err(), "two APIs have this path");
    is_own
}

/// Accepted terms must be unchanged after they are written to a document and parsed again.
pub fn consent(document: &[u8]) -> bool {
    let (bank, today) = (FINANCE.industry("bank").expect("it is built in"), korea::date(NOW));
    let read = |document| terms::parse(&document, bank, today).ok();
    let Some(terms) = serde_json::from_slice(document).ok().and_then(read) else { return false };
    assert!(read(terms::document(&terms, bank)) == Some(terms));
    true
}
