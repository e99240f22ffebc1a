//! A gateway appliance for a Korean MyData relay agency. The product is the `mydata-relay` command;
//! this library is not a public interface. docs/architecture.md is the map.

#[doc(hidden)]
pub mod bench;
mod charset;
#[doc(hidden)]
pub mod cli;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;

mod address;
mod admin;
mod asn1_time;
mod backoff;
mod body;
mod bounds;
mod call;
mod catalogue;
mod clock;
mod config;
mod consent;
mod draft;
mod edge;
mod expiry;
mod fields;
mod files;
mod history;
mod identity;
mod key_file;
mod keys;
mod korea;
mod letter;
mod limits;
mod logging;
mod metrics;
mod names;
mod normalise;
mod outbound;
mod pages;
mod pem;
mod policies;
mod portal;
mod provider;
mod random;
mod refusal;
mod regime;
mod registry;
mod relay;
mod seal_keys;
mod stats;
mod store;
mod tls;
mod token;
mod vault;
