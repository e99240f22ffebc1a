//! A kill cannot reveal a missing fsync, because the page cache survives the kill. So this test
//! inspects the system calls.

use std::collections::HashMap;

use rustix::process::Signal;

use crate::harness::ledger::Seen;
use crate::harness::workload::{Plan, Workload};
use crate::harness::{Clock, Sandbox, endure, wait_until};

const CALLS: &str = "write,writev,sendto,sendmsg,fsync,fdatasync,/^rename,/^unlink";
/// The format of RocksDB's write-ahead log: the block size, the size of the header that starts each
/// block, and the bytes of a range deletion from the start of the tail.
const BLOCK_BYTES: usize = 32 << 10;
const HEADER_BYTES: usize = 7;
const FROM_FIRST_KEY: [u8; 10] = [8, 0, 0, 0, 0, 0, 0, 0, 0, 8];
const DELETE_RANGE: u8 = 0x0e;
/// The size of the TLS alert that closes a connection. Every reply is longer.
const ALERT_BYTES: i64 = 24;

/// A system call that succeeded.
#[derive(Clone)]
struct Call {
    name: String,
    /// The path or socket of the call's file descriptor. Otherwise the call's first path argument.
    file: String,
    /// For a write to the write-ahead log: the bytes, without the headers that may split a record.
    logged: Vec<u8>,
    result: i64,
    /// The line numbers in the trace where the call began and ended.
    began: usize,
    ended: usize,
}

struct Trace(Vec<Call>);

impl Trace {
    fn read(text: &str) -> Self {
        let (mut calls, mut unfinished, mut lengths) = (Vec::new(), HashMap::new(), HashMap::new());
        for (ended, line) in text.lines().enumerate() {
            let (thread, line) = line.split_once(' ').unwrap();
            if let Some(start) = line.strip_suffix("<unfinished ...>") {
                unfinished.insert(thread, (ended, start));
                continue;
            }
            let (began, start) = unfinished.remove(thread).unwrap_or((ended, line));
            let result = line.rsplit_once(" = ").and_then(|(_, result)| result.parse().ok());
            let Some((result, (name, arguments))) = result.zip(start.trim().split_once('(')) else {
                continue;
            };
            let quoted = arguments.split('"').nth(1).unwrap_or_default();
            let described = arguments.split([',', ' ', ')']).next().unwrap().split_once('<');
            let file = match described.filter(|(descriptor, _)| *descriptor != "AT_FDCWD") {
                Some((_, file)) => file.trim_end_matches('>'),
                None => quoted,
            };
            let mut logged = Vec::new();
            if name == "write" && file.contains("/store/") && file.strip_suffix(".log").is_some() {
                let length: &mut usize = lengths.entry(file).or_default();
                logged = hex::decode(quoted.replace("\\x", "")).unwrap();
                logged.retain(|_| {
                    *length += 1;
                    (*length - 1) % BLOCK_BYTES >= HEADER_BYTES
                });
            }
            calls.push(Call { name: name.into(), file: file.into(), logged, result, began, ended });
        }
        Self(calls)
    }

    fn without(&self, is_dropped: impl Fn(&Call) -> bool) -> Self {
        Self(self.0.iter().filter(|call| !is_dropped(call)).cloned().collect())
    }

    /// The last call of a kind on a file that ended before the line `before`.
    fn last(&self, name: &str, file: &str, before: usize) -> Option<&Call> {
        let earlier = &self.0[..self.0.partition_point(|call| call.ended < before)];
        earlier.iter().rfind(|call| call.name.contains(name) && call.file.ends_with(file))
    }

    /// Whether an fsync of `file` began after `after` had ended, and ended before the line `before`.
    /// Another thread's fsync may overlap that one, so the last to end is not enough.
    fn is_synced(&self, file: &str, after: &Call, before: usize) -> bool {
        let earlier = &self.0[..self.0.partition_point(|call| call.ended < before)];
        let mut since = earlier.iter().rev().take_while(|call| call.ended > after.ended);
        since.any(|call| {
            call.name.contains("sync") && call.file.ends_with(file) && call.began > after.ended
        })
    }

