//! `$sequence`, the 전문번호. Banks refuse a number that they have seen that day. So numbers come from
//! the store in blocks, and neither a restart nor another node repeats one.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use jiff::Timestamp;
use jiff::civil::Date;
use tokio::sync::Mutex;

use crate::ids::OrgCode;
use crate::refusal::Refusal;
use crate::time::korea;

#[async_trait]
pub trait SequenceSource: Send + Sync {
    /// Numbers from 0 up, which no other caller gets for this provider and day.
    async fn reserve(&self, provider: OrgCode, day: Date) -> Result<Range<u32>, Refusal>;
}

pub struct Sequence {
    pub provider: OrgCode,
    pub source: OnceLock<Arc<dyn SequenceSource>>,
    block: Mutex<(Date, Range<u32>)>,
}

impl Sequence {
    pub fn new(provider: OrgCode) -> Self {
        Self { provider, source: OnceLock::new(), block: Mutex::new((Date::MIN, 0..0)) }
    }

    pub async fn next(&self, now: Timestamp) -> Result<u32, Refusal> {
        let (day, mut block) = (korea::date(now), self.block.lock().await);
        if block.0 != day || block.1.is_empty() {
            let source = self.source.get().ok_or(Refusal::StoreUnavailable)?;
            *block = (day, source.reserve(self.provider, day).await?);
        }
        block.1.next().ok_or(Refusal::StoreUnavailable)
    }
}
