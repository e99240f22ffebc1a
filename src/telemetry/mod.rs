//! What the relay tells its operators about itself: the diagnostic log and the metrics.

pub mod logging;
pub mod metrics;
