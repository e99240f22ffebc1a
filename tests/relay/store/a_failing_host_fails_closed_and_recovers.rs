//! Host faults under load: a full, failing or stalled disk, no free file descriptors, and clock
//! steps.

use std::fs;

use rustix::process::{Resource, Signal};
use serde_json::json;

use crate::harness::workload::{Plan, Progress, Workload};
use crate::harness::{Clock, Sandbox, StalledDisk, endure, wait_until};

const DAY: i64 = 86_400;

/// Asserts that calls are told to retry later, that no call is served, and that `/readyz` reports
/// `cause`.
#[track_caller]
fn assert_closed(sandbox: &Sandbox, load: &Progress, cause: &str) {
    wait_until(cause, || {
        sandbox.admin("/readyz").is_some_and(|it| it.status == 503 && it.body.contains(cause))
    });
    load.is_put_off(2 * Plan::SMALL.callers);
    let transfers = load.transfers();
    load.is_put_off(2 * Plan::SMALL.callers);
    assert_eq!(load.transfers(), transfers);
    assert_eq!(sandbox.admin("/healthz").unwrap().status, 200);
    assert!(sandbox.metric("unrecorded_total", "") > 0);
}

#[test]
fn a_disk_that_is_full_fails_its_syncs_or_stalls_costs_no_acknowledged_call() {
    let mut sandbox = Sandbox::start();
    let mut workload = Workload::gather(&mut sandbox, Plan::SMALL);
    let mut random = fastrand::Rng::with_seed(23);

    // With SIGXFSZ ignored, a write is truncated at the size limit, like the write that fills a
    // disk.
    sandbox.restart_through(&["sh", "-c", r#"trap "" XFSZ; exec "$@""#, "sh"]);
    workload.during(|load| {
        for _ in 0..endure::scale(1, 20) {
            load.goes_on(30);
            let written = fs::metadata(sandbox.store_log()).unwrap().len();
            sandbox.limit(Resource::Fsize, Some(written + random.u64(..5000)));
            load.is_put_off(1);
            sandbox.limit(Resource::Fsize, Some(0));
            assert_closed(&sandbox, load, "cannot open the store");
            sandbox.limit(Resource::Fsize, None);
        }
        load.goes_on(30);
    });

    // strace counts system calls per thread. So this fails one batch, and then the first attempt to
    // reopen the store.
    for (error, cause) in [("ENOSPC", "No space left on device"), ("EIO", "Input/output error")] {
        sandbox.stop_relay(Signal::KILL);
        let failing = format!("--inject=fdatasync:error={error}:when=60..61");
        sandbox.start_relay(&mut sandbox.traced_at("fdatasync", &[&failing]));
        workload.during(|load| {
            load.is_put_off(1);
            sandbox.wait_for_log(cause);
            load.goes_on(30);
        });
    }

    workload.during(|load| {
        load.goes_on(10);
        let stall = StalledDisk::new(&sandbox);
        assert_closed(&sandbox, load, "has not finished in time");
        sandbox.wait_for_log("the store has stalled");
        drop(stall);
        load.goes_on(30);
    });
    workload.judge(&mut sandbox);
}

#[test]
fn without_descriptors_the_store_and_the_seals_wait_and_then_go_on() {
    let mut sandbox = Sandbox::start();
    let mut workload =
        Workload::gather(&mut sandbox, Plan { has_large_consents: true, ..Plan::SMALL });
    sandbox.edit("relay.toml", |config| config["history"] = json!({ "seal_interval": "50ms" }));
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    workload.during(|load| {
        load.goes_on(50);
        // Open connections are served until RocksDB's write buffer is full and RocksDB needs a new
        // file.
        sandbox.limit(Resource::Nofile, Some(3));
        load.is_put_off(1);
        for words in ["upkeep failed", "the store cannot write", "cannot open the store"] {
            let says_why =
                |line: &str| line.contains(words) && line.contains("Too many open files");
            wait_until(words, || sandbox.log().lines().any(says_why));
        }
        sandbox.limit(Resource::Nofile, None);
        load.goes_on(30);
    });
    let seal = || fs::read(sandbox.path("data/history/end.seal")).unwrap();
    let old = seal();
    workload.during(|load| load.goes_on(1));
    wait_until("it seals again", || seal() != old);
    workload.judge(&mut sandbox);
}

#[test]
fn packing_and_archiving_that_fail_delete_nothing_and_hold_up_no_call() {
    let mut sandbox = Sandbox::start();
    let mut workload = Workload::gather(&mut sandbox, Plan::SMALL);
    let clock = Clock::of(&sandbox);
    clock.shift(0);
    // The clean stop leaves one segment, and the kill leaves a tail.
    for how in [Signal::TERM, Signal::KILL] {
        sandbox.start_relay(&mut sandbox.on_relay_clock(&["serve"]));
        workload.during(|load| load.goes_on(20));
        sandbox.stop_relay(how);
    }

    let segment = sandbox.volumes("history").remove(0);
    for (days, file, call, error, task) in [
        (1, "archive/volume.partial", "write", "ENOSPC", "archive"),
        // The archive is already renamed, but the rename may not survive a power loss.
        (2, "archive", "fsync", "EIO", "archive"),
        (3, "history/volume.partial", "openat", "EMFILE", "pack"),
    ] {
        assert!(segment.exists(), "it was deleted by day {days}");
        workload.during(|load| load.while_clock_moves(|| clock.shift(days * DAY)));
        let failing = [&*sandbox.only_at(file), &format!("--inject={call}:error={error}")];
        sandbox.start_relay(&mut sandbox.traced_at(call, &failing));
        wait_until(task, || sandbox.metric("upkeep_failures_total", task) > 0);
        workload.during(|load| load.goes_on(20));
        sandbox.stop_relay(Signal::KILL);
    }
    sandbox.start_relay(&mut sandbox.on_relay_clock(&["serve"]));
    wait_until("each day is archived", || {
        sandbox.volumes("archive").len() >= 3 && !segment.exists()
    });
    workload.judge(&mut sandbox);
}

#[test]
fn a_clock_that_steps_either_way_is_reported_revives_no_token_and_deletes_no_record() {
    let mut sandbox = Sandbox::start();
    let mut workload = Workload::gather(&mut sandbox, Plan::SMALL);
    let clock = Clock::of(&sandbox);
    clock.shift(0);
    sandbox.start_relay(&mut sandbox.on_relay_clock(&["serve"]));
    // The portal is down, so that it gets no reports for the skipped weeks.
    sandbox.portal_faults(&["down"]);
    let steps = || sandbox.log().matches("the clock has stepped").count();
    let step_to = |seconds| {
        let before = steps();
        clock.shift(seconds);
        wait_until("the step is logged", || steps() > before);
    };
    workload.during(|load| {
        load.goes_on(30);
        for seconds in [-2 * DAY, 2 * DAY, 0] {
            load.while_clock_moves(|| step_to(seconds));
            load.goes_on(30);
        }
    });

    // Step past the lifetime of the access tokens. The long run also steps past the retention
    // period.
    workload.during(|load| {
        load.goes_on(30);
        load.while_clock_moves(|| {
            step_to(endure::scale(100, 4 * 366) * DAY);
            wait_until("tokens are refused", || {
                sandbox.metric("refusals_total", "token_expired") > 5
            });
            // Retention runs once a minute, just before archiving. Only the long run waits for
            // retention.
            if endure::scale(false, true) {
                wait_until("retention has run", || !sandbox.volumes("archive").is_empty());
            }
            step_to(0);
        });
        load.goes_on(30);
    });
    workload.judge(&mut sandbox);
}
