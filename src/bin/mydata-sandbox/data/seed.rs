//! Deterministic random numbers: the same sequence of names always produces the same number.

use std::hash::{DefaultHasher, Hash, Hasher};

#[derive(Clone, Copy)]
pub struct Seed(u64);

impl Seed {
    pub fn of(name: impl Hash) -> Self {
        Self(0).and(name)
    }

    pub fn and(self, name: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        (self.0, name).hash(&mut hasher);
        Self(hasher.finish())
    }

    /// The range includes both `low` and `high`.
    pub fn between(self, low: i64, high: i64) -> i64 {
        fastrand::Rng::with_seed(self.0).i64(low..=high.max(low))
    }

    pub fn pick<T>(self, choices: &[T]) -> Option<&T> {
        fastrand::Rng::with_seed(self.0).choice(choices)
    }
}
