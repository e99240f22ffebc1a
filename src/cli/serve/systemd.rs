//! Notifies systemd that the relay has started, of the relay's status, and that the relay is
//! stopping. Without systemd, nothing is sent.

use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;

use crate::edge::Workers;
use crate::relay::Relay;

/// The maximum delay of the status line in `systemctl status`.
const STATUS_INTERVAL: Duration = Duration::from_secs(2);

/// Reports that the listeners are serving. Then pings the watchdog as long as every worker
/// responds.
///
/// A relay that is not ready also pings the watchdog, because a restart would not fix a full disk
/// or an unreachable portal.
pub async fn report(relay: Arc<Relay>, workers: Workers) {
    let watchdog = sd_notify::watchdog_enabled();
    let pause = watchdog.map_or(STATUS_INTERVAL, |limit| STATUS_INTERVAL.min(limit / 3));
    let status =
        || relay.why_not_ready().map_or("Serving".to_owned(), |why| format!("Not ready: {why}"));
    let mut said = status();
    notify(&[NotifyState::Ready, NotifyState::Status(&said)]);
    loop {
        tokio::time::sleep(pause).await;
        if watchdog.is_some() {
            workers.roll_call().await;
            notify(&[NotifyState::Watchdog]);
        }
        let now = status();
        if now != said {
            notify(&[NotifyState::Status(&now)]);
            said = now;
        }
    }
}

pub fn stopping() {
    notify(&[NotifyState::Stopping, NotifyState::Status("Draining")]);
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("systemd cannot be notified: {error}");
    }
}
