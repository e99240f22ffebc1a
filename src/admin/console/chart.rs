//! Computes the SVG coordinates of the charts. `overview.html` draws the charts.

use std::fmt::Write;

use jiff::SignedDuration;

use crate::admin::watch::{Point, Summary, wording};
use crate::time::korea;

// The plot area, within the `viewBox` of the template.
const LEFT: f64 = 52.0;
const RIGHT: f64 = 572.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 170.0;
/// The minimum length of the time axis. Just after a start, the few points stay at the right.
const LEAST_SECONDS: f64 = 300.0;
/// The latency axis has a grid line at each power of ten, from 0.1 ms to 10 s.
const DECADES: (i8, i8) = (-4, 1);

pub(super) struct Chart {
    pub title: &'static str,
    /// Axis labels. Each level has its y coordinate, and each time has its x coordinate.
    pub levels: Vec<(f64, String)>,
    pub times: Vec<(f64, String)>,
    pub series: Vec<Series>,
}

pub(super) struct Series {
    pub class: &'static str,
    pub label: &'static str,
    pub path: String,
}

type Pick<T> = (&'static str, &'static str, fn(&Point) -> T);

impl Chart {
    /// Stacked bars.
    pub fn traffic(summary: &Summary) -> Self {
        let parts: [Pick<f64>; 3] = [
            ("answered", "answered", |it| it.answered),
            ("refused", "refused", |it| it.refused),
            ("failed", "failed", |it| it.failed),
        ];
        let stack = |point: &Point, height: usize| -> f64 {
            parts[..height].iter().map(|(.., part)| part(point)).sum()
        };
        let highest = summary.points.iter().map(|it| stack(it, parts.len())).fold(0.0, f64::max);
        let step = round_up(highest / 4.0);
        let y = |rate: f64| BOTTOM - (BOTTOM - TOP) * rate / (4.0 * step);
        let series = parts.iter().enumerate().map(|(height, &(class, label, part))| {
            let mut path = String::new();
            for point in summary.points.iter().filter(|point| part(point) > 0.0) {
                let [left, right] = edges(summary, point);
                let right = right - (right - left) / 6.0;
                let (foot, head) = (y(stack(point, height)), y(stack(point, height + 1)));
                write!(path, "M{left:.1} {foot:.1}V{head:.1}H{right:.1}V{foot:.1}Z").ok();
            }
            Series { class, label, path }
        });
        let levels = (0..=4).map(|line| f64::from(line) * step).map(|it| (y(it), it.to_string()));
        Self::new("Calls per second", summary, levels.collect(), series.collect())
    }

    /// A line chart. The axis is logarithmic, because the relay's time and a provider's time differ
    /// greatly.
    pub fn latency(summary: &Summary) -> Self {
        let lines: [Pick<Option<f64>>; 4] = [
            ("line provider", "provider p99", |it| it.provider_p99),
            ("line provider median", "median", |it| it.provider_p50),
            ("line relay", "relay p99", |it| it.relay_p99),
            ("line relay median", "median", |it| it.relay_p50),
        ];
        let (low, high) = (f64::from(DECADES.0), f64::from(DECADES.1));
        let y =
            |it: f64| BOTTOM - (BOTTOM - TOP) * (it.log10().clamp(low, high) - low) / (high - low);
        let series = lines.map(|(class, label, time)| {
            let (mut path, mut is_drawing) = (String::new(), false);
            for point in &summary.points {
                let [left, right] = edges(summary, point);
                let x = f64::midpoint(left, right);
                match time(point).map(y) {
                    Some(y) if is_drawing => write!(path, "L{x:.1} {y:.1}").ok(),
                    // The short segment makes a single point visible.
                    Some(y) => write!(path, "M{x:.1} {y:.1}h.1").ok(),
                    None => None,
                };
                is_drawing = time(point).is_some();
            }
            Series { class, label, path }
        });
        let level = |decade: i8| {
            let seconds = 10_f64.powi(decade.into());
            (y(seconds), wording::time(Some(seconds)).replace(".0 ", " "))
        };
        Self::new("Latency", summary, (DECADES.0..=DECADES.1).map(level).collect(), series.into())
    }

    fn new(
        title: &'static str,
        summary: &Summary,
        levels: Vec<(f64, String)>,
        series: Vec<Series>,
    ) -> Self {
        // At most seven time labels, at round minutes.
        let minutes =
            [1, 2, 5].into_iter().find(|step: &i32| seconds(summary) < f64::from(step * 60 * 7));
        let step = minutes.unwrap_or(10) * 60;
        let latest: i32 = summary.now.as_second().rem_euclid(step.into()).try_into().unwrap_or(0);
        let time = |ago: i32| {
            let at = korea::time(summary.now - SignedDuration::from_secs(ago.into()));
            (x(summary, ago.into()), at.strftime("%H:%M").to_string())
        };
        let ticks = (0..7).map(|tick| latest + tick * step);
        let times = ticks.filter(|ago| f64::from(*ago) <= seconds(summary)).map(time).collect();
        Self { title, levels, times, series }
    }
}

fn seconds(summary: &Summary) -> f64 {
    summary.points.first().map_or(0.0, |first| first.from_seconds_ago).max(LEAST_SECONDS)
}

fn x(summary: &Summary, seconds_ago: f64) -> f64 {
    RIGHT - (RIGHT - LEFT) * seconds_ago / seconds(summary)
}

fn edges(summary: &Summary, point: &Point) -> [f64; 2] {
    [point.from_seconds_ago, point.until_seconds_ago].map(|ago| x(summary, ago))
}

/// Rounds up to 0.5, 1, 2, 5, 10, 20 and so on.
fn round_up(number: f64) -> f64 {
    let power = 10_f64.powf(number.max(1.0).log10().floor());
    let steps = [0.5, 1.0, 2.0, 5.0].map(|step| step * power);
    steps.into_iter().find(|step| *step >= number).unwrap_or(10.0 * power)
}
