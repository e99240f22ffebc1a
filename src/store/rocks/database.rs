//! Opens RocksDB: read-write for the relay, or read-only while a relay may be running.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBCompactionStyle,
    DBCompressionType, DBIterator, DBRecoveryMode, Direction, IteratorMode, LogLevel, Options,
    WriteBatch, WriteOptions,
};

use super::format_version::MARKERS;
use super::wal;
use crate::history::HistoryDir;
use crate::keys::store_keys::StoreKeys;
use crate::random;
use crate::store::backup::MANIFEST;
use crate::store::state::tables::{FAMILIES, HISTORY, KEY_CHECKS, SWEPT, Table, Value};
use crate::store::state::{Changes, Entry, Source, key_checks, sweep};
use crate::time::korea;

pub const STORE_FOLDER: &str = "store";
const OPEN_ATTEMPTS: u32 = 20;
const MIB: usize = 1 << 20;

pub struct Database {
    db: DB,
    pub history_dir: HistoryDir,
}

/// A read-only snapshot of the store, taken when the reader is opened. The relay may be running.
pub struct Reader {
    pub(super) database: Database,
    /// Declared after `database`, so that the folder is removed after the database is closed.
    _scratch: Scratch,
}

/// A temporary folder in which a reader's RocksDB keeps its diagnostic log.
struct Scratch(PathBuf);

impl Database {
    pub fn open(data_dir: &Path, store_keys: &StoreKeys) -> Result<Self> {
        let path = data_dir.join(STORE_FOLDER);
        let open = || {
            // Any write would invalidate the backup's digests, and `restore` would refuse the
            // backup.
            ensure!(
                !data_dir.join(MANIFEST).exists(),
                "the folder is a backup, which can only be read or restored"
            );
            DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
            let cache = Cache::new_lru_cache(8 * MIB);
            let present = DB::list_cf(&Options::default(), &path).unwrap_or_default();
            let (marked, unmarked): (Vec<_>, Vec<_>) =
                MARKERS.iter().partition(|marker| present.iter().any(|name| name == *marker));
            let families = FAMILIES
                .iter()
                .chain(marked)
                .map(|name| ColumnFamilyDescriptor::new(*name, family_options(name, &cache)));
            let (mut options, flaw) = (options(), wal::inspect(&path)?);
            if let Some(flaw) = &flaw {
                ensure!(flaw.is_tear, "{flaw} (restore a backup, or see `history reseal`)");
                options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
            }
            let db = DB::open_cf_descriptors(&options, &path, families)?;
            if let Some(tear) = flaw {
                tracing::warn!("{tear}; that write was never acknowledged, and is dropped");
            }
            let mut database = Self { db, history_dir: HistoryDir::of(data_dir) };
            database.history_dir.create()?;
            database.check_keys(store_keys)?;
            // After the key check, so that a start with the wrong keys does not prevent going back.
            for marker in unmarked {
                database.db.create_cf(marker, &family_options(marker, &cache))?;
            }
            // This write also proves that the disk is writable.
            database.note_keys(store_keys)?;
            anyhow::Ok(database)
        };
        open().map_err(|error| {
            let is_locked = error.to_string().contains("LOCK");
            let hint = if is_locked { "; another relay is using it" } else { "" };
            error.context(format!("cannot open the store in {}{hint}", path.display()))
        })
    }

    pub fn get<V: Value>(
        &self,
        table: &Table<V>,
        key: &[u8],
        store_keys: &StoreKeys,
    ) -> Result<Option<V>> {
        table.read(key, store_keys, |family, key| self.fetch(family, key))
    }

    pub fn log_damage(&self) -> Result<Option<String>> {
        Ok(wal::damage(self.db.path())?.map(|flaw| flaw.to_string()))
    }

    pub fn entries(&self, family: &str, mode: IteratorMode) -> DBIterator<'_> {
        self.db.iterator_cf(self.family(family), mode)
    }

    pub fn family(&self, name: &str) -> &ColumnFamily {
        self.db.cf_handle(name).expect("every table's family is opened")
    }

    pub fn batch_of(&self, changes: &Changes) -> WriteBatch {
        let mut batch = WriteBatch::default();
        for ((family, key), value) in changes {
            match value {
                Some(value) => batch.put_cf(self.family(family), key, value),
                None => batch.delete_cf(self.family(family), key),
            }
        }
        batch
    }

    /// Returns once the write-ahead log that contains `batch` has been fsynced.
    pub fn write(&self, batch: WriteBatch) -> Result<()> {
        let mut options = WriteOptions::new();
        options.set_sync(true);
        Ok(self.db.write_opt(batch, &options)?)
    }

    pub fn flush(&self, families: &[&str]) -> Result<()> {
        Ok(families.iter().try_for_each(|name| self.db.flush_cf(self.family(name)))?)
    }

    /// Creates an independent snapshot of this store in `folder`.
    pub fn checkpoint(&self, folder: &Path) -> Result<()> {
        Ok(Checkpoint::new(&self.db)?.create_checkpoint(folder)?)
    }

    pub fn check_keys(&self, store_keys: &StoreKeys) -> Result<()> {
        key_checks::check(self, store_keys)
    }

    pub fn note_keys(&self, store_keys: &StoreKeys) -> Result<()> {
        let (key, value) = key_checks::entry(store_keys);
        self.put(&KEY_CHECKS, &key, &value, store_keys)
    }

    /// A new store has nothing to sweep before its first midnight.
    pub fn skip_first_sweep(&self, store_keys: &StoreKeys) -> Result<()> {
        match self.get(&SWEPT, sweep::SWEPT_KEY, store_keys)? {
            Some(_) => Ok(()),
            None => self.put(&SWEPT, sweep::SWEPT_KEY, &korea::date(Timestamp::now()), store_keys),
        }
    }

    /// Writes directly, not through the writer thread. Only for values that no operation on the
    /// writer thread depends on.
    pub fn put<V: Value>(
        &self,
        table: &Table<V>,
        key: &[u8],
        value: &V,
        store_keys: &StoreKeys,
    ) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.put_cf(self.family(table.name), key, table.encode(key, value, store_keys)?);
        self.write(batch)
    }
}

