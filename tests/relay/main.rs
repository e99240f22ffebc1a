//! Tests of the real binaries, a file for each behaviour. Each test has a sandbox of its own.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking, in its harness too")]

mod harness;

mod a_consent_runs_from_grant_to_withdrawal;
mod a_signed_consent_earns_tokens_once;
mod a_simple_ca_vouches_for_its_signatures;
mod each_check_of_a_signed_consent_refuses_alone;
mod no_answer_from_a_joint_ca_means_no_token;
