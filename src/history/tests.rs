use std::fs;
use std::ops::ControlFlow;

use jiff::{Timestamp, ToSpan};
use tempfile::TempDir;

use super::*;
use crate::consent::tests::noon;
use crate::ids::ConsentId;
use crate::keys::seal::SealKeys;
use crate::keys::store_keys::Fingerprint;
use crate::time::korea;

/// A history with its tail in memory, and the same records in a plain list.
struct Model {
    _dir: TempDir,
    history_dir: HistoryDir,
    keys: SealKeys,
    records: Vec<Record>,
    /// Each block, keyed by the sequence number that follows it. The first block is empty.
    tail: Vec<(u64, Vec<u8>)>,
    end: Chain,
    random: fastrand::Rng,
}

impl Model {
    /// Each of `days` has two segments, and the day after them is in the tail.
    fn new(days: i64, records_a_segment: usize) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (history_dir, end) = (HistoryDir::of(dir.path()), Chain::default());
        history_dir.create().unwrap();
        let (keys, random) = (SealKeys::from_seed(&[1; 32]).unwrap(), fastrand::Rng::with_seed(1));
        let tail = vec![(0, end.append(&Pending::default()).0)];
        let mut model =
            Self { _dir: dir, history_dir, keys, records: Vec::new(), tail, end, random };
        for segment in 0..2 * days {
            model.add(segment / 2, records_a_segment);
            model.pack();
        }
        model.add(days, 30);
        model
    }

    fn add(&mut self, day: i64, count: usize) {
        for first in (0..count).step_by(10) {
            let mut pending = Pending::default();
            for _ in first..count.min(first + 10) {
                let (number, consent) = (self.records.len(), self.random.u8(..200));
                let record = Record {
                    time: noon() + (24 * day).hours() + self.random.i64(0..3600).seconds(),
                    kind: if self.random.u8(..50) == 0 { Kind::ConsentGranted } else { Kind::Call },
                    tran_id: format!("CALL{number:06}").parse().ok(),
                    provider: format!("BANK{}", consent % 3).parse().ok(),
                    consent_id: Some(ConsentId([consent; 16])),
                    subject: Some(Fingerprint([consent / 2; 16])),
                    ..Record::default()
                };
                pending.push(&record);
                self.records.push(record);
            }
            let block;
            (block, self.end) = self.end.append(&pending);
            self.tail.push((self.end.next_sequence, block));
        }
    }

    fn pack(&mut self) {
        let start = self.blocks(0).next().unwrap().unwrap().end;
        let end = pack(&self.history_dir, start, self.blocks(0), &self.keys).unwrap().unwrap();
        self.tail.retain(|(key, _)| *key > end.next_sequence);
        self.tail.insert(0, (end.next_sequence, end.append(&Pending::default()).0));
    }

    fn archive(&self) -> anyhow::Result<()> {
        let today = korea::date(Timestamp::now());
        archive_closed_days(&self.history_dir, today, self.tail[0].0, &self.keys, &|| Ok(()))
    }

    fn blocks(&self, from: u64) -> impl Iterator<Item = anyhow::Result<Block>> {
        let blocks = self.tail.iter().filter(move |(key, _)| *key >= from);
        blocks.map(|(key, bytes)| Block::read(*key, bytes[..].into()))
    }

    fn faults(&self) -> String {
        let seal = Seal::sign(Purpose::End, self.end, noon(), &self.keys);
        let report =
            verify(&self.history_dir, self.blocks(0), vec![seal], &self.keys.public(), &mut drop);
        report.map_or_else(|error| format!("{error:#}"), |report| report.faults.join("\n"))
    }

    fn paths(&self) -> Vec<std::path::PathBuf> {
        self.history_dir.volumes(0..u64::MAX).unwrap().into_iter().map(|label| label.path).collect()
    }

    /// Collects all results, page by page.
    fn found(&self, filter: &Filter) -> Vec<(u64, Record)> {
        let (mut all, mut next) = (Vec::new(), Some(0));
        while let Some(start) = next {
            let query = Query { filter: filter.clone(), start, limit: 333 };
            let found = find(&self.history_dir, self.blocks(start), &query).unwrap();
            assert_eq!(found.faults, [""; 0]);
            all.extend(found.records);
            next = found.next;
        }
        all
    }

    /// Applies `edit` to the records of the tail's second non-empty block. The block's check values
    /// and link stay unchanged.
    fn forge(&mut self, edit: fn(&mut Vec<Record>)) {
        let (key, bytes) = &mut self.tail[2];
        let mut records =
            self.records[..usize::try_from(*key).unwrap()].last_chunk::<10>().unwrap().to_vec();
        edit(&mut records);
        let mut pending = Pending::default();
        for record in &records {
            pending.push(record);
        }
        let head = 1 + 32 + 4 + 2 * 10;
        *bytes = [&bytes[..head], &Chain::default().append(&pending).0[head..]].concat();
    }
}

