//! A gateway appliance for a Korean MyData relay agency. The product is the `mydata-relay` command;
//! this library is not a public interface. docs/architecture.md is the map.

mod body;
mod bounds;
mod config;
mod files;
mod keys;
mod korea;
mod names;
mod outbound;
mod random;
mod tls;
mod vault;
