//! An earlier release must not modify a later release's store, so that upgrading again still works.

use std::fs;
use std::path::Path;

use rocksdb::{DB, Options};

use crate::harness::Fixture;
use crate::harness::portal::failure;
use crate::harness::stored::files;

/// Together, these commands cover every way of opening the store for writing.
const WRITERS: [&[&str]; 4] = [
    &["serve"],
    &["history", "seal"],
    &["history", "reseal", "--reason", "going back"],
    &["history", "find"],
];
const READERS: [&[&str]; 4] =
    [&["history", "verify"], &["history", "export"], &["registry", "show"], &["outbox"]];

fn unpack(name: &str) -> Fixture {
    Fixture::unpack(&Fixture::archives(name)[0])
}

/// Compares the whole folder, including the keys and the backup.
#[track_caller]
fn assert_refused(fixture: &Fixture, commands: &[&[&str]]) {
    let before = files(&fixture.path(""));
    for command in commands {
        let said = failure(&mut fixture.relay(command));
        assert!(said.contains("a later release"), "{command:?}: {said}");
        let after = files(&fixture.path(""));
        let mut paths = before.keys().chain(after.keys());
        assert_eq!(paths.find(|it| before.get(*it) != after.get(*it)), None, "{command:?}");
    }
}

fn replace(path: &Path, old: &str, new: &str) {
    let mut bytes = fs::read(path).unwrap();
    let at = memchr::memmem::find(&bytes, old.as_bytes()).unwrap();
    bytes.splice(at..at + old.len(), new.bytes());
    fs::write(path, bytes).unwrap();
}

#[test]
fn rocksdb_with_a_column_family_more() {
    let fixture = unpack("finance-rocksdb");
    let (store, options) = (fixture.path("data/store"), Options::default());
    let mut db = DB::open_cf(&options, &store, DB::list_cf(&options, &store).unwrap()).unwrap();
    db.create_cf("of-a-later-release", &options).unwrap();
    drop(db);
    let others: [&[&str]; 2] = [&["keys", "rotate", "storage"], &["backup", "--to", "copy"]];
    assert_refused(&fixture, &[&WRITERS[..], &READERS, &others].concat());
}

#[test]
fn a_seal_a_segment_or_an_archive_of_another_version() {
    let fixture = unpack("all-sector-rocksdb");
    let history = ["data/history", "data/archive"].map(|folder| files(&fixture.path(folder)));
    for (path, intact) in history.iter().flatten() {
        let format = format!("mydata-relay-{}/", path.extension().unwrap().display());
        replace(path, &format!("{format}1"), &format!("{format}10"));
        assert_refused(&fixture, &WRITERS);
        fs::write(path, intact).unwrap();
    }
}

#[test]
fn a_backup_of_another_format() {
    let fixture = unpack("finance-rocksdb");
    fs::remove_dir_all(fixture.path("data")).unwrap();
    let manifest = fixture.path("backup/backup.json");
    replace(&manifest, r#""format": 1"#, r#""format": 99"#);
    replace(&manifest, r#""files""#, r#""parts""#);
    assert_refused(&fixture, &[&["restore", "--from", "backup"]]);
}

#[test]
fn postgresql_with_a_migration_more() {
    let fixture = unpack("finance-postgres");
    let database = fixture.database.as_ref().unwrap();
    database.sql("INSERT INTO relay.versions SELECT generate_series(max(version) + 1, 99) FROM relay.versions");
    let dump = database.dump();
    let others: [&[&str]; 4] = [
        &["store", "prepare"],
        &["store", "migrate"],
        &["store", "status"],
        &["keys", "rotate", "storage"],
    ];
    assert_refused(&fixture, &[&WRITERS[..], &READERS, &others].concat());
    assert!(database.dump() == dump && dump.contains("COPY relay.consents"));
}
