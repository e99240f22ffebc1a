//! Calls that the relay makes to other parties: HTTP/1.1 and TCP connection pools, and circuit
//! breakers.

mod breaker;
mod client_tls;
mod connections;
mod framing;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod http1;
mod http_pool;
mod tcp_pool;
#[cfg(test)]
mod tests;
mod token_cache;

pub use breaker::Breaker;
pub use client_tls::ClientTls;
pub use connections::Fault;
pub use framing::Framing;
pub use http_pool::{HttpPool, Lent};
pub use http1::read as read_reply;
pub use tcp_pool::TcpPool;
pub use token_cache::{IssuedToken, TokenCache};

pub use crate::config::address::{Address, Scheme};
