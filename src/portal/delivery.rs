//! Delivers each outbox message at least once.
//!
//! Each destination has its own sender, so a destination that is down does not delay the others.
//! After a failure, the failed outbox entry waits longer than the sender does. So one bad entry
//! does not block the other entries.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use foldhash::HashMap;
use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::metrics::PORTAL;
use super::schedule::TICK;
use crate::bounds;
use crate::consent::{Cause, Ending};
use crate::outbox::{Backlog, Destination, OutboxEntry, OutboxMessage};
use crate::refusal::Refusal;
use crate::relay::{PortalClient, Relay, Setup};
use crate::stats::Report;
use crate::time::{backoff, korea};

/// Queues `reports`, and returns when no outbox entry for the portal is due. After an error, the
/// remaining entries stay queued.
pub async fn push_now(relay: &Relay, reports: &[Report]) -> Result<()> {
    let setup = relay.setup();
    let _turn = PortalClient::new(&setup)?.link.sending.lock().await;
    queue(relay, reports, Timestamp::now()).await?;
    let context = "the reports stay in the outbox, and will be tried again";
    if !relay.store.leads() {
        return await_leader(relay).await.context(context);
    }
    while round(relay, &setup, Destination::Portal).await.context(context)? > 0 {}
    Ok(())
}

/// Waits for the cluster's leader to send the reports. If this node also sent them, some reports
/// would be delivered twice.
async fn await_leader(relay: &Relay) -> Result<()> {
    let started = std::time::Instant::now();
    loop {
        let backlogs = relay.store.backlogs(bounds::OUTBOX_ENTRIES_COUNTED).await?;
        match backlogs.into_iter().find(|backlog| backlog.destination == Destination::Portal) {
            None => return Ok(()),
            Some(Backlog { last_error: Some(error), .. }) => bail!(error),
            Some(_) if started.elapsed() < bounds::REGISTRY_RETRY_WAIT => sleep(TICK).await,
            Some(_) => bail!("the cluster's leader has not sent the reports yet"),
        }
    }
}

/// A report that is already in the outbox is not queued twice, but becomes due immediately.
pub async fn queue(relay: &Relay, reports: &[Report], now: Timestamp) -> Result<(), Refusal> {
    let entries =
        reports.iter().map(|report| OutboxEntry::new(OutboxMessage::Statistics(*report), now));
    relay.store.post(entries.collect()).await
}

pub(super) async fn dispatch(relay: Arc<Relay>) {
    let mut senders = HashMap::<Destination, JoinHandle<()>>::default();
    loop {
        senders.retain(|_, sender| !sender.is_finished());
        // The store reports its own read errors.
        let waiting = if relay.store.leads() { relay.store.backlogs(1).await.ok() } else { None };
        for backlog in waiting.unwrap_or_default() {
            let to = backlog.destination;
            senders.entry(to).or_insert_with(|| tokio::spawn(sender(Arc::clone(&relay), to)));
        }
        sleep(TICK).await;
    }
}

/// Sends to one destination until no outbox entry is due.
async fn sender(relay: Arc<Relay>, to: Destination) {
    let mut failures = 0;
    while relay.store.leads() {
        let setup = relay.setup();
        let turn = match &setup.portal {
            Some(link) if to == Destination::Portal => Some(link.sending.lock().await),
            _ => None,
        };
        let outcome = round(&relay, &setup, to).await;
        drop(turn);
        match outcome {
            Ok(0) => return,
            Ok(_) => failures = 0,
            Err(error) => {
                tracing::warn!(destination = %to, "{error:#}");
                failures += 1;
                sleep(backoff::after(failures, bounds::SENDER_RETRY_WAIT)).await;
            }
        }
    }
}

/// Sends a few outbox entries that are due, and returns how many were sent.
async fn round(relay: &Relay, setup: &Setup, to: Destination) -> Result<usize> {
    let at_once = if to == Destination::Portal { 1 } else { bounds::NOTICES_AT_ONCE };
    let due = relay.store.entries_due(to, Timestamp::now(), at_once).await?;
    let attempts = join_all(due.into_iter().map(|entry| attempt(relay, setup, entry))).await;
    attempts.into_iter().try_fold(0, |sent, attempt| attempt.map(|()| sent + 1))
}

async fn attempt(relay: &Relay, setup: &Setup, entry: OutboxEntry) -> Result<()> {
    let message = entry.message;
    let outcome = send(relay, setup, message).await;
    let labels =
        [&*message.destination().to_string(), outcome.as_ref().map_or("failed", |()| "delivered")];
    PORTAL.deliveries.with_label_values(&labels).inc();
    let failed = |error| entry.failed(format!("{error:#}"), Timestamp::now());
    let again = outcome.as_ref().err().map(failed);
    relay.store.settle_message(entry, again).await?;
    outcome.with_context(|| format!("cannot deliver {message}"))?;
    tracing::info!(destination = %message.destination(), "delivered {message}");
    Ok(())
}

async fn send(relay: &Relay, setup: &Setup, message: OutboxMessage) -> Result<()> {
    match message {
        OutboxMessage::Statistics(report) => {
            let (portal, protocol) = (PortalClient::new(setup)?, setup.dialect.portal);
            let today = korea::date(Timestamp::now());
            let lagging = relay.store.lagging(korea::start_of(report.week.sunday_after())).await?;
            ensure!(lagging.is_empty(), "the figures are incomplete: {}", lagging.join("; "));
            let figures = relay.store.week(report.provider, report.week, today).await?;
            let body = protocol.statistics(report, &figures, setup, &relay.registry());
            protocol.send_statistics(&portal, &body).await
        }
        OutboxMessage::Withdrawal { provider, consent } => {
            // If the consent was deleted after its retention period, there is nothing to send.
            let Some(consent) = relay.store.consent(consent).await? else { return Ok(()) };
            let Some(Ending { at, cause: Cause::Withdrawn { reason } }) = &consent.ending else {
                return Ok(());
            };
            // A notice identifies the subject, so the notice waits until the provider is unblocked.
            relay.registry().not_blocked(provider)?;
            let provider = setup.providers.get(&provider).context("it is not in `providers`")?;
            Ok(provider.tell_withdrawal(&consent, *at, reason, setup.new_tran_id()).await?)
        }
    }
}
