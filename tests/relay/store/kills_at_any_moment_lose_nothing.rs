//! SIGKILL under load: at random times, and at chosen system calls during crash recovery, packing
//! and archiving.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::workload::{Host, Plan, Progress, Workload};
use crate::harness::{Clock, Sandbox, endure, run, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Moment {
    Serving,
    Recovering,
    Packing,
    Archiving,
}

/// Every kill outside `Serving` finds records in the tail, left by the previous kill.
const CYCLE: [Moment; 7] = {
    use Moment::{Archiving, Packing, Recovering, Serving};
    [Serving, Recovering, Serving, Packing, Serving, Archiving, Recovering]
};
/// The kill points while a volume is written: a system call on the temporary file, and which
/// occurrence of that call. At the latest point, the volume has its final name, and the data that
/// it replaces still exists.
const DRAFT_CALLS: [(&str, u8); 4] = [("/^unlink", 2), ("/^rename", 1), ("fsync", 1), ("write", 1)];
/// The system calls that RocksDB makes to replay its write-ahead log, and the minimum count of
/// each.
const RECOVERY_CALLS: [(&str, u8); 4] =
    [("fdatasync", 3), ("fsync", 3), ("/^rename", 2), ("/^unlink", 2)];

struct Killer {
    sandbox: Sandbox,
    random: Rng,
    days_ahead: i64,
    kills: BTreeMap<Moment, usize>,
}

impl Killer {
    fn kill(&mut self, moment: Moment, load: &Progress) {
        let kills = self.kills.entry(moment).or_default();
        let draft_call = DRAFT_CALLS[*kills % DRAFT_CALLS.len()];
        *kills += 1;
        match moment {
            Moment::Serving => {
                // A clean stop packs the tail, so that some days have several segments to merge.
                if self.random.u8(..4) == 0 {
                    self.serve(load);
                    self.sandbox.stop_relay(Signal::TERM);
                }
                self.serve(load);
                sleep(Duration::from_micros(self.random.u64(..20_000)));
                self.sandbox.stop_relay(Signal::KILL);
            }
            Moment::Recovering => {
                let (call, most) = self.random.choice(RECOVERY_CALLS).unwrap();
                let (starts, number) = (self.starts(), self.random.u8(1..=most));
                self.launch_to_die_at((call, number), &[]);
                self.wait_for_death();
                assert_eq!(self.starts(), starts, "{call} {number} came after the recovery");
            }
            Moment::Packing => {
                let draft = self.sandbox.only_at("history/volume.partial");
                self.launch_to_die_at(draft_call, &["-f", &draft]);
                let enough = load.transfers() + 10;
                wait_until("it serves", || {
                    self.sandbox.relay_has_ended() || load.transfers() > enough
                });
                self.pass_midnight(load);
                self.wait_for_death();
            }
            Moment::Archiving => {
                self.pass_midnight(load);
                let draft = self.sandbox.only_at("archive/volume.partial");
                self.launch_to_die_at(draft_call, &["-f", &draft]);
                self.wait_for_death();
            }
        }
    }

    fn serve(&mut self, load: &Progress) {
        self.sandbox.start_relay(&mut self.sandbox.on_relay_clock(&["serve"]));
        load.goes_on(self.random.usize(1..endure::scale(80, 1000)));
    }

    fn launch_to_die_at(&mut self, (call, number): (&str, u8), options: &[&str]) {
        let (trace, kill) =
            (format!("--trace={call}"), format!("--inject={call}:signal=KILL:when={number}"));
        self.sandbox.launch_relay(&mut self.sandbox.traced(&[options, &[&trace, &kill]].concat()));
    }

    fn wait_for_death(&mut self) {
        wait_until("strace kills the relay", || self.sandbox.relay_has_ended());
        wait_until("strace says so", || self.sandbox.trace().contains("killed by SIGKILL"));
    }

    fn pass_midnight(&mut self, load: &Progress) {
        self.days_ahead += 1;
        load.while_clock_moves(|| Clock::of(&self.sandbox).shift(self.days_ahead * 86_400));
    }

    fn starts(&self) -> usize {
        self.sandbox.log().matches(" serving ").count()
    }
}

#[test]
fn every_acknowledged_call_has_one_record_and_every_token_keeps_its_state() {
    let mut sandbox = Sandbox::start();
    let many = Plan { callers: 12, hosts: &[Host::Json, Host::Xml, Host::Telegram], ..Plan::SMALL };
    let mut workload = Workload::gather(&mut sandbox, endure::scale(Plan::SMALL, many));
    // Seal often, so that some kills interrupt the writing of a seal.
    sandbox.edit("relay.toml", |config| config["history"] = json!({ "seal_interval": "50ms" }));
    Clock::of(&sandbox).shift(0);
    let mut killer =
        Killer { sandbox, random: Rng::with_seed(10), days_ahead: 0, kills: BTreeMap::new() };
    for moment in CYCLE.into_iter().cycle().take(endure::scale(CYCLE.len(), 200)) {
        workload.during(|load| killer.kill(moment, load));
        killer.sandbox.operate(&["history", "verify"]);
    }

    workload.during(|load| killer.serve(load));
    let Killer { mut sandbox, kills, .. } = killer;
    wait_until("the closed days are archived", || sandbox.volumes("history").len() <= 1);
    assert!(!sandbox.volumes("archive").is_empty());
    let ledger = workload.judge(&mut sandbox);
    println!("kills: {kills:?}\n{ledger}");
}

#[test]
fn the_ledger_shows_a_record_that_is_lost_doubled_changed_or_invented_and_a_store_rolled_back() {
    let mut sandbox = Sandbox::start();
    let mut workload = Workload::gather(&mut sandbox, Plan { subjects_each: 8, ..Plan::SMALL });
    let (data, copy) = (sandbox.path("data"), sandbox.path("copy"));
    let mut serve = |sandbox: &mut Sandbox| {
        sandbox.start_relay(&mut sandbox.command(&["serve"]));
        workload.during(|load| load.goes_on(100));
        sandbox.stop_relay(Signal::TERM);
    };
    serve(&mut sandbox);
    run(Command::new("cp").arg("-a").args([&data, &copy]));
    serve(&mut sandbox);
    let whole = sandbox.history();
    fs::remove_dir_all(&data).unwrap();
    fs::rename(copy, data).unwrap();
    let mut ledger = workload.take_ledger();

    let call = whole.iter().position(|it| it["api_code"] == "BA04" && it["status"] == 200).unwrap();
    let event = whole.iter().position(|it| it["kind"] == "consent_granted").unwrap();
    let kinds = |faults: Vec<String>| -> Vec<String> {
        let mut kinds: Vec<_> =
            faults.iter().map(|it| it.split(':').next().unwrap().into()).collect();
        kinds.sort();
        kinds.dedup();
        kinds
    };
    let after = |change: &dyn Fn(&mut Vec<Value>)| {
        let mut history = whole.clone();
        change(&mut history);
        kinds(ledger.faults_against(history))
    };
    assert_eq!(after(&|_| {}), [""; 0]);
    for at in [call, event] {
        assert_eq!(after(&|history| _ = history.remove(at)), ["lost"]);
        assert_eq!(after(&|history| history.push(history[at].clone())), ["doubled"]);
    }
    assert_eq!(after(&|history| history[call]["rsp_code"] = "40101".into()), ["misrecorded"]);
    assert_eq!(after(&|history| history[call]["tran_id"] = "X".into()), ["invented", "lost"]);

    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    ledger.absorb(workload.disperse(&mut sandbox));
    assert_eq!(kinds(ledger.faults_against(sandbox.history())), ["lost", "refused", "revived"]);
}
