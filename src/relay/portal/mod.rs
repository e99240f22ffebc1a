//! The relay's calls to the portal: the client, and the protocol that each regime supplies.

pub mod client;
pub mod protocol;
