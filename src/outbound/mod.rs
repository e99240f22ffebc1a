//! Calls that the relay makes to other parties: HTTP/1.1 and TCP connection pools, and circuit
//! breakers.

mod breaker;
mod client_tls;
mod connections;
mod content_coding;
mod dialer;
mod fault;
mod framing;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod http1;
mod http_pool;
mod keep_alive;
mod pinning;
mod proxy;
mod resolver;
mod tcp_pool;
#[cfg(test)]
mod tests;
mod token_cache;

pub use breaker::Breaker;
pub use client_tls::ClientTls;
pub use connections::CallOptions;
pub use dialer::Dialer;
pub use fault::Fault;
pub use framing::Framing;
pub use http_pool::{HttpPool, Lent};
pub use http1::read as read_reply;
pub use proxy::Proxy;
pub use tcp_pool::{Control, ControlMessage, Dialogue, TcpPool};
pub use token_cache::{IssuedToken, TokenCache};

pub use crate::config::address::Address;

/// Web firewalls refuse a request without a `User-Agent`.
const USER_AGENT: &str = concat!("mydata-relay/", env!("CARGO_PKG_VERSION"));
