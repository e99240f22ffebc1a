//! What the tests drive the binaries with. Everything blocks, listens on loopback, and ends on drop.

mod backend;
mod client;
mod http;
mod process;
mod sandbox;
pub mod signing;

pub use backend::{Answer, Backend};
pub use client::{Client, Connection, Request};
pub use http::{Message, Reply};
pub use process::{Process, faketime, relay_command, run, sandbox_command, wait_until};
pub use sandbox::{BANK, Sandbox, Tokens};

/// Today in Korea, moved by `days`, as `YYYYMMDD`.
pub fn day(days: i64) -> String {
    let today = jiff::tz::offset(9).to_datetime(jiff::Timestamp::now()).date();
    (today + jiff::Span::new().days(days)).strftime("%Y%m%d").to_string()
}

/// The text of a JSON string.
pub fn text(value: &serde_json::Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string"))
}
