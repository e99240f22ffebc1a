//! Reads the data on disk without the relay's code.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rocksdb::{DB, IteratorMode, Options};

use super::Database;

/// Every file under `path`, with its bytes.
pub fn files(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path())).collect(),
        Err(_) => [(path.to_owned(), fs::read(path).unwrap_or_default())].into(),
    }
}

/// The keys and values in each of RocksDB's column families. The relay may be running.
pub fn families(data_dir: &Path) -> BTreeMap<String, Vec<Vec<u8>>> {
    let (store, scratch) = (data_dir.join("store"), tempfile::tempdir().unwrap());
    let names = DB::list_cf(&Options::default(), &store).unwrap();
    let db =
        DB::open_cf_as_secondary(&Options::default(), &*store, scratch.path(), &names).unwrap();
    let entries = |name: String| {
        let all = db.iterator_cf(db.cf_handle(&name).unwrap(), IteratorMode::Start);
        let all = all.map(|entry| <[_; 2]>::from(entry.unwrap()).concat()).collect();
        (name, all)
    };
    names.into_iter().map(entries).collect()
}

impl Database {
    /// The output of `pg_dump`, without the lines that differ in every dump.
    pub fn dump(&self) -> String {
        let dump = self.try_run("pg_dump", &[&self.url()]).unwrap();
        let is_random =
            |line: &str| line.starts_with("\\restrict") || line.starts_with("\\unrestr");
        dump.split_inclusive('\n').filter(|line| !is_random(line)).collect()
    }

    pub fn load(&self, dump: &[u8]) {
        self.write("dump.sql", dump);
        let options = ["-X", "-1", "-v", "ON_ERROR_STOP=1", "-f", "data/dump.sql", &self.url()];
        self.try_run("psql", &options).unwrap();
    }
}