    /// The calls whose reply started too early: before their record and all earlier writes to the
    /// write-ahead log were fsynced.
    fn early_replies<'a>(&self, seen: &'a [Seen], address: &str) -> Vec<&'a str> {
        let (mut records, mut first_writes) = (HashMap::<&[u8], Vec<&Call>>::new(), HashMap::new());
        for write in self.0.iter().filter(|call| !call.logged.is_empty()) {
            first_writes.entry(&write.file).or_insert(write);
            for mark in ["RECIP00001MT", "BANK000001ST"] {
                for at in memchr::memmem::find_iter(&write.logged, mark) {
                    records.entry(&write.logged[at..at + 25]).or_default().push(write);
                }
            }
        }
        let mut early = Vec::new();
        let mut by_port: Vec<_> = seen.iter().collect();
        by_port.sort_by_key(|call| call.port);
        for calls in by_port.chunk_by(|a, b| a.port == b.port) {
            let socket = format!("TCP:[{address}->127.0.0.1:{}]", calls[0].port);
            let is_sent = |call: &&Call| call.file == socket && call.result > ALERT_BYTES;
            let sent: Vec<_> = self.0.iter().filter(is_sent).collect();
            let (handshake, replies) = sent.split_at(sent.len() - calls.len());
            assert!(handshake.len() <= 2, "a reply took several writes");
            for (call, reply) in calls.iter().zip(replies) {
                // An authorization's transaction id appears again in its grant, which a later call
                // writes.
                let writes = records.get(call.tran_id.as_bytes()).map_or(&[][..], |it| it);
                let is_authorization = call.answer.as_ref().is_some_and(|it| it.1.is_empty());
                let write = if is_authorization { writes.first() } else { writes.last() };
                let is_durable = write.is_some_and(|write| {
                    let is_named = self.is_synced("/store", first_writes[&write.file], reply.began);
                    is_named && self.is_synced(&write.file, write, reply.began)
                });
                early.extend((!is_durable).then_some(&*call.tran_id));
            }
        }
        early
    }

    /// Whether the last temporary file in `folder` was fsynced, then renamed, and then the folder
    /// was fsynced.
    fn is_published(&self, folder: &str, draft: &str, before: &Call) -> bool {
        let draft = format!("/{folder}/{draft}.partial");
        self.last("rename", &draft, before.began).is_some_and(|rename| {
            let written = self.last("write", &draft, rename.began);
            written.is_some_and(|write| self.is_synced(&draft, write, rename.began))
                && self.is_synced(&format!("/{folder}"), rename, before.began)
        })
    }

    /// Whether each deletion came after its replacement was written: first for the tail, then for
    /// segments.
    fn deletions_are_safe(&self) -> [bool; 2] {
        let cuts_tail = |call: &&Call| {
            let mut places = memchr::memmem::find_iter(&call.logged, &FROM_FIRST_KEY);
            places.any(|at| at >= 2 && call.logged[at - 2] == DELETE_RANGE)
        };
        let is_removal =
            |call: &&Call| call.name.contains("unlink") && call.file.ends_with(".volume");
        let cuts: Vec<_> = self.0.iter().filter(cuts_tail).collect();
        let removals: Vec<_> = self.0.iter().filter(is_removal).collect();
        assert!(!cuts.is_empty() && !removals.is_empty());
        [
            cuts.iter().all(|cut| {
                ["end", "volume"].iter().all(|it| self.is_published("history", it, cut))
            }),
            removals.iter().all(|removal| self.is_published("archive", "volume", removal)),
        ]
    }
}

#[test]
fn under_load_each_reply_follows_its_sync_and_each_deletion_its_replacements() {
    let mut sandbox = Sandbox::start();
    let mut workload = Workload::gather(&mut sandbox, Plan { callers: 8, ..Plan::SMALL });
    // Yesterday's records are left in the tail, to be packed and archived as the load begins.
    Clock::of(&sandbox).shift(-86_400);
    sandbox.start_relay(&mut sandbox.on_relay_clock(&["serve"]));
    workload.during(|load| load.goes_on(20));
    sandbox.stop_relay(Signal::KILL);
    std::fs::remove_file(sandbox.path("clock")).unwrap();
    workload.take_ledger();

    workload.during(|load| {
        load.while_clock_moves(|| {});
        sandbox.start_relay(&mut sandbox.traced_at(CALLS, &["-yy", "-x", "-s", "1000000"]));
        wait_until("yesterday is archived", || !sandbox.volumes("archive").is_empty());
        load.goes_on(endure::scale(300, 10_000));
    });
    let ledger = workload.take_ledger();
    sandbox.stop_relay(Signal::TERM);
    let end = format!("{} +++ exited with 0", sandbox.relay_pid());
    let has_ended = |trace: &str| {
        trace
            .lines()
            .last()
            .is_some_and(|it| it.split_whitespace().collect::<Vec<_>>().join(" ").starts_with(&end))
    };
    wait_until("the trace is whole", || has_ended(&sandbox.trace()));
    let (trace, address) = (Trace::read(&sandbox.trace()), sandbox.recipient(0).address);

    for kind in ["Honest", "grant", "redeem", "refresh", "withdraw"] {
        assert!(ledger.count(&[kind, "200"]) > 0, "no {kind}");
    }
    assert_eq!(ledger.acknowledged(), ledger.calls.len());
    assert_eq!(trace.early_replies(&ledger.calls, &address), [""; 0]);
    assert_eq!(trace.deletions_are_safe(), [true, true]);
    let is_log_sync = |call: &Call| call.name == "fdatasync" && call.file.contains("/store/");
    let syncs = trace.0.iter().filter(|call| is_log_sync(call)).count();
    println!("{} replies followed {syncs} syncs", ledger.calls.len());

    // The check must fail on the same trace with some fsyncs removed.
    let hasty = trace.without(|call| is_log_sync(call) && call.began % 2 == 0);
    assert!(!hasty.early_replies(&ledger.calls, &address).is_empty());
    for (file, safe) in [
        ("/history/volume.partial", [false, true]),
        ("/history", [false, true]),
        ("/archive/volume.partial", [true, false]),
        ("/archive", [true, false]),
    ] {
        let hasty = trace.without(|call| call.name == "fsync" && call.file.ends_with(file));
        assert_eq!(hasty.deletions_are_safe(), safe, "{file}");
    }
}
