//! A workload of grants, data calls, refreshes and withdrawals for many subjects. It runs while a
//! test injects faults into the relay. Afterwards, everything that the callers saw is verified.

mod caller;
mod hosts;
mod subject;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::thread;
use std::time::Duration;

use jiff::civil::{Date, Weekday};
use rustix::process::Signal;
use serde_json::Value;

pub use hosts::Host;

use super::ledger::Ledger;
use super::recount::{Counts, counted_as, reported};
use super::rogue::Rogue;
use super::{Sandbox, text, wait_until};
use caller::Caller;
use subject::Subject;

#[derive(Clone, Copy)]
pub struct Plan {
    pub callers: usize,
    pub subjects_each: usize,
    pub hosts: &'static [Host],
    /// The percentage of data calls in which the provider misbehaves or the caller disconnects.
    pub mischief_per_cent: u8,
    /// Makes each consent 50 kB, which quickly fills the store's write buffer. Works only at a
    /// bank.
    pub has_large_consents: bool,
}

pub struct Workload {
    groups: Vec<(Caller, Vec<Subject>)>,
    progress: Arc<Progress>,
    _hosts: Vec<Rogue>,
}

#[derive(Default)]
pub struct Progress {
    pub acknowledged: AtomicUsize,
    transfers: AtomicUsize,
    put_off: AtomicUsize,
    accounts: AtomicU64,
    /// Odd while the clock is being moved.
    clock_moves: AtomicUsize,
    is_over: AtomicBool,
}

/// Stops the load on drop, even after a panic.
struct Ending<'a>(&'a Progress);

impl Plan {
    pub const SMALL: Self = Self {
        callers: 4,
        subjects_each: 3,
        hosts: &[Host::Json],
        mischief_per_cent: 0,
        has_large_consents: false,
    };
}

impl Workload {
    /// Stops the relay, and configures the workload's providers for the relay's next start.
    pub fn gather(sandbox: &mut Sandbox, plan: Plan) -> Self {
        sandbox.stop_relay(Signal::TERM);
        let (progress, mut hosts) = (Arc::default(), Vec::new());
        sandbox.edit("relay.toml", |config| {
            hosts.extend(plan.hosts.iter().map(|host| host.start(config)));
        });
        let subject = |number| Subject::new(number, plan.hosts[number % plan.hosts.len()]);
        let group = |number: usize| {
            let numbers = number * plan.subjects_each..(number + 1) * plan.subjects_each;
            (Caller::new(sandbox, plan, &progress, number), numbers.map(subject).collect())
        };
        Self { groups: (0..plan.callers).map(group).collect(), progress, _hosts: hosts }
    }

    /// Runs `work` under load. The relay need not be running.
    pub fn during<T>(&mut self, work: impl FnOnce(&Progress) -> T) -> T {
        let progress = &*self.progress;
        progress.is_over.store(false, SeqCst);
        thread::scope(|scope| {
            let _ending = Ending(progress);
            for (caller, subjects) in &mut self.groups {
                scope.spawn(move || keep_calling(caller, subjects));
            }
            work(progress)
        })
    }

    /// Tries every token that was ever issued, stops the relay, and returns the ledger.
    pub fn disperse(mut self, sandbox: &mut Sandbox) -> Ledger {
        thread::scope(|scope| {
            for (caller, subjects) in &mut self.groups {
                scope.spawn(move || {
                    for subject in subjects {
                        wait_until("its tokens are tried", || {
                            subject.audit(caller, usize::MAX).is_some()
                        });
                    }
                    caller.hang_up();
                });
            }
        });
        sandbox.stop_relay(Signal::TERM);
        self.take_ledger()
    }

    /// The ledger since the last call of this method.
    pub fn take_ledger(&mut self) -> Ledger {
        let mut ledger = Ledger::default();
        for (caller, _) in &mut self.groups {
            ledger.absorb(std::mem::take(&mut caller.ledger));
        }
        ledger
    }

    /// Runs [`Self::disperse`], and verifies the replies, the history, the seals and the
    /// statistics.
    #[track_caller]
    pub fn judge(self, sandbox: &mut Sandbox) -> Ledger {
        let ledger = self.disperse(sandbox);
        let (export, mut recounts) = (sandbox.operate(&["history", "export"]), BTreeMap::new());
        let records = export.lines().map(|line| serde_json::from_str(line).unwrap());
        let faults = ledger.faults_against(records.inspect(|record: &Value| {
            if let Some(key) = counted_as(record) {
                let counts: &mut Counts =
                    recounts.entry(text(&record["provider"]).to_owned()).or_default();
                *counts.entry(key).or_default() += 1;
            }
        }));
        assert!(
            faults.is_empty(),
            "{} faults: {:#?}",
            faults.len(),
            &faults[..faults.len().min(9)]
        );
        for kind in ["grant", "redeem", "refresh", "withdraw", "Honest"] {
            assert!(ledger.count(&[kind, "200"]) > 0, "no {kind} in {:#?}", ledger.outcomes);
        }
        assert!(!sandbox.operate(&["history", "verify"]).contains("not sealed"));
        for (provider, recount) in recounts {
            let dates = recount.keys().map(|key| key[2..10].parse::<Date>().unwrap());
            let weeks: BTreeSet<_> =
                dates.map(|date| date.nth_weekday(1, Weekday::Sunday).unwrap()).collect();
            let reports = weeks.into_iter().map(|week| sandbox.statistics(&provider, week, "2"));
            assert_eq!(reported(&reports.collect::<Vec<_>>()), recount, "{provider}");
        }
        ledger
    }
}

impl Progress {
    /// Waits until `transfers` more data calls have succeeded.
    #[track_caller]
    pub fn goes_on(&self, transfers: usize) {
        self.waits_for("transfers go on", &self.transfers, transfers);
    }

    /// Waits until `calls` more calls have been told to retry later.
    #[track_caller]
    pub fn is_put_off(&self, calls: usize) {
        self.waits_for("calls are put off", &self.put_off, calls);
    }

    pub fn transfers(&self) -> usize {
        self.transfers.load(SeqCst)
    }

    /// Tolerates the refusals that `moving` may cause: expired logins and codes, and tokens that
    /// are refused while the clock moves.
    pub fn while_clock_moves(&self, moving: impl FnOnce()) {
        self.clock_moves.fetch_add(1, SeqCst);
        moving();
        self.clock_moves.fetch_add(1, SeqCst);
    }

    #[track_caller]
    fn waits_for(&self, what: &str, count: &AtomicUsize, more: usize) {
        let enough = count.load(SeqCst) + more;
        wait_until(what, || {
            assert!(!self.is_over.load(SeqCst), "a caller has panicked");
            count.load(SeqCst) >= enough
        });
    }
}

fn keep_calling(caller: &mut Caller, subjects: &mut [Subject]) {
    let progress = Arc::clone(&caller.progress);
    let _ending = Ending(&progress);
    while !progress.is_over.load(SeqCst) {
        if caller.is_wary {
            // Make a call that changes nothing, so that a long outage does not leave every token in
            // an unknown state.
            for subject in &mut *subjects {
                subject.is_audited = false;
            }
            thread::sleep(Duration::from_millis(30));
            caller.send("apis", &caller.recipient.bank_apis());
        } else {
            subjects[caller.random.usize(..subjects.len())].act(caller);
        }
    }
    caller.hang_up();
}

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}
