//! Tests of the real binaries, a file for each behaviour. Each test has a sandbox of its own.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking, in its harness too")]

mod harness;

mod a_consent_runs_from_grant_to_withdrawal;
