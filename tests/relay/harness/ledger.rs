//! What callers saw, for comparison with the history. The ledger uses none of the relay's
//! internals.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use serde_json::Value;

use super::text;

#[derive(Default)]
pub struct Ledger {
    /// Calls on the same connection are in the order that they were sent.
    pub calls: Vec<Seen>,
    /// The transaction ids whose grant or withdrawal was acknowledged.
    pub events: Vec<String>,
    /// Replies that were wrong, whatever the history says.
    pub faults: Vec<String>,
    /// How often each kind of call had each outcome.
    pub outcomes: BTreeMap<String, usize>,
}

pub struct Seen {
    pub tran_id: String,
    /// The caller's local port.
    pub port: u16,
    /// The status, and the code if any. `None` if no reply came, or if the reply does not guarantee
    /// a record.
    pub answer: Option<(u16, String)>,
}

impl Ledger {
    pub fn absorb(&mut self, other: Self) {
        self.calls.extend(other.calls);
        self.events.extend(other.events);
        self.faults.extend(other.faults);
        for (outcome, count) in other.outcomes {
            *self.outcomes.entry(outcome).or_default() += count;
        }
    }

    /// Counts the calls whose outcome contains all of `words`.
    pub fn count(&self, words: &[&str]) -> usize {
        let has_all =
            |outcome: &str| words.iter().all(|word| outcome.split(' ').any(|it| it == *word));
        self.outcomes.iter().filter(|(outcome, _)| has_all(outcome)).map(|(_, count)| count).sum()
    }

    pub fn acknowledged(&self) -> usize {
        self.calls.iter().filter(|call| call.answer.is_some()).count()
    }

    /// Returns every fault. Each acknowledged call or event must have exactly one record. No record
    /// may be duplicated, and no record may describe a call that was never made.
    pub fn faults_against(&self, history: impl IntoIterator<Item = Value>) -> Vec<String> {
        let mut faults = self.faults.clone();
        let mut calls: HashMap<_, _> =
            self.calls.iter().map(|it| (&*it.tran_id, (it, 0))).collect();
        let mut events: HashMap<_, _> =
            self.events.iter().map(|id| (id.clone(), (true, 0))).collect();
        for record in history.into_iter().filter(|record| record["kind"] != "operator") {
            if record["kind"] != "call" {
                events.entry(text(&record["cause"]).to_owned()).or_default().1 += 1;
            } else if let Some((seen, records)) = calls.get_mut(text(&record["tran_id"])) {
                *records += 1;
                faults.extend(seen.differs_from(&record));
            } else {
                faults.push(format!("invented: {record}"));
            }
        }
        let calls = calls.iter().map(|(id, (seen, n))| ("call", *id, seen.answer.is_some(), *n));
        let events = events.iter().map(|(id, (is_due, n))| ("event of", &**id, *is_due, *n));
        for (what, id, is_due, records) in calls.chain(events) {
            match records {
                0 if is_due => faults.push(format!("lost: the {what} {id}")),
                0 | 1 => {}
                _ => faults.push(format!("doubled: the {what} {id}")),
            }
        }
        faults
    }
}

impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} calls, {} acknowledged", self.calls.len(), self.acknowledged())?;
        self.outcomes.iter().try_for_each(|(outcome, count)| writeln!(f, "{count:9} {outcome}"))
    }
}

impl Seen {
    fn differs_from(&self, record: &Value) -> Option<String> {
        let (status, code) = self.answer.as_ref()?;
        let agrees =
            record["status"] == *status && (code.is_empty() || record["rsp_code"] == **code);
        (!agrees).then(|| format!("misrecorded: {status} {code} as {record}"))
    }
}