#[test]
fn look_ups_agree_with_a_scan_before_and_after_archiving() {
    let model = Model::new(2, 1500);
    let all = Filter::default;
    let mut filters = vec![
        all(),
        Filter { tran_id: "NOSUCHCALL".parse().ok(), ..all() },
        Filter { consent: Some(ConsentId([7; 16])), ..all() },
        Filter { subject: Some(Fingerprint([7; 16])), institution: "BANK2".parse().ok(), ..all() },
        Filter { institution: "BANK1".parse().ok(), from: Some(noon() + 30.minutes()), ..all() },
        Filter { kind: Some(Kind::ConsentGranted), ..all() },
        Filter { from: Some(noon() + 24.hours()), until: Some(noon() + 1441.minutes()), ..all() },
    ];
    let calls = model.records.iter().rev().step_by(29);
    filters.extend(calls.map(|record| Filter { tran_id: record.tran_id, ..all() }));
    for volumes in [4, 2] {
        assert_eq!((model.paths().len(), model.faults()), (volumes, String::new()));
        for filter in &filters {
            let scanned =
                (0..).zip(model.records.iter().cloned()).filter(|(_, it)| filter.admits(it));
            assert!(model.found(filter) == scanned.collect::<Vec<_>>(), "{filter}");
        }
        model.archive().unwrap();
    }
    assert_eq!(fs::read_dir(&model.history_dir.segments).unwrap().count(), 0);
}

#[test]
fn a_changed_or_moved_record_is_named_in_the_tail_and_once_it_is_packed() {
    let edits: [fn(&mut Vec<Record>); 3] = [
        |records| records[4].status = Some(200),
        |records| records.swap(4, 7),
        |records| records[4..].rotate_left(1),
    ];
    for edit in edits {
        let mut model = Model::new(1, 300);
        model.forge(edit);
        assert_eq!(model.faults(), "the store: record 614 was changed, removed or moved");
        model.pack();
        assert!(model.faults().ends_with(".volume: record 614 was changed, removed or moved"));
    }
}

#[test]
fn missing_records_are_named() {
    let mut model = Model::new(2, 300);
    fs::remove_file(&model.paths()[1]).unwrap();
    model.tail.remove(1);
    model.tail.pop();
    let expected = "records 300 to 599: missing\nrecords 1200 to 1209: missing\n\
        records 1220 to 1229: sealed at 2021-12-01T12:00:00+09:00, but cut from the end";
    assert_eq!(model.faults(), expected);
    let mut read = 0;
    let faults = search(&model.history_dir, model.blocks(0), 0, &Filter::default(), |_, _| {
        read += 1;
        Ok(ControlFlow::Continue(()))
    });
    assert_eq!((faults.unwrap().len(), read), (2, 910));
}

#[test]
fn a_chain_computed_anew_does_not_meet_the_seal() {
    let (mut model, mut other) = (Model::new(0, 0), Model::new(0, 0));
    other.random.seed(2);
    model.add(0, 10);
    other.add(0, 10);
    model.tail = other.tail;
    assert!(model.faults().starts_with("the records before 40 do not match the seal"));
}

#[test]
fn no_byte_of_a_volume_changes_unnoticed_or_is_signed_anew() {
    let model = Model::new(1, 10);
    let path = &model.paths()[0];
    let intact = fs::read(path).unwrap();
    for at in 0..intact.len() {
        let mut changed = intact.clone();
        changed[at] ^= 1 << (at % 8);
        fs::write(path, changed).unwrap();
        assert!(model.faults().contains(path.to_str().unwrap()), "byte {at}");
        assert!(model.archive().is_err(), "byte {at}");
        let filter = Filter { institution: "BANK1".parse().ok(), ..Filter::default() };
        find(&model.history_dir, model.blocks(0), &Query { filter, start: 0, limit: 100 }).unwrap();
    }
}

#[test]
fn retention_takes_only_what_is_old_and_counted_and_waits_for_readers() {
    let model = Model::new(2, 100);
    let remove = |hours: i64, until| {
        remove_expired(&model.history_dir, noon() + hours.hours(), until, noon(), &model.keys)
            .unwrap();
        (model.found(&Filter::default())[0].0, model.paths().len(), model.faults())
    };
    assert_eq!(remove(0, 400), (0, 4, String::new()));
    assert_eq!(remove(12, 199), (100, 3, String::new()));
    let hold = model.history_dir.hold().unwrap();
    assert_eq!(remove(12, 400), (200, 3, String::new()));
    drop(hold);
    assert_eq!(remove(12, 400), (200, 2, String::new()));

    // An end seal does not permit removing the records that it covers.
    let end = Seal::sign(Purpose::End, model.end, noon(), &model.keys).to_string();
    fs::write(model.history_dir.seal_path(Purpose::Start), end.replace(" end ", " start "))
        .unwrap();
    assert!(model.faults().ends_with("start.seal: signature verification failed"));
}
