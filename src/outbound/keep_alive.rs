//! The `Keep-Alive` header, with which a server announces when it closes a connection.

use std::time::Duration;

use http::{HeaderMap, HeaderName};

use crate::bounds;

const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

/// How long a connection may stay in the pool after a reply with these headers.
pub fn idle_time(headers: &HeaderMap) -> Duration {
    let mut idle_time = bounds::POOL_IDLE_TIME;
    let values = headers.get_all(KEEP_ALIVE).into_iter().filter_map(|value| value.to_str().ok());
    for (name, value) in values.flat_map(|it| it.split(',')).filter_map(|it| it.split_once('=')) {
        let Ok(number) = value.trim().trim_matches('"').parse() else { continue };
        if name.trim().eq_ignore_ascii_case("timeout") {
            // The margin lets a request arrive before the server closes the connection.
            let announced = Duration::from_secs(number);
            let margin = bounds::KEEP_ALIVE_MARGIN.min(announced / 2);
            idle_time = idle_time.min(announced.saturating_sub(margin));
        } else if name.trim().eq_ignore_ascii_case("max") && number == 0 {
            return Duration::ZERO;
        }
    }
    idle_time
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hint_can_only_shorten_the_idle_time() {
        for (hint, millis) in [
            ("timeout=5", 4000),
            ("max=100, Timeout = \"5\"", 4000),
            ("timeout=1", 500),
            ("timeout=0", 0),
            ("timeout=5, max=0", 0),
            ("timeout=18446744073709551615", 30_000),
            ("timeout=-1", 30_000),
            ("300", 30_000),
        ] {
            let headers = HeaderMap::from_iter([(KEEP_ALIVE, hint.parse().unwrap())]);
            assert_eq!(idle_time(&headers).as_millis(), millis, "{hint}");
        }
    }
}
