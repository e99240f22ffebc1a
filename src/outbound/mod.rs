//! Calls that the relay makes to other parties: pooled HTTP/1.1 and TCP, and breakers.

mod breaker;
mod framing;
mod http1;
mod lines;
mod pool;

pub use breaker::Breaker;
pub use framing::Framing;
pub use lines::Lines;
pub use pool::{ClientTls, Fault, Lent, Pool};

pub use crate::address::{Address, Scheme};
