//! Korea's calendar, steps of the wall clock, and the wait before a retry.

pub mod backoff;
pub mod clock_steps;
pub mod korea;
