//! When a draining HTTP/2 connection gets GOAWAY.
//!
//! GOAWAY lets the calls in progress finish (RFC 9113, section 6.8). But the JDK's client before
//! 17.0.17 fails all of them, even a call whose reply it has received and not yet delivered. So the
//! relay waits for a pause between calls.

use std::time::Duration;

use http::HeaderMap;
use http::header::USER_AGENT;
use tokio::time::{Instant, sleep};

use super::activity::Activity;
use crate::bounds;
use crate::config::EdgeConfig;

/// How often a draining connection is examined.
const POLL: Duration = Duration::from_millis(20);

/// Resolves at the first pause, or when the caller has shown that it makes no pause.
pub(super) async fn until_safe(activity: &Activity, config: &EdgeConfig) {
    let (started, linger) = (Instant::now(), config.drain_linger.max(bounds::SHORTEST_PAUSE));
    loop {
        let calls = activity.calls();
        let busy_for = calls.newest.saturating_duration_since(started);
        // New callers wait until the drain ends. So only a client that needs a pause gets more time.
        let patience = if calls.needs_pause { config.drain_timeout / 2 } else { linger };
        let pause = if busy_for > linger { bounds::SHORTEST_PAUSE } else { linger };
        // A call that began later than this might not finish before the drain ends.
        let is_late =
            !calls.needs_pause && started.elapsed() > linger.max(config.drain_timeout / 3);
        if is_late
            || busy_for > patience
            || calls.none_since.is_some_and(|since| since.elapsed() >= pause)
        {
            return;
        }
        sleep(POLL).await;
    }
}

/// Whether the caller is a JDK that may fail its calls on GOAWAY.
pub(super) fn needs_pause(headers: &HeaderMap) -> bool {
    let agent = headers.get(USER_AGENT).and_then(|agent| agent.to_str().ok());
    let Some(version) = agent.and_then(|agent| agent.strip_prefix("Java-http-client/")) else {
        return false;
    };
    let mut numbers = version.split(['.', '-', '+']).map(|part| part.parse::<u32>().unwrap_or(0));
    let (feature, update) = (numbers.next().unwrap_or(0), numbers.nth(1).unwrap_or(0));
    !matches!((feature, update), (17, 17..) | (25.., _))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_jdk_that_may_lack_the_fix_needs_a_pause() {
        for (agent, expected) in [
            ("Java-http-client/11.0.28", true),
            ("Java-http-client/17", true),
            ("Java-http-client/17.0.16", true),
            ("Java-http-client/17.0.17", false),
            ("Java-http-client/21.0.1", true),
            ("Java-http-client/25-ea", false),
            ("okhttp/3.13.1", false),
        ] {
            let headers = HeaderMap::from_iter([(USER_AGENT, agent.parse().unwrap())]);
            assert_eq!(needs_pause(&headers), expected, "{agent}");
        }
    }
}
