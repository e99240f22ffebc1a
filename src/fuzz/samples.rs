//! The built-in catalogues, sample values of their types, and serde_json as the reference JSON
//! parser.

use std::fmt;
use std::sync::LazyLock;

use jiff::Timestamp;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::catalogue::{Api, Catalogue, ValueType};
use crate::config::RegimeName;
use crate::regime;

pub static FINANCE: LazyLock<Catalogue> = LazyLock::new(|| built_in(RegimeName::Finance));
pub static ALL_SECTOR: LazyLock<Catalogue> = LazyLock::new(|| built_in(RegimeName::AllSector));

pub const NOW: Timestamp = Timestamp::constant(1_700_000_000, 0);

fn built_in(regime: RegimeName) -> Catalogue {
    let policies = regime::policies(regime, None);
    policies.and_then(|policies| Catalogue::load(&policies)).expect("the built-in policies load")
}

pub fn apis(catalogue: &Catalogue) -> impl Iterator<Item = &Api> {
    catalogue.industries.iter().flat_map(|industry| &industry.apis).map(|api| &**api)
}

/// Standard values of `kind`, the simplest first.
pub fn values(kind: ValueType) -> impl Iterator<Item = &'static str> {
    let prose = matches!(kind, ValueType::Prose { .. }).then_some("똠 방");
    let moments = ["202402", "20240229101500", "20240229", "2024-02", "2024-02-29"];
    let all = prose.into_iter().chain(["01", "1", "true"]).chain(moments);
    all.filter(move |value| kind.is_standard(value.as_bytes()))
}

/// The members of the JSON object in `text`, in order, including repeated names.
pub fn members(text: &str) -> Option<Vec<(String, &RawValue)>> {
    struct All;
    impl<'de> Visitor<'de> for All {
        type Value = Vec<(String, &'de RawValue)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("members")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            let mut all = Vec::new();
            while let Some(member) = map.next_entry()? {
                all.push(member);
            }
            Ok(all)
        }
    }
    let mut reader = serde_json::Deserializer::from_str(text);
    reader.deserialize_map(All).ok().filter(|_| reader.end().is_ok())
}

/// A string's text, a number's or boolean's token, or empty text for null. `None` for any other
/// value.
pub fn scalar(raw: &RawValue) -> Option<String> {
    match raw.get().as_bytes() {
        b"null" => Some(String::new()),
        [b'"', ..] => serde_json::from_str(raw.get()).ok(),
        [b'[' | b'{', ..] => None,
        _ => Some(raw.get().to_owned()),
    }
}
