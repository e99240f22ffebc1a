//! Snapshots of the store: read directly by a command, or saved to a folder for a backup.

use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::{Reader, Rocks};
use crate::history::{self, Filter, HistoryDir, Purpose, Record, Report, Seal};
use crate::keys::seal::PublicKeys;
use crate::keys::store_keys::StoreKeys;
use crate::random;

const PREFIX: &str = "snapshot-";
/// A snapshot older than this is assumed to be left over from a backup that was killed.
const ABANDONED_AFTER: Duration = Duration::from_hours(24);

#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    /// The folder with RocksDB's files. The caller that asked for the snapshot must remove the
    /// folder.
    pub folder: PathBuf,
    /// The records before this sequence number are in volumes.
    pub packed: u64,
    pub seal: String,
}

impl Rocks {
    pub async fn snapshot(&self) -> Result<Snapshot> {
        let data_dir = self.data_dir.clone();
        self.with_database(move |database, shared| {
            remove_abandoned(&data_dir)?;
            let folder = data_dir.join(format!("{PREFIX}{}", hex::encode(random::bytes::<8>())));
            shared.sealer.sealed(database, &shared.store_keys.seal_keys(), |seal| {
                database.checkpoint(&folder).context("cannot take a snapshot of the store")?;
                Ok(Snapshot {
                    folder,
                    packed: database.packed()?.next_sequence,
                    seal: seal.to_string(),
                })
            })
        })
        .await
    }
}

impl Reader {
    /// The number of records that the history has reached.
    pub fn end(&self) -> Result<u64> {
        Ok(self.database.chain()?.next_sequence)
    }

    pub fn check_keys(&self, store_keys: &StoreKeys) -> Result<()> {
        self.database.check_keys(store_keys)
    }

    /// See [`history::search`].
    pub fn search(
        &self,
        filter: &Filter,
        visit: impl FnMut(u64, Record) -> Result<ControlFlow<()>>,
    ) -> Result<Vec<String>> {
        let mut faults =
            history::search(&self.database.history_dir, self.database.tail(0), 0, filter, visit)?;
        faults.extend(self.database.log_damage()?);
        Ok(faults)
    }

    /// Verifies the history in `data_dir` against its own seals and the seals `kept` elsewhere.
    /// `on_progress` is called with the record reached so far and the end of the history.
    pub fn verify(
        data_dir: &Path,
        keys: &PublicKeys,
        mut kept: Vec<Seal>,
        on_progress: &mut dyn FnMut(u64, u64),
    ) -> Result<Report> {
        let history_dir = HistoryDir::of(data_dir);
        let path = history_dir.seal_path(Purpose::End);
        // Read the seal before the snapshot: a running relay may seal records that the snapshot
        // lacks.
        let newest = history_dir.seal(Purpose::End).and_then(|seal| {
            seal.map(|seal| seal.check(keys))
                .transpose()
                .with_context(|| path.display().to_string())?;
            Ok(seal)
        });
        let reader = Self::open(data_dir)?;
        let end = reader.end().unwrap_or(u64::MAX);
        let newest = newest.and_then(|seal| {
            ensure!(seal.is_some() || end == 0, "{} is missing", path.display());
            Ok(seal)
        });
        kept.extend(newest.iter().flatten());
        let tail = reader.database.tail(0);
        let mut report =
            history::verify(&history_dir, tail, kept, keys, &mut |at| on_progress(at, end))?;
        report.faults.extend(newest.err().map(|error| format!("{error:#}")));
        report.faults.extend(reader.database.log_damage()?);
        Ok(report)
    }
}

fn remove_abandoned(data_dir: &Path) -> Result<()> {
    for entry in data_dir.read_dir()? {
        let entry = entry?;
        let age =
            entry.metadata().and_then(|it| it.modified()).ok().and_then(|at| at.elapsed().ok());
        if entry.file_name().to_string_lossy().starts_with(PREFIX) && age > Some(ABANDONED_AFTER) {
            fs::remove_dir_all(entry.path())?;
        }
    }
    Ok(())
}
