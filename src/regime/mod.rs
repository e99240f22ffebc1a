//! Wire formats.

pub mod finance;
