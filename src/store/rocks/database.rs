//! Opens RocksDB: for the relay, or beside a running relay for reading.

use std::fs::DirBuilder;
use std::ops::ControlFlow;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBCompactionStyle,
    DBCompressionType, DBRecoveryMode, Direction, IteratorMode, LogLevel, Options, WriteBatch,
    WriteOptions,
};

use super::tables::{EVIDENCE, FAMILIES, HISTORY, KEY_CHECKS, Table, Value};
use crate::consent::Evidence;
use crate::history::{Block, Chain, Record};
use crate::names::ConsentId;
use crate::random;
use crate::vault::Vault;

const FOLDER: &str = "store";
const MIB: usize = 1 << 20;

pub struct Database(DB);

/// The store as it stood when this was opened. The relay may be running or not.
pub struct Reader {
    pub(super) database: Database,
    /// After `database`, so that it is removed once that is closed.
    _scratch: Scratch,
}

/// A folder in which a reader's RocksDB keeps its own log.
struct Scratch(PathBuf);

impl Database {
    pub fn open(data_dir: &Path, vault: &Vault) -> Result<Self> {
        let path = data_dir.join(FOLDER);
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
            let cache = Cache::new_lru_cache(16 * MIB);
            let families = FAMILIES
                .iter()
                .map(|name| ColumnFamilyDescriptor::new(*name, family_options(name, &cache)));
            let database = Self(DB::open_cf_descriptors(&options(), &path, families)?);
            database.check_keys(vault)?;
            anyhow::Ok(database)
        };
        open().map_err(|error| {
            let is_locked = error.to_string().contains("LOCK");
            let hint = if is_locked { "; another relay is using it" } else { "" };
            error.context(format!("cannot open the store in {}{hint}", path.display()))
        })
    }

    pub fn get<V: Value>(&self, table: &Table<V>, key: &[u8], vault: &Vault) -> Result<Option<V>> {
        let stored = self.0.get_pinned_cf(self.family(table.name), key)?;
        stored.map(|stored| table.decode(key, &stored, vault)).transpose()
    }

    /// Visits the values of `table` in order, from the key `from`.
    pub fn scan<V: Value>(
        &self,
        table: &Table<V>,
        from: &[u8],
        vault: &Vault,
        mut visit: impl FnMut(V) -> ControlFlow<()>,
    ) -> Result<()> {
        let start = IteratorMode::From(from, Direction::Forward);
        for stored in self.0.iterator_cf(self.family(table.name), start) {
            let (key, value) = stored?;
            if visit(table.decode(&key, &value, vault)?).is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Visits the records in order, from the sequence number `first`.
    pub fn records_from(
        &self,
        first: u64,
        mut visit: impl FnMut(u64, Record) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut blocks = self.0.raw_iterator_cf(self.family(HISTORY));
        blocks.seek_for_prev(first.to_be_bytes());
        while let Some((key, value)) = blocks.item() {
            for record in block(key, value)?.records() {
                let (sequence, record) = record?;
                if sequence >= first && visit(sequence, record)?.is_break() {
                    return Ok(());
                }
            }
            blocks.next();
        }
        Ok(blocks.status()?)
    }

    pub fn family(&self, name: &str) -> &ColumnFamily {
        self.0.cf_handle(name).expect("every table's family is opened")
    }

    /// Returns once the log that holds `batch` has been synced.
    pub fn write(&self, batch: WriteBatch) -> Result<()> {
        let mut options = WriteOptions::new();
        options.set_sync(true);
        Ok(self.0.write_opt(batch, &options)?)
    }

    pub fn chain(&self) -> Result<Chain> {
        let last =
            self.0.iterator_cf(self.family(HISTORY), IteratorMode::End).next().transpose()?;
        last.map_or(Ok(Chain::default()), |(key, value)| Ok(block(&key, &value)?.end()))
    }

    /// With other keys the relay would find no consent, and let each be granted a second time.
    /// The check is written anew each time, which also proves that the disk takes writes.
    fn check_keys(&self, vault: &Vault) -> Result<()> {
        let (key, expected) = (b"index", vault.fingerprint("key check", []).0.to_vec());
        let stored =
            self.get(&KEY_CHECKS, key, vault).context("the storage key is not this store's")?;
        ensure!(stored.is_none_or(|stored| stored == expected), "index.key is not this store's");
        let mut batch = WriteBatch::default();
        batch.put_cf(self.family(KEY_CHECKS.name), key, KEY_CHECKS.encode(key, &expected, vault)?);
        self.write(batch)
    }
}

impl Reader {
    pub fn finds_store(data_dir: &Path) -> Result<bool> {
        let path = data_dir.join(FOLDER);
        path.join("CURRENT").try_exists().with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn open(data_dir: &Path) -> Result<Self> {
        let path = data_dir.join(FOLDER);
        ensure!(
            Self::finds_store(data_dir)?,
            "{} holds no store: the relay has not run with this `data_dir`",
            data_dir.display()
        );
        let scratch =
            Scratch(std::env::temp_dir().join(format!("mydata-relay-{}", random::text())));
        DirBuilder::new()
            .mode(0o700)
            .create(&scratch.0)
            .with_context(|| format!("cannot make {}", scratch.0.display()))?;
        let mut options = Options::default();
        // Files stay readable after the relay has compacted them away only if they are held open.
        options.set_max_open_files(-1);
        let open = || {
            let database = DB::open_cf_as_secondary(&options, &path, &scratch.0, FAMILIES)?;
            database.try_catch_up_with_primary().map(|()| Database(database))
        };
        // The relay may delete a file between the reading of its name and its opening.
        let database = open().or_else(|_| open()).or_else(|_| open());
        let database =
            database.with_context(|| format!("cannot read the store in {}", path.display()))?;
        Ok(Self { database, _scratch: scratch })
    }

    pub fn evidence(&self, consent: ConsentId, vault: &Vault) -> Result<Option<Evidence>> {
        self.database.get(&EVIDENCE, &consent.0, vault)
    }

    /// Every record in order, with its sequence number.
    pub fn each_record(&self, mut visit: impl FnMut(u64, Record) -> Result<()>) -> Result<()> {
        for stored in
            self.database.0.iterator_cf(self.database.family(HISTORY), IteratorMode::Start)
        {
            let (key, value) = stored?;
            for record in block(&key, &value)?.records() {
                let (sequence, record) = record?;
                visit(sequence, record)?;
            }
        }
        Ok(())
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        std::fs::remove_dir_all(&self.0).ok();
    }
}

fn block<'a>(key: &[u8], value: &'a [u8]) -> Result<Block<'a>> {
    Block::read(
        u64::from_be_bytes(key.try_into().context("a key in the history is damaged")?),
        value,
    )
}

fn options() -> Options {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_paranoid_checks(true);
    // A torn tail was never acknowledged. Damage before it would lose records, so it stops the start.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_db_write_buffer_size(48 * MIB);
    // This bounds the replay after a crash.
    options.set_max_total_wal_size(64 << 20);
    options.set_max_open_files(512);
    // Files are synced as they grow, so that a flush does not hold up the log's sync.
    options.set_bytes_per_sync(1 << 20);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(5);
    options.set_max_log_file_size(8 * MIB);
    options
}

fn family_options(name: &str, cache: &Cache) -> Options {
    let (mut options, mut table) = (Options::default(), BlockBasedOptions::default());
    table.set_block_cache(cache);
    options.set_write_buffer_size(16 * MIB);
    options.set_compaction_style(DBCompactionStyle::Level);
    options.set_compression_type(DBCompressionType::Lz4);
    if name == HISTORY {
        // Its keys only grow, so files move down the levels without being rewritten.
        table.set_block_size(64 << 10);
    } else {
        table.set_bloom_filter(10.0, false);
    }
    options.set_block_based_table_factory(&table);
    options
}
