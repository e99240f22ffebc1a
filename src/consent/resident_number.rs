//! A login in which the subject enters their resident registration number (guideline pp. 29-30).
//!
//! The types here are stored by position, so their fields and variants must keep their order. No
//! type contains the number.

use jiff::Timestamp;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::LoginId;
use crate::keys::store_keys::StoreKeys;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Conversion {
    AwaitingNumber,
    UnderWay,
    Ended {
        outcome: Outcome,
        at: Timestamp,
    },
    /// Only 0.1.0 stores this: the recipient has used the outcome code, and the outcome is not kept.
    Collected,
    /// The recipient has used `codes` outcome codes. If the browser repeats its step, `again_at` is
    /// set, and one more code is valid.
    Told {
        outcome: Outcome,
        codes: u32,
        again_at: Option<Timestamp>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// The provider has received the subject's CI.
    Converted,
    /// The provider does not have the number, or the number is not the subject's. Neither the
    /// subject nor the recipient is told which.
    NotHeld,
    Cancelled,
    TooManyAttempts,
    Unavailable,
}

/// How many numbers were tried under one key on one day.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Attempts {
    pub day: Date,
    pub count: u32,
}

impl Conversion {
    /// The outcome that a code can fetch, the number of that code, and when the code was made.
    pub fn offered(self) -> Option<(Outcome, u32, Timestamp)> {
        match self {
            Self::Ended { outcome, at } => Some((outcome, 0, at)),
            Self::Told { outcome, codes, again_at: Some(at) } => Some((outcome, codes, at)),
            _ => None,
        }
    }
}

impl Attempts {
    /// Counts one more attempt. Returns `None` if `most` attempts have already been made today.
    pub fn and_one(earlier: Option<Self>, today: Date, most: u32) -> Option<Self> {
        let made = earlier.filter(|earlier| earlier.day >= today);
        let made = made.unwrap_or(Self { day: today, count: 0 });
        (made.count < most).then(|| Self { count: made.count + 1, ..made })
    }
}

impl LoginId {
    /// The code with which the recipient fetches the outcome. The code is derived and not stored,
    /// so a form that is submitted twice gets the same code.
    pub fn outcome_code(self, number: u32, store_keys: &StoreKeys) -> String {
        let (id, later) = (self.to_string(), (number > 0).then(|| number.to_string()));
        let parts = [&*id].into_iter().chain(later.as_deref());
        format!("{id}{}", hex::encode(store_keys.fingerprint("outcome-code", parts).0))
    }

    /// The login that `code` names. The rest of the code is not verified.
    pub fn named_by(code: &str) -> Option<Self> {
        code.get(..2 * size_of::<Self>())?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil;

    use super::*;

    #[test]
    fn attempts_run_out_and_return_the_next_day() {
        let [yesterday, today, tomorrow] = [1, 2, 3].map(|day| civil::date(2025, 6, day));
        let spent = Attempts::and_one(Attempts::and_one(None, today, 2), today, 2);
        assert!(spent.is_some() && Attempts::and_one(spent, today, 2).is_none());
        assert!(Attempts::and_one(spent, yesterday, 2).is_none(), "a call from before midnight");
        assert!(Attempts::and_one(spent, tomorrow, 2).is_some());
    }
}
