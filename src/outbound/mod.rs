//! Calls that the relay makes to other parties: addresses, pooled HTTP/1.1, and breakers.

mod address;
mod breaker;
mod pool;

pub use address::{Address, Scheme};
pub use breaker::Breaker;
pub use pool::{ClientTls, Fault, Pool};
