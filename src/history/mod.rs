//! The history (전송내역): what a record holds, and how records are stored together.

mod block;
mod record;

pub use block::{Block, Chain, Pending};
pub use record::{Kind, Origin, Record};
