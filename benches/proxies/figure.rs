//! One measurement over several rounds: its median and its spread.

use std::fmt;

/// The measured value of each round, sorted.
pub struct Figure(Vec<f64>);

pub fn percentile(sorted: &[f64], percent: usize) -> f64 {
    sorted.get(sorted.len() * percent / 100).copied().unwrap_or(f64::NAN)
}

impl Figure {
    pub fn median(&self) -> f64 {
        self.percentile(50)
    }

    pub fn percentile(&self, percent: usize) -> f64 {
        percentile(&self.0, percent)
    }

    /// The minimum and the maximum.
    pub fn spread(&self) -> (f64, f64) {
        (self.0[0], self.0[self.0.len() - 1])
    }
}

impl FromIterator<f64> for Figure {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (digits, width) = (f.precision().unwrap_or(2), f.width().unwrap_or(0));
        let (median, (least, most)) = (self.median(), self.spread());
        write!(f, "{:>width$}", format!("{median:.digits$} ({least:.digits$}-{most:.digits$})"))
    }
}
