//! RocksDB's write-ahead log in two cases: a torn last write after a power loss, and damage to data
//! that was already fsynced. RocksDB alone mistakes some damage for the end of the write-ahead log,
//! and refuses some torn writes.

use std::fs;
use std::ops::Range;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::workload::{Plan, Workload};
use crate::harness::{Sandbox, endure};

const BLOCK_BYTES: usize = 32 << 10;
const HEADER_BYTES: usize = 7;
const SECTOR_BYTES: usize = 512;

/// Serves until the last block of the write-ahead log has some records and free space. Returns the
/// write-ahead log. No seal covers these records, so only the write-ahead log can reveal a loss.
fn crash(sandbox: &mut Sandbox, workload: &mut Workload) -> Vec<u8> {
    sandbox.edit("relay.toml", |config| config["history"] = json!({ "seal_interval": "1h" }));
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    workload.during(|load| load.goes_on(100));
    let read = |sandbox: &Sandbox| fs::read(sandbox.store_log()).unwrap();
    while !(8000..24_000).contains(&(read(sandbox).len() % BLOCK_BYTES)) {
        workload.during(|load| load.goes_on(1));
    }
    sandbox.stop_relay(Signal::KILL);
    read(sandbox)
}

/// Each record starts with a 4-byte checksum, a 2-byte length and a 1-byte type.
fn records_of_last_block(log: &[u8]) -> Vec<Range<usize>> {
    let record_at = |at: usize| {
        let length = u16::from_le_bytes(*log.get(at + 4..)?.first_chunk()?);
        Some(at..at + HEADER_BYTES + usize::from(length))
    };
    let first = record_at(log.len() / BLOCK_BYTES * BLOCK_BYTES);
    std::iter::successors(first, |record| record_at(record.end)).collect()
}

#[test]
fn a_write_that_was_torn_is_dropped_with_a_warning() {
    let mut sandbox = Sandbox::start();
    let mut workload = Workload::gather(&mut sandbox, Plan::SMALL);
    let (mut random, tears) = (fastrand::Rng::with_seed(22), endure::scale(3, 30));
    for tear in 0..tears {
        let mut log = crash(&mut sandbox, &mut workload);
        // A record of 2,048 bytes that was never fsynced.
        let (start, end) = (log.len(), log.len() + HEADER_BYTES + 2048);
        log.extend([1, 2, 3, 4, 0, 8, 1]);
        log.extend(std::iter::repeat_with(|| random.u8(1..)).take(2048));
        match tear % 3 {
            0 => log.truncate(random.usize(start + 1..end)),
            // The file has grown, but only some of its sectors were written, or none.
            1 => log[(start + 100).next_multiple_of(SECTOR_BYTES)..].fill(0),
            _ => log[start..].fill(0),
        }
        fs::write(sandbox.store_log(), log).unwrap();
        sandbox.operate(&["history", "verify"]);
    }
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    workload.judge(&mut sandbox);
    assert_eq!(sandbox.log().matches("ended in a torn write").count(), tears);
}

#[test]
fn damage_to_what_was_synced_is_named_and_stops_the_start_until_it_is_accepted() {
    type Damage = fn(&mut [u8]);
    let mut sandbox = Sandbox::start();
    let mut workload = Workload::gather(&mut sandbox, Plan::SMALL);
    let (intact, path) = (crash(&mut sandbox, &mut workload), sandbox.store_log());
    let (records, name) = (records_of_last_block(&intact), path.to_str().unwrap());
    let (middle, last) = (&records[records.len() / 2], &records[records.len() - 1]);
    let damages: [(_, Damage); 6] = [
        (middle, |record| record[5] |= 0x40),
        (middle, |record| record[..HEADER_BYTES].fill(0)),
        (middle, |record| record[6] = 5),
        (last, |record| record[5] += 1),
        (last, |record| record[20] ^= 1),
        (middle, |record| record[20] ^= 1),
    ];
    for (record, damage) in damages {
        let mut log = intact.clone();
        damage(&mut log[record.clone()]);
        fs::write(&path, &log).unwrap();
        let place = format!("{name} is damaged at byte {}", record.start);
        assert!(sandbox.refused(&["history", "verify"]).contains(&place));
        assert!(sandbox.refused(&["serve"]).contains(&place));
        assert_eq!(fs::read(&path).unwrap(), log, "the evidence is left as it is");
    }
    let export = sandbox.command(&["history", "export"]).output().unwrap();
    assert!(
        !export.status.success() && !export.stdout.is_empty(),
        "it gives what it can, and fails"
    );

    sandbox.operate(&["history", "reseal", "--reason", "the disk was replaced"]);
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    let faults = workload.take_ledger().faults_against(sandbox.history());
    assert!((1..100).contains(&faults.len()) && faults.iter().all(|it| it.starts_with("lost")));
}
