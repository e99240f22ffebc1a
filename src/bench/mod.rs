//! What the benchmarks need from inside the relay, a file for each. Not a public interface.

pub mod growth;
pub mod history;
pub mod pipeline;
pub mod proxies;
pub mod stages;
