//! Seeded random grants, changes, refreshes, withdrawals, suspensions, expiries and calls. Any reply
//! may be lost, and any request may come twice.
//!
//! The relay's clock is frozen between steps, so each deadline is tested to the exact second.

mod model;
mod network;
mod steps;

use std::collections::BTreeMap;

use fastrand::Rng;
use jiff::{Timestamp, ToSpan};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::portal::sunday;
use crate::harness::scripted::{Caller, Scripted, new_subject};
use crate::harness::{Clock, Database, endure};
use model::Model;

/// A run continues until it has seen each of these outcomes.
const IN_BOTH: &str = "grant true,redeem false,refresh Both true,refresh Again true,refresh Refused true,\
    revoke true,revoke false,Operator suspend true,Operator resume true,Provider suspend true,\
    Provider resume true,Provider refuse true,Operator withdraw true,recovered true,left true,left false,\
    call served,call 40101,call 40103,call 40105,call 40106,call 42901";
const IN_FINANCE: &str = "redeem true,refresh Access true,call 40104,call 40301";
const IN_ALL_SECTORS: &str = "refresh Identical true,Platform withdraw true,call 40107,call 40108,\
    call 40306,call 40391,call 40392";
/// Less than three years, because an ended consent is deleted after three years.
const MOST_HOURS: i64 = 1000 * 24;
const MOST_STEPS: usize = 20_000;

struct World {
    relay: Scripted,
    recipients: [Caller; 2],
    providers: [(&'static str, Caller); 2],
    subjects: [String; 2],
    model: Model,
    /// The real token for each of the model's tokens, and the form with each consent's code or
    /// signature.
    tokens: Vec<String>,
    forms: Vec<Value>,
    /// The consent that the next steps act on.
    focus: usize,
    rng: Rng,
    began: Timestamp,
}

impl World {
    fn new(regime: &str, database: Option<&Database>, seed: u64) -> Self {
        let began = model::start_of(sunday(0)) + 12.hours();
        let relay = Scripted::start(regime, database, |sandbox| {
            // The portal uses the real date, so it would refuse every week's statistics.
            sandbox.portal_faults(&["down"]);
            Clock::of(sandbox).freeze(began);
        });
        let providers = if relay.is_finance {
            ["BANK000001", "BANK000002"]
        } else {
            ["COMMS00001", "COMMS00003"]
        };
        Self {
            recipients: [0, 1].map(|number| Caller::new(relay.sandbox.recipient(number))),
            providers: providers.map(|code| (code, Caller::new(relay.sandbox.provider(code)))),
            subjects: [new_subject(), new_subject()],
            model: Model::new(relay.is_finance, began),
            tokens: Vec::new(),
            forms: Vec::new(),
            focus: 0,
            rng: Rng::with_seed(seed),
            began,
            relay,
        }
    }

    /// Runs at least `steps` steps and counts their outcomes. The error describes the first
    /// difference between the relay and the model.
    fn run(&mut self, steps: usize) -> Result<BTreeMap<String, usize>, String> {
        let wanted =
            [IN_BOTH, if self.relay.is_finance { IN_FINANCE } else { IN_ALL_SECTORS }].join(",");
        let mut seen = BTreeMap::new();
        for step in 0..MOST_STEPS {
            if step >= steps && wanted.split(',').all(|it| seen.contains_key(it)) {
                return Ok(seen);
            }
            if step == steps / 2 {
                self.relay.restart(Signal::KILL);
            }
            // The planned steps may use half of `MOST_HOURS`. The other half is kept for extra
            // steps.
            let hours = MOST_HOURS * i64::try_from(step + 1).unwrap()
                / i64::try_from(step + steps).unwrap();
            let outcome = self.step(self.began + hours.hours()).map_err(|difference| {
                let (now, consent) = (self.model.now, &self.model.consents[self.focus]);
                format!("step {step} at {now}: {difference}\n{consent:?}")
            })?;
            for outcome in outcome.split(',') {
                *seen.entry(outcome.to_owned()).or_default() += 1;
            }
        }
        panic!("not all of {wanted} came about: {seen:?}");
    }

    fn step(&mut self, latest: Timestamp) -> steps::Outcome {
        let count = self.model.consents.len();
        if count > 0 && self.rng.u8(..8) == 0 {
            self.focus = self.rng.usize(count.saturating_sub(4)..count);
        }
        match self.rng.u8(..100) {
            _ if count == 0 => self.grant(),
            0..9 => self.grant(),
            9..12 => self.redeem(),
            12..28 => self.refresh(),
            28..30 => self.revoke(),
            30..32 => self.leave(),
            32..38 => self.order(),
            38..48 => Ok(self.wait(latest)),
            48..54 => self.recover(),
            _ => self.call(),
        }
    }
}

/// An even seed runs on RocksDB, and an odd seed runs on PostgreSQL.
fn assert_agrees(regime: &str, brief_seed: u64) {
    for seed in endure::scale(brief_seed..=brief_seed, 0..=15) {
        let database = (seed % 2 == 1).then(Database::start);
        let mut world = World::new(regime, database.as_ref(), seed);
        let outcomes =
            world.run(endure::scale(300, 2500)).unwrap_or_else(|it| panic!("seed {seed}, {it}"));
        println!("{regime}, seed {seed}: {} steps: {outcomes:?}", outcomes.values().sum::<usize>());
    }
}

#[test]
fn in_finance() {
    assert_agrees("finance", 1);
}

#[test]
fn in_the_all_sector_regime() {
    assert_agrees("all-sector", 0);
}

#[test]
fn a_relay_that_keeps_other_rules_is_found_out() {
    let mut world = World::new("all-sector", None, 0);
    world
        .relay
        .sandbox
        .edit("relay.toml", |config| config["tokens"] = json!({ "refresh_grace": "0s" }));
    world.relay.sandbox.operate(&["reload"]);
    let difference = world.run(400).unwrap_err();
    assert!(difference.contains("expected refresh Identical"), "{difference}");
}
