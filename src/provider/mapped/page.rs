//! Encrypts the provider's paging state as `next_page`. A recipient cannot read it, forge it or use
//! it for a different request.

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
    /// The number of rows on the provider's earlier pages. `pages` is the number of those pages.
    pub rows: usize,
    pub pages: usize,
    /// The rows of this page already delivered, if the page exceeded the recipient's `limit`.
    pub skip: usize,
    /// The `limit` to send again. A page number or `skip` is valid only with the same `limit`.
    pub size: Option<u16>,
}

/// Encrypts and decrypts the cursors for one combination of consent, API, asset and period.
pub struct CursorCipher(StoreKeys);

impl CursorCipher {
    pub fn new(store_keys: &StoreKeys, provider: OrgCode, permit: &Permit) -> Self {
        // Calls from the consent page have no consent yet. Their cursors never leave the relay.
        let consent = permit.consent().map(|consent| consent.id.to_string()).unwrap_or_default();
        let request = permit.request();
        let whose = [&consent, permit.subject().expose(), provider.as_str(), &request.api.path];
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
