//! A gateway appliance for a Korean MyData relay agency. The product is the `mydata-relay` command;
//! this library is not a public interface. docs/architecture.md is the map.

mod body;
mod bounds;
mod catalogue;
mod config;
mod fields;
mod files;
mod identity;
mod keys;
mod korea;
mod names;
mod normalise;
mod outbound;
mod policies;
mod random;
mod refusal;
mod regime;
mod tls;
mod vault;
