//! The fuzz target for the stored history: blocks, parcels, seals, volumes and their indexes.

use std::fs;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::LazyLock;

use anyhow::Result;
use tempfile::TempDir;

use super::{
    Block, Chain, Filter, HistoryDir, Parcel, Pending, Purpose, Record, Seal, StoredRecord, pack,
    search, verify, volume,
};
use crate::fuzz::samples::NOW;
use crate::fuzz::{Target, any_of, choosing};
use crate::ids::ConsentId;
use crate::keys::seal::SealKeys;

pub const HISTORY: Target = Target {
    name: "history",
    seeds,
    run: |input| any_of(&[block, parcel, seal, packed, volume::fuzz::index], input),
};

const RECORDS: u64 = 3;

static KEYS: LazyLock<SealKeys> =
    LazyLock::new(|| SealKeys::from_seed(&[1; 32]).expect("any seed is a key"));

static SEALED: LazyLock<Seal> =
    LazyLock::new(|| Seal::sign(Purpose::End, chained(&records()).1, NOW, &KEYS));

thread_local! {
    static VOLUME: SampleVolume = SampleVolume::new().expect("a temporary folder takes a volume");
}

/// A history directory with one volume.
struct SampleVolume {
    _dir: TempDir,
    history_dir: HistoryDir,
    path: PathBuf,
    intact: Vec<u8>,
}

impl SampleVolume {
    fn new() -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let history_dir = HistoryDir::of(dir.path());
        history_dir.create()?;
        let block = Block::read(RECORDS, chained(&records()).0.into());
        pack(&history_dir, Chain::default(), [block].into_iter(), &KEYS)?;
        let path = history_dir.volumes(0..u64::MAX)?.swap_remove(0).path;
        Ok(Self { _dir: dir, history_dir, intact: fs::read(&path)?, path })
    }
}

fn records() -> Vec<Record> {
    let record = |number: u64| Record {
        time: NOW,
        tran_id: format!("CALL{number}").parse().ok(),
        provider: "BANK1".parse().ok(),
        consent_id: Some(ConsentId([7; 16])),
        rsp_code: "40101".try_into().ok(),
        reason: Some("token_invalid".into()),
        source_address: Some([192, 0, 2, 1].into()),
        ..Record::default()
    };
    (0..RECORDS).map(record).collect()
}

fn chained(records: &[Record]) -> (Vec<u8>, Chain) {
    let mut pending = Pending::default();
    for record in records {
        pending.push(record);
    }
    Chain::default().append(&pending)
}

fn stored(records: Vec<Record>) -> Vec<StoredRecord> {
    let store = |record: Record| {
        let mut bytes = Vec::new();
        record.encode(&mut bytes);
        StoredRecord { record, bytes: bytes.into() }
    };
    records.into_iter().map(store).collect()
}

fn seeds() -> Vec<Vec<u8>> {
    let all = [
        chained(&records()).0,
        Parcel::pack(Chain::default(), &stored(records())).expect("zstd takes any bytes").bytes,
        SEALED.to_string().into_bytes(),
        VOLUME.with(|packed| packed.intact.clone()),
        (0..=255).rev().step_by(3).collect(),
    ];
    all.iter().enumerate().map(|(position, seed)| choosing(position, seed)).collect()
}

fn block(bytes: &[u8]) -> bool {
    Block::read(RECORDS, bytes.into()).is_ok_and(|block| survives(&block))
}

fn parcel(bytes: &[u8]) -> bool {
    Parcel::unpack(RECORDS, bytes).is_ok_and(|block| survives(&block))
}

/// Decoded records can be printed, and are unchanged after being encoded and decoded again.
fn survives(block: &Block) -> bool {
    let Ok(records) = block.decoded() else { return false };
    assert_eq!(records.len() as u64, RECORDS - block.first_sequence);
    assert_eq!(block.day().is_some(), !records.is_empty());
    assert!(records.iter().all(|record| record.to_json(0).is_object()));
    let again = Block::read(RECORDS, chained(&records).0.into()).and_then(|it| it.decoded());
    assert_eq!(again.ok(), Some(records));
    true
}

/// However a seal's text is written, only the statement that was signed passes verification.
fn seal(bytes: &[u8]) -> bool {
    let Ok(seal) = String::from_utf8_lossy(bytes).parse::<Seal>() else { return false };
    assert!(seal.check(&KEYS.public()).is_err() || seal.to_string() == SEALED.to_string());
    true
}

/// Only the original volume passes verification. A look-up in any other volume still terminates.
fn packed(bytes: &[u8]) -> bool {
    VOLUME.with(|SampleVolume { history_dir, path, intact, .. }| {
        // Some file systems fsync a file that is truncated and written again.
        fs::remove_file(path)
            .and_then(|()| fs::write(path, bytes))
            .expect("the folder takes a file");
        let (end, mut found) = (chained(&records()).1, Vec::new());
        let tail = || [Block::read(RECORDS, end.append(&Pending::default()).0.into())].into_iter();
        let report = verify(history_dir, tail(), vec![*SEALED], &KEYS.public(), &mut drop);
        let holds = report.is_ok_and(|report| report.faults.is_empty());
        assert_eq!(holds, bytes == intact);
        let filter = Filter { institution: "BANK1".parse().ok(), ..Filter::default() };
        let faults = search(history_dir, tail(), 0, &filter, |_, record| {
            found.push(record);
            Ok(ControlFlow::Continue(()))
        });
        let faults = faults.expect("a damaged volume does not end a look-up");
        assert!(!holds || found == records());
        faults.is_empty()
    })
}