impl Source for Database {
    fn fetch(&self, family: &str, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.db.get_cf(self.family(family), key)?)
    }

    fn entries_from(
        &self,
        family: &str,
        from: &[u8],
    ) -> Box<dyn Iterator<Item = Result<Entry>> + '_> {
        let entries = self.entries(family, IteratorMode::From(from, Direction::Forward));
        Box::new(entries.map(|entry| Ok(entry?)))
    }

    /// No lock is needed: the single writer thread runs one operation at a time.
    fn hold(&self, _: &str, _: &[u8]) -> Result<()> {
        Ok(())
    }
}

impl Reader {
    pub fn finds_store(data_dir: &Path) -> Result<bool> {
        super::format_version::refuse_store(data_dir)?;
        let path = data_dir.join(STORE_FOLDER);
        path.join("CURRENT").try_exists().with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn expect_store(data_dir: &Path) -> Result<()> {
        ensure!(
            Self::finds_store(data_dir)?,
            "{} contains no store: the relay has not run with this `data_dir`",
            data_dir.display()
        );
        Ok(())
    }

    pub fn open(data_dir: &Path) -> Result<Self> {
        Self::expect_store(data_dir)?;
        let path = data_dir.join(STORE_FOLDER);
        let scratch =
            Scratch(std::env::temp_dir().join(format!("mydata-relay-{}", random::text())));
        DirBuilder::new()
            .mode(0o700)
            .create(&scratch.0)
            .with_context(|| format!("cannot create {}", scratch.0.display()))?;
        let mut options = Options::default();
        // Keep every file open, so that a file stays readable after the relay's compaction deletes
        // it.
        options.set_max_open_files(-1);
        // A running relay that flushes may delete a write-ahead log before it is read here, and
        // RocksDB would report no error. A flush changes the manifest first, so retry if the
        // manifest changed.
        let open = || {
            let before = manifest(&path)?;
            let mut options = options.clone();
            if wal::inspect(&path)?.is_some() {
                wal::copy_whole_parts(&path, &scratch.0)?;
                options.set_wal_dir(&scratch.0);
            }
            let db = DB::open_cf_as_secondary(&options, &path, &scratch.0, FAMILIES)?;
            db.try_catch_up_with_primary()?;
            ensure!(manifest(&path)? == before, "the store changes too fast to be read; try again");
            Ok(db)
        };
        let db = (1..OPEN_ATTEMPTS).fold(open(), |opened, _| opened.or_else(|_| open()));
        let db = db.with_context(|| format!("cannot read the store in {}", path.display()))?;
        Ok(Self {
            database: Database { db, history_dir: HistoryDir::of(data_dir) },
            _scratch: scratch,
        })
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).ok();
    }
}

/// The name and length of RocksDB's manifest, which records each change to the set of files.
fn manifest(store: &Path) -> Result<(String, u64)> {
    let name = fs::read_to_string(store.join("CURRENT"))?;
    let length = store.join(name.trim_end()).metadata()?.len();
    Ok((name, length))
}

fn options() -> Options {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_paranoid_checks(true);
    // `PointInTime` mode discards everything after any flaw and still starts. So that mode is used
    // only when `wal` has identified the flaw as a torn write.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_db_write_buffer_size(24 * MIB);
    // Limits the write-ahead log that must be replayed after a crash.
    options.set_max_total_wal_size(32 << 20);
    options.set_max_open_files(512);
    // Write files to disk as they grow, so that a flush does not delay the write-ahead log's fsync.
    options.set_bytes_per_sync(1 << 20);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(5);
    options.set_max_log_file_size(8 * MIB);
    options
}

fn family_options(name: &str, cache: &Cache) -> Options {
    let (mut options, mut table) = (Options::default(), BlockBasedOptions::default());
    table.set_block_cache(cache);
    options.set_write_buffer_size(8 * MIB);
    options.set_compaction_style(DBCompactionStyle::Level);
    // Ciphertext and hashes do not compress. The history is compressed when packed into volumes.
    options.set_compression_type(DBCompressionType::None);
    if name == HISTORY {
        // Large enough for a whole tail, so that blocks are packed before RocksDB would write them
        // to an SST file.
        options.set_write_buffer_size(16 * MIB);
        // The history is only read sequentially.
        table.set_block_size(64 << 10);
    } else {
        table.set_bloom_filter(10.0, false);
    }
    options.set_block_based_table_factory(&table);
    options
}
