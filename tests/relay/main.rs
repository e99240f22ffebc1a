//! Tests of the real binaries, with a folder for each topic and a file for each behaviour. Each
//! test has its own sandbox.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking, in its harness too")]

mod harness;

mod all_sector;
mod cluster;
mod consent;
mod data;
mod edge;
mod onboarding;
mod operations;
mod portal;
mod project;
mod provider;
mod releases;
mod signed;
mod store;
