//! Checks that the largest bodies and replies that the configuration allows fit the memory budget.

use super::Finding;
use crate::config::Config;

/// One caller's payloads may fill half of a budget. A reply of unknown length is charged twice, and
/// other calls need room too.
const ROOM_FACTOR: usize = 8;

pub fn examine(config: &Config) -> Option<Finding> {
    let replies = config.providers.values().map(|provider| provider.max_reply_bytes);
    let largest = replies.fold(config.edge.max_body_bytes, usize::max);
    let (needed, budget) = (largest.saturating_mul(ROOM_FACTOR), config.partner.max_memory_bytes);
    if needed <= budget {
        return None;
    }
    let found = format!(
        "large calls may be refused: a body or a reply may have {largest} bytes, and the budget \
         is only {budget} bytes"
    );
    let advice = format!("set this key to at least {needed}, or lower `max_reply_bytes`");
    Some(Finding::new("partner.max_memory_bytes", found).warns(advice))
}
