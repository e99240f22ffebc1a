//! A gateway appliance for a Korean MyData relay agency. The product is the `mydata-relay` command;
//! this library is not a public interface. docs/develop/architecture.md is the map.

// The stages of a data call, in the order that the call passes them. Each stands alone, because
// rustfmt sorts adjacent lines.
mod edge;

mod regime;

mod token;

mod consent;

mod limits;

mod provider;

mod normalise;

mod history;

// What runs the stages, and the state that they share.
mod catalogue;
mod registry;
mod relay;
mod store;

// The work beside data calls: consents, the portal and the operators.
mod admin;
mod identity;
mod onboarding;
mod outbox;
mod pages;
mod portal;
mod stats;

// What all of the above build on.
mod bounds;
mod budget;
mod call;
mod config;
mod files;
mod ids;
mod keys;
mod outbound;
mod pki;
mod random;
mod refusal;
mod telemetry;
mod time;
mod versions;

// The entry points of the command, the benchmarks and the fuzzer.
#[doc(hidden)]
pub mod bench;
#[doc(hidden)]
pub mod cli;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
