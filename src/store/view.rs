//! What commands read of the tables, whether or not a relay is running, and wherever they are kept.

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
use crate::keys::store_keys::Vault;
use crate::outbox::Backlog;
use crate::registry::Stored;
use crate::stats::{Tally, Week, WeekFigures};
use crate::time::korea;

pub struct View {
    place: Place,
    vault: Arc<Vault>,
}

enum Place {
    Embedded(Box<Reader>),
    Cluster(Box<Session>),
}

impl View {
    pub fn open(config: &Config) -> Result<Self> {
        let vault = || Vault::load(&config.keys_dir).map(Arc::new).context("`keys_dir`");
        if let Some(postgres) = &config.postgres {
            let session = Session::visit(postgres)?;
            return Ok(Self { place: Place::Cluster(session.into()), vault: vault()? });
        }
        let (reader, vault) = (Reader::open(&config.data_dir)?, vault()?);
        expect_embedded(reader.membership(&vault)?.as_ref())?;
        Ok(Self { place: Place::Embedded(reader.into()), vault })
    }

    pub fn registry(&self) -> Result<Stored> {
        Ok(self.source().get(&REGISTRY, REGISTRY_KEY, &self.vault)?.unwrap_or_default())
    }

    pub fn evidence(&self, consent: ConsentId) -> Result<Option<Evidence>> {
        self.source().get(&EVIDENCE, &consent.0, &self.vault)
    }

    pub fn last_week_queued(&self) -> Result<Option<Week>> {
        self.source().get(&LAST_WEEK_QUEUED, outbox::WEEK_KEY, &self.vault)
    }

    pub fn backlogs(&self) -> Result<Vec<Backlog>> {
        outbox::backlogs(self.source(), &self.vault, usize::MAX)
    }

    /// The figures of all that is in the history, and a line for each node whose records they may lack.
    pub fn week(
        &self,
        provider: OrgCode,
        week: Week,
        today: Date,
    ) -> Result<(WeekFigures, Vec<String>)> {
        let (unsaved, lagging) = match &self.place {
            Place::Embedded(reader) => (reader.untallied(&self.vault)?, Vec::new()),
            Place::Cluster(session) => {
                let lagging = session.lagging(Some(korea::start_of(week.sunday_after())))?;
                session.tally(&self.vault)?;
                (Tally::default(), lagging)
            }
        };
        Ok((figures::week(self.source(), &self.vault, (provider, week), today, unsaved)?, lagging))
    }

    fn source(&self) -> &dyn Source {
        match &self.place {
            Place::Embedded(reader) => reader.source(),
            Place::Cluster(session) => &**session,
        }
    }
}
