//! Tests the parsers and verifiers against the output of the `openssl` command.

mod crls;
mod keys;
mod lab;
mod limits;
mod ocsp;
mod paths;
mod signatures;

use super::{Failure, Reason};

fn reason<T>(result: Result<T, Failure>) -> Option<Reason> {
    result.err().map(|failure| failure.reason)
}
