//! The harness that drives the binaries. Every helper is blocking, listens only on loopback, and
//! stops on drop.

mod backend;
mod browser;
pub mod catalogue;
mod chromium;
mod client;
mod clock;
mod cluster;
mod database;
mod deposit;
mod either_regime;
pub mod endure;
mod fixture;
mod http;
mod http2;
pub mod ledger;
mod load;
mod operator;
mod pki;
pub mod portal;
mod process;
mod real_clients;
mod real_servers;
pub mod recount;
pub mod rogue;
mod sandbox;
pub mod saved;
pub mod scripted;
pub mod sector;
pub mod signing;
pub mod snapshot;
pub mod stored;
mod strace;
pub mod support;
pub mod workload;

pub use backend::{Answer, Backend};
pub use browser::Browser;
pub use chromium::Chromium;
pub use client::{Client, Connection, Request};
pub use clock::Clock;
pub use cluster::{Cluster, Line};
pub use database::{Database, free_port};
pub use deposit::{Deposit, TRANSACTIONS, rows};
pub use fixture::Fixture;
pub use http::{Message, Reply};
pub use http2::Http2;
pub use load::Load;
pub use pki::{Certified, Shape};
pub use process::{
    Process, faketime, free_address, relay_command, run, sandbox_command, signal, wait_until,
};
pub use real_clients::RealClients;
pub use real_servers::{Nginx, Node, self_signed};
pub use sandbox::{BANK, Sandbox, Tokens};
pub use strace::StalledDisk;

/// Today in Korea, moved by `days`, as `YYYYMMDD`.
pub fn day(days: i64) -> String {
    let today = jiff::tz::offset(9).to_datetime(jiff::Timestamp::now()).date();
    (today + jiff::Span::new().days(days)).strftime("%Y%m%d").to_string()
}

/// The text of a JSON string.
pub fn text(value: &serde_json::Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string"))
}
