//! The counter readings of the last hour, kept only in memory, and the chart points computed from
//! the readings.

use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::reading::Reading;
use crate::bounds;

/// With more points, the bars would be too thin to see.
const POINTS: usize = 90;

/// Never empty.
pub(super) struct Trend(Mutex<VecDeque<Reading>>);

/// One interval of a chart. The counts are per second, and the times are in seconds.
#[derive(Serialize, Deserialize)]
pub struct Point {
    pub from_seconds_ago: f64,
    pub until_seconds_ago: f64,
    pub answered: f64,
    pub refused: f64,
    pub failed: f64,
    pub relay_p50: Option<f64>,
    pub relay_p99: Option<f64>,
    pub provider_p50: Option<f64>,
    pub provider_p99: Option<f64>,
}

impl Trend {
    pub fn new() -> Self {
        Self(VecDeque::from([Reading::take()]).into())
    }

    pub fn take_reading(&self) {
        let (reading, mut readings) = (Reading::take(), self.0.lock());
        if readings.len() == bounds::TREND_READINGS {
            readings.pop_front();
        }
        readings.push_back(reading);
    }

    /// Returns the counts from the oldest reading until now: as a total, and divided into
    /// intervals.
    pub fn window(&self) -> (Reading, Vec<Point>) {
        let (readings, now) = (self.0.lock(), Reading::take());
        let mut marks: Vec<_> = readings.iter().step_by(readings.len().div_ceil(POINTS)).collect();
        // A rate over a very short interval is noisy, so extend the previous interval instead.
        if marks.len() > 1 {
            marks.pop_if(|last| now.at - last.at < bounds::TREND_STEP / 2);
        }
        marks.push(&now);
        let point = |pair: &[&Reading]| {
            let (added, seconds) =
                (pair[1].since(pair[0]), (pair[1].at - pair[0].at).as_secs_f64());
            let (total, refused) = (added.total(), added.refused());
            let rate = |count: f64| count.max(0.0) / seconds.max(1.0);
            Point {
                from_seconds_ago: (now.at - pair[0].at).as_secs_f64(),
                until_seconds_ago: (now.at - pair[1].at).as_secs_f64(),
                answered: rate(total.calls - total.failed - refused),
                refused: rate(refused),
                failed: rate(total.failed),
                relay_p50: added.relay.quantile(0.5),
                relay_p99: added.relay.quantile(0.99),
                provider_p50: total.waits.quantile(0.5),
                provider_p99: total.waits.quantile(0.99),
            }
        };
        (now.since(marks[0]), marks.windows(2).map(point).collect())
    }
}
