//! The registry sync: updates the registry from the portal. The list of institutions and the list
//! of services are applied together, or not at all.

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::metrics::PORTAL;
use crate::registry::{Change, Changes, Entry, Roll, Update};
use crate::relay::{PortalClient, Relay};

/// The result of a registry sync.
#[derive(Serialize, Deserialize)]
pub struct Synced {
    pub institutions: Counts,
    pub services: Counts,
    /// All entries that are currently rejected, including those from earlier registry syncs.
    pub rejected: Vec<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Counts {
    pub added: usize,
    pub changed: usize,
    pub deleted: usize,
}

/// With `is_full`, requests the full lists instead of the changes since the last registry sync.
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
    let after =
        after.context("another registry sync finished first, so this result was discarded")?;
    Ok(Synced {
        institutions: Counts::between(&before.institutions, &after.institutions),
        services: Counts::between(&before.services, &after.services),
        rejected: after.rejections(),
    })
}

/// Refuses an empty full list. If the portal loses its data, recipients must not all lose access.
fn plausible<K: Ord, V>(changes: Changes<K, V>, known: &Roll<K, V>) -> Result<Changes<K, V>> {
    let names_none = changes.entries.iter().all(|entry| matches!(entry, Entry::Bad(None, _)));
    ensure!(
        !(changes.is_whole && names_none) || known.entries.is_empty(),
        "the portal's full list has no readable entry; applying the list would delete all \
         {} entries",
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
