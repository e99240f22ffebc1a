//! The history (전송내역). docs/history.md explains it, and docs/storage.md has its format.
//!
//! Each sync adds a `block` of records to the tail, in the store. Away from the calls, the tail is
//! signed (`seal`) and packed into compressed, indexed files (`volume`), which stand on the `shelf`
//! until their retention ends (`archive`). One hash chain runs through it all.

mod archive;
mod block;
mod filter;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod later;
mod parcel;
mod record;
mod seal;
mod search;
mod shelf;
#[cfg(test)]
mod tests;
mod verify;
mod volume;

pub use archive::{archive_closed_days, remove_expired};
pub use block::{Block, Chain, Pending};
pub use filter::Filter;
pub use parcel::{Listing, PARCEL_RECORDS, Parcel};
pub use record::{Kind, Origin, Record};
pub use seal::{Purpose, Seal};
pub use search::{Found, Query, find, search};
pub use shelf::Shelf;
pub use verify::{Report, verify, verify_blocks, verify_tail};
pub use volume::{SEGMENT_RECORDS, pack};
