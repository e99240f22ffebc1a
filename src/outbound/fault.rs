//! The ways in which a call to another party fails.

use std::io;

use crate::budget::NoMemory;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The request may be sent to another address: the peer has not processed the request, or the
    /// request may be sent twice.
    #[error("cannot connect: {0}")]
    Unreachable(io::Error),
    /// The peer may have processed the request.
    #[error("the connection broke: {0}")]
    Broken(String),
    /// The peer may have processed the request. A healthy peer also closes idle connections, so
    /// this fault says nothing about the peer's health.
    #[error("a reused connection closed, and this request must not be sent twice: {0}")]
    Stale(io::Error),
    #[error("a proxy or load balancer answered HTTP 504")]
    GatewayTimeout,
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
    #[error("the reply cannot be decoded: {0}")]
    Undecodable(String),
    #[error(transparent)]
    NoMemory(#[from] NoMemory),
}

/// The cause of a connection that ended in an orderly way, but without a reply.
pub fn closed_before_reply() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the peer closed before the reply")
}
