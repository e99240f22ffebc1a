//! `outbox`: shows the outbox entries for the portal and for providers, whether or not the relay is
//! running.

use std::io::{self, Write};

use anyhow::Result;

use super::ConfigFile;
use crate::outbox::Backlog;
use crate::store::View;
use crate::time::korea;

pub fn run(file: &ConfigFile) -> Result<()> {
    let config = file.load()?;
    let view = View::open(&config)?;
    let (backlogs, mut out) = (view.backlogs()?, io::stdout().lock());
    if backlogs.is_empty() {
        writeln!(out, "the outbox is empty")?;
    }
    for Backlog { destination, letters, oldest, last_error } in backlogs {
        let cause = last_error.map(|error| format!(": {error}")).unwrap_or_default();
        let since = korea::rfc3339(oldest);
        writeln!(out, "{destination:<12} {letters} waiting since {since}{cause}")?;
    }
    if let Some(week) = view.last_week_queued()?.filter(|_| config.portal.is_some()) {
        writeln!(out, "the next statistics to be queued are those for {}", week.plus(1))?;
    }
    Ok(())
}
