//! Access to the tables for commands that report on them. Works with either store, whether or not a
//! relay is running.

use std::sync::Arc;

use anyhow::{Context, Result};
use jiff::civil::Date;

use super::postgres::Session;
use super::rocks::Reader;
use super::state::tables::{EVIDENCE, LAST_WEEK_QUEUED, REGISTRY, REGISTRY_KEY};
use super::state::{Source, figures, outbox};
use super::storage::expect_embedded;
use crate::config::Config;
use crate::consent::Evidence;
use crate::ids::{ConsentId, OrgCode};
use crate::keys::store_keys::StoreKeys;
use crate::outbox::Backlog;
use crate::registry::Stored;
use crate::stats::{Tally, Week, WeekFigures};
use crate::time::korea;

pub struct View {
    place: Place,
    store_keys: Arc<StoreKeys>,
}

enum Place {
    Embedded(Box<Reader>),
    Cluster(Box<Session>),
}

impl View {
    pub fn open(config: &Config) -> Result<Self> {
        let store_keys = || StoreKeys::load(&config.keys_dir).map(Arc::new).context("`keys_dir`");
        if let Some(postgres) = &config.postgres {
            let session = Session::visit(postgres)?;
            return Ok(Self { place: Place::Cluster(session.into()), store_keys: store_keys()? });
        }
        let (reader, store_keys) = (Reader::open(&config.data_dir)?, store_keys()?);
        expect_embedded(reader.membership(&store_keys)?.as_ref())?;
        Ok(Self { place: Place::Embedded(reader.into()), store_keys })
    }

    pub fn registry(&self) -> Result<Stored> {
        Ok(self.source().get(&REGISTRY, REGISTRY_KEY, &self.store_keys)?.unwrap_or_default())
    }

    pub fn evidence(&self, consent: ConsentId) -> Result<Option<Evidence>> {
        self.source().get(&EVIDENCE, &consent.0, &self.store_keys)
    }

    pub fn last_week_queued(&self) -> Result<Option<Week>> {
        self.source().get(&LAST_WEEK_QUEUED, outbox::WEEK_KEY, &self.store_keys)
    }

    pub fn backlogs(&self) -> Result<Vec<Backlog>> {
        outbox::backlogs(self.source(), &self.store_keys, usize::MAX)
    }

    /// One provider's figures for `week`, including every record in the history. Also returns a
    /// message for each node whose records may be missing from the figures.
    pub fn week(
        &self,
        provider: OrgCode,
        week: Week,
        today: Date,
    ) -> Result<(WeekFigures, Vec<String>)> {
        let (unsaved, lagging) = match &self.place {
            Place::Embedded(reader) => (reader.untallied(&self.store_keys)?, Vec::new()),
            Place::Cluster(session) => {
                let lagging = session.lagging(Some(korea::start_of(week.sunday_after())))?;
                session.tally(&self.store_keys)?;
                (Tally::default(), lagging)
            }
        };
        Ok((
            figures::week(self.source(), &self.store_keys, (provider, week), today, unsaved)?,
            lagging,
        ))
    }

    fn source(&self) -> &dyn Source {
        match &self.place {
            Place::Embedded(reader) => reader.source(),
            Place::Cluster(session) => &**session,
        }
    }
}
