//! The readers and verifiers against what the `openssl` command makes.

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
