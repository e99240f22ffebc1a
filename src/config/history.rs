//! `[history]`: how long records are kept, and how they are sealed.

use std::time::Duration;

use anyhow::{Result, ensure};
use jiff::{Timestamp, ToSpan};
use serde::Deserialize;

use super::{FilePath, duration};
use crate::time::korea;

/// 개인정보 보호법 시행령 제42조의6 제9항.
const STATUTORY_YEARS: u8 = 3;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HistoryConfig {
    pub retention_years: u8,
    #[serde(deserialize_with = "duration")]
    pub seal_interval: Duration,
    /// The relay appends seals to this file, so that a copy can be kept outside the relay.
    pub checkpoint_file: Option<FilePath>,
    #[serde(deserialize_with = "duration")]
    pub checkpoint_interval: Duration,
}

impl HistoryConfig {
    /// The retention period is over for anything that ended before the returned time.
    pub fn cutoff(&self, now: Timestamp) -> Timestamp {
        korea::start_of(korea::date(now).saturating_sub(i16::from(self.retention_years).years()))
    }

    pub(super) fn validate(&self) -> Result<()> {
        ensure!(
            self.retention_years >= STATUTORY_YEARS,
            "`history.retention_years` is less than the {STATUTORY_YEARS} years that the \
             law requires"
        );
        Ok(())
    }
}

impl Default for HistoryConfig {
    fn default() -> Self {
        Self {
            retention_years: STATUTORY_YEARS,
            seal_interval: Duration::from_secs(10),
            checkpoint_file: None,
            checkpoint_interval: Duration::from_mins(10),
        }
    }
}
