//! The provider's paging, as a `next_page` that a recipient can neither read, forge nor move.

use serde::{Deserialize, Serialize};

use super::layout::DISPENSABLE;
use crate::catalogue::NEXT_PAGE;
use crate::ids::OrgCode;
use crate::keys::store_keys::StoreKeys;
use crate::limits::Permit;
use crate::refusal::Refusal;

/// Where a page starts at the provider.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// The provider's own continuation key.
    pub key: Option<String>,
    /// The rows on the provider's earlier pages, and the number of those pages.
    pub rows: usize,
    pub pages: usize,
    /// Rows of this page that have been delivered, if it held more than the recipient's `limit`.
    pub skip: usize,
    /// The `limit` to ask with again, since a page number or `skip` means nothing under another.
    pub size: Option<u16>,
}

/// Seals and opens the cursors of one question: this consent, API, asset and period.
pub struct CursorCipher(StoreKeys);

impl CursorCipher {
    pub fn new(store_keys: &StoreKeys, provider: OrgCode, permit: &Permit) -> Self {
        // The consent page has no consent yet. Its cursors never leave the relay.
        let consent = permit.consent().map(|consent| consent.id.to_string()).unwrap_or_default();
        let request = permit.request();
        let whose = [&consent, permit.ci().expose(), provider.as_str(), &request.api.path];
        let about = request.given().filter(|(name, _)| !DISPENSABLE.contains(name));
        Self(
            store_keys
                .derived(NEXT_PAGE, whose.into_iter().chain(about.flat_map(<[&str; 2]>::from))),
        )
    }

    /// Hexadecimal, since 채권-003 allows only letters and digits.
    pub fn close(&self, cursor: &Cursor) -> String {
        let plain = postcard::to_stdvec(cursor).expect("a Vec takes any cursor");
        hex::encode(self.0.encrypt(&[], &plain))
    }

    pub fn open(&self, next_page: &str) -> Result<Cursor, Refusal> {
        let plain =
            hex::decode(next_page).ok().and_then(|sealed| self.0.decrypt(&[], &sealed).ok());
        let cursor = plain.and_then(|plain| postcard::from_bytes(&plain).ok());
        cursor.ok_or_else(|| Refusal::bad_field(NEXT_PAGE, "was not given for this request"))
    }
}
