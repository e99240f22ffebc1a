//! The operator's commands for the registry and the statistics.

use anyhow::{Context, Result, anyhow, ensure};
use jiff::Timestamp;

use crate::bounds;
use crate::ids::OrgCode;
use crate::portal::delivery;
use crate::registry::{Block, Change, Target};
use crate::relay::Relay;
use crate::stats::{Transfers, Week};
use crate::time::korea;

/// Only a registered target can be blocked, so that a typing mistake cannot look like a successful
/// block.
pub async fn block(relay: &Relay, target: Target, reason: String) -> Result<()> {
    let registry = relay.registry();
    let is_registered = match &target {
        Target::Institution(code) => registry.institution(*code).is_some(),
        Target::Service(id) => registry.service(id).is_some(),
    };
    ensure!(is_registered, "the registry has no {target}; check with `registry show`");
    let most = bounds::REASON_BYTES;
    ensure!(
        (1..=most).contains(&reason.trim().len()) && !reason.contains(char::is_control),
        "the reason must be one line of up to {most} bytes"
    );
    let block = Block { at: Timestamp::now(), reason: reason.trim().to_owned() };
    relay.change_registry(Change::Block(target.clone(), block)).await?;
    tracing::warn!("{target} is blocked");
    Ok(())
}

pub async fn unblock(relay: &Relay, target: Target) -> Result<()> {
    let changed = relay.change_registry(Change::Unblock(target.clone())).await?;
    changed.with_context(|| format!("{target} is not blocked"))?;
    tracing::warn!("{target} is no longer blocked");
    Ok(())
}

/// Returns the week, and the number of reports sent.
pub async fn push_statistics(
    relay: &Relay,
    provider: Option<OrgCode>,
    week: Option<Week>,
    transfers: &[Transfers],
) -> Result<(Week, usize)> {
    let today = korea::date(Timestamp::now());
    let week = week.unwrap_or(Week::containing(today).plus(-1));
    let week = week.check_sendable(today).map_err(|problem| anyhow!("{week} {problem}"))?;
    let mut providers: Vec<_> = relay.setup().config.providers.keys().copied().collect();
    if let Some(only) = provider {
        // A removed provider's last week must still be reported to the portal.
        let has_figures = async || {
            let figures = relay.store.week(only, week, today).await?;
            anyhow::Ok(figures.0.values().any(|day| !day.is_empty()))
        };
        ensure!(
            providers.contains(&only) || has_figures().await?,
            "{only} is not in `providers`, and has no figures in that week"
        );
        providers = vec![only];
    }
    let reports = week.reports(&providers, transfers);
    delivery::push_now(relay, &reports).await.map(|()| (week, reports.len()))
}
