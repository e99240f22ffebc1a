//! This regime's part of the `requests` fuzz target.

use std::sync::LazyLock;

use serde_json::Value;

use super::wire::Wire;
use super::{Own, headers, policies, terms};
use crate::call::Call;
use crate::catalogue::Industry;
use crate::fuzz::samples::{ALL_SECTOR, NOW};
use crate::time::korea;

static WIRE: LazyLock<Wire> =
    LazyLock::new(|| policies(None).and_then(|all| all.file("wire.toml")).expect("it is built in"));

pub fn sector() -> &'static Industry {
    ALL_SECTOR.industry("comms").expect("it is built in")
}

pub fn is_own(call: &Call) -> bool {
    if let Ok(id) = headers::tx_id(call) {
        let groups: Vec<_> = id.as_str().split('-').map(str::len).collect();
        assert_eq!((&groups[..], id.as_str().as_bytes()[14]), (&[8, 4, 4, 4, 12][..], b'7'));
    }
    let found = WIRE.find(call);
    if let Some(Own::Listed(api)) = found {
        assert_eq!(WIRE.operation(api).path, call.path());
    }
    found.is_some()
}

/// Accepted terms must be unchanged after the relay writes them and parses them again.
pub fn consent(document: &[u8]) -> bool {
    let read = |document: &Value| terms::parse(document, &WIRE, sector(), korea::date(NOW)).ok();
    let Ok(document) = serde_json::from_slice::<Value>(document) else { return false };
    let Some(terms) = read(&document) else { return false };
    let (mut told, targets) = (Value::from(terms::items(&terms, &WIRE)), WIRE.name("targets"));
    told[targets] = document[targets].clone();
    assert!(read(&told) == Some(terms));
    true
}
