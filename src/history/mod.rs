//! The history (전송내역). See docs/operate/history.md, and docs/develop/storage.md for the format.
//!
//! Each fsync adds a `block` of records to the tail, which is in the store. In the background, the
//! tail is signed (`seal`) and packed into compressed, indexed files (`volume`). The volumes stay
//! in the history directory (`directory`) until their retention period ends (`archive`). One hash
//! chain covers all records.

mod archive;
mod block;
mod directory;
mod filter;
mod format_version;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod parcel;
mod record;
mod seal;
mod search;
#[cfg(test)]
mod tests;
mod verify;
mod volume;

pub use archive::{archive_closed_days, remove_expired};
pub use block::{Block, Chain, Pending};
pub use directory::HistoryDir;
pub use filter::Filter;
pub use parcel::{Listing, PARCEL_RECORDS, Parcel};
pub use record::{Kind, Origin, Record, StoredRecord};
pub use seal::{Purpose, Seal};
pub use search::{Found, Query, find, search, search_stored};
pub use verify::{Report, verify, verify_blocks, verify_tail};
pub use volume::{SEGMENT_RECORDS, pack};
