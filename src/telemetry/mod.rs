//! The relay's telemetry: the diagnostic log and the metrics.

pub mod logging;
pub mod metrics;
