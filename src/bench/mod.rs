//! The relay internals that the benchmarks need, one file per benchmark. Not a public interface.

pub mod growth;
pub mod history;
pub mod pipeline;
pub mod proxies;
pub mod stages;
