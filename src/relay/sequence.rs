//! Gives providers their sequence numbers from the store.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use jiff::civil::Date;

use super::Setup;
use crate::ids::OrgCode;
use crate::provider::SequenceSource;
use crate::refusal::Refusal;
use crate::store::Store;

struct FromStore(Arc<dyn Store>);

impl Setup {
    pub(super) fn take_numbers_from(&self, store: &Arc<dyn Store>) {
        let source: Arc<dyn SequenceSource> = Arc::new(FromStore(Arc::clone(store)));
        self.providers.values().for_each(|provider| provider.take_numbers_from(&source));
    }
}

#[async_trait]
impl SequenceSource for FromStore {
    async fn reserve(&self, provider: OrgCode, day: Date) -> Result<Range<u32>, Refusal> {
        self.0.reserve_sequence(provider, day).await
    }
}
