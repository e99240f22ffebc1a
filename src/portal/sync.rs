//! Brings the registry up to date with the portal. Both lists are applied together, or neither.

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::metrics::PORTAL;
use crate::registry::{Change, Changes, Entry, Roll, Update};
use crate::relay::{PortalClient, Relay};

/// What a sync brought.
#[derive(Serialize, Deserialize)]
pub struct Synced {
    pub institutions: Counts,
    pub services: Counts,
    /// All that stand rejected, from earlier syncs too.
    pub rejected: Vec<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Counts {
    pub added: usize,
    pub changed: usize,
    pub deleted: usize,
}

/// With `is_full`, asks for the whole lists, whatever has been synced before.
pub async fn run(relay: &Relay, is_full: bool) -> Result<Synced> {
    let setup = relay.setup();
    let portal = PortalClient::new(&setup)?;
    let _turn = portal.link.syncing.lock().await;
    let synced = fetch_and_apply(relay, &portal, is_full).await;
    let synced = synced.inspect_err(|_| PORTAL.sync_failures.inc())?;
    let Synced { institutions, services, rejected } = &synced;
    tracing::info!(?institutions, ?services, "the registry is synced");
    for line in rejected {
        tracing::warn!("the portal's entry is rejected: {line}");
    }
    Ok(synced)
}

async fn fetch_and_apply(
    relay: &Relay,
    portal: &PortalClient<'_>,
    is_full: bool,
) -> Result<Synced> {
    let (protocol, before) = (portal.setup.dialect.portal, relay.store.registry().await?);
    let marks = [&before.institutions.mark, &before.services.mark];
    let marks = marks.map(|mark| mark.as_deref().filter(|_| !is_full));

    let institutions = protocol.institutions(portal, marks[0]).await;
    let institutions = institutions
        .and_then(|changes| plausible(changes, &before.institutions))
        .context("the list of institutions")?;
    let services = protocol.services(portal, marks[1]).await;
    let services = services
        .and_then(|changes| plausible(changes, &before.services))
        .context("the list of services")?;

    let update = Update { after: before.synced_at, at: Timestamp::now(), institutions, services };
    let after = relay.change_registry(Change::Sync(Box::new(update))).await?;
    let after = after.context("another sync finished first")?;
    Ok(Synced {
        institutions: Counts::between(&before.institutions, &after.institutions),
        services: Counts::between(&before.services, &after.services),
        rejected: after.rejections(),
    })
}

/// A portal that has lost its data must not take every recipient's access with it.
fn plausible<K: Ord, V>(changes: Changes<K, V>, known: &Roll<K, V>) -> Result<Changes<K, V>> {
    let names_none = changes.entries.iter().all(|entry| matches!(entry, Entry::Bad(None, _)));
    ensure!(
        !(changes.is_whole && names_none) || known.entries.is_empty(),
        "the whole list names nobody, which would delete all {} entries",
        known.entries.len()
    );
    Ok(changes)
}

impl Counts {
    fn between<K: Ord, V: PartialEq>(before: &Roll<K, V>, after: &Roll<K, V>) -> Self {
        let (before, after) = (&before.entries, &after.entries);
        let differs = |(key, new): &(&K, &V)| before.get(key).is_some_and(|old| old != *new);
        Self {
            added: after.keys().filter(|key| !before.contains_key(key)).count(),
            changed: after.iter().filter(differs).count(),
            deleted: before.keys().filter(|key| !after.contains_key(key)).count(),
        }
    }
}
