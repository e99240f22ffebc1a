//! The financial regime.

mod policies;

#[cfg(test)]
pub use policies::built_in_catalogue;
pub use policies::policies;
