//! Upkeep, the background maintenance of the store: sealing, packing, archiving, retention and
//! sweeping. A failed task is logged, counted and retried.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGauge};
use tokio::task::spawn_blocking;

use super::{Rocks, low_priority};
use crate::config::HistoryConfig;
use crate::history::{self, Purpose, Seal};
use crate::store::Storage;
use crate::store::state::sweep::sweep;
use crate::telemetry::metrics;
use crate::time::{clock_steps, korea};

const PACK_INTERVAL: Duration = Duration::from_secs(1);
const TIDY_INTERVAL: Duration = Duration::from_mins(1);
const RETRY_PAUSE: Duration = Duration::from_secs(10);

pub static FAILURES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    metrics::counters(
        "upkeep_failures_total",
        "Failed runs of the store's background upkeep, by task.",
        &["task"],
    )
});
static SEALED: LazyLock<IntGauge> = LazyLock::new(|| {
    metrics::gauge(
        "history_sealed_timestamp_seconds",
        "Unix time at which every record in the history was last confirmed to be sealed.",
    )
});

pub struct Upkeep {
    store: Arc<Rocks>,
    whole: Storage,
    config: HistoryConfig,
    last_copied: Mutex<Option<Seal>>,
}

#[derive(Clone, Copy)]
enum Task {
    Seal,
    Pack,
    Checkpoint,
    Archive,
    Retention,
    Sweep,
}

impl Upkeep {
    pub fn start(whole: Storage, config: HistoryConfig) -> Arc<Self> {
        let store = Arc::clone(&whole.local);
        let upkeep = Arc::new(Self { store, whole, config, last_copied: Mutex::default() });
        for (tasks, interval) in [
            (&[Task::Seal][..], upkeep.config.seal_interval),
            (&[Task::Pack], PACK_INTERVAL),
            (&[Task::Checkpoint], upkeep.config.checkpoint_interval),
            // Retention runs before archiving, so that expired records are not archived first.
            (&[Task::Pack, Task::Retention, Task::Archive], TIDY_INTERVAL),
            (&[Task::Sweep], TIDY_INTERVAL),
        ] {
            tokio::spawn(Arc::clone(&upkeep).repeat(tasks, interval));
        }
        tokio::spawn(clock_steps::watch());
        upkeep
    }

    /// Copies the closed store's final seal to the checkpoint file.
    pub async fn finish(self: &Arc<Self>) {
        if let Err(error) = self.run(Task::Checkpoint).await {
            tracing::error!("{error:#}");
        }
    }

    async fn repeat(self: Arc<Self>, tasks: &'static [Task], interval: Duration) {
        loop {
            let mut pause = interval;
            for &task in tasks {
                let failures = FAILURES.with_label_values(&[task.name()]);
                let outcome = self.run(task).await;
                if self.store.shared.queue.is_closing() {
                    return;
                }
                if let Err(error) = outcome {
                    failures.inc();
                    tracing::error!(task = task.name(), "upkeep failed: {error:#}");
                    pause = interval.max(RETRY_PAUSE);
                }
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn run(self: &Arc<Self>, task: Task) -> Result<()> {
        let (store, now, upkeep) = (&self.store, Timestamp::now(), Arc::clone(self));
        let (files, keys) = (store.history_dir.clone(), store.shared.store_keys.seal_keys());
        let expiry = clock_steps::for_deleting();
        let cutoff = self.config.cutoff(expiry);
        match task {
            Task::Seal => store.seal().await.map(|_| SEALED.set(now.as_second())),
            Task::Pack => store.pack(now).await,
            Task::Checkpoint => spawn_blocking(move || upkeep.copy_seal()).await?,
            Task::Sweep => sweep(&**store, expiry, cutoff).await,
            Task::Retention => {
                let packed = store.with_database(|database, _| database.packed()).await?;
                let until = packed.next_sequence.min(self.whole.retention_floor().await?);
                spawn_blocking(move || history::remove_expired(&files, cutoff, until, now, &keys))
                    .await?
            }
            Task::Archive => store.archive(now).await,
        }
    }

    fn copy_seal(&self) -> Result<()> {
        let Some(path) = &self.config.checkpoint_file else { return Ok(()) };
        let mut last_copied = self.last_copied.lock();
        let newest = self.store.history_dir.seal(Purpose::End)?;
        let Some(seal) = newest.filter(|_| newest != *last_copied) else { return Ok(()) };
        let append = || {
            let mut file = File::options().append(true).create(true).mode(0o640).open(path)?;
            let length = file.metadata()?.len();
            // A partial line, left by a full disk, would also corrupt the next line.
            let written = file.write_all(format!("{seal}\n").as_bytes());
            written.inspect_err(|_| _ = file.set_len(length))?;
            file.sync_data()
        };
        append().with_context(|| format!("cannot add the newest seal to {}", path.display()))?;
        *last_copied = newest;
        Ok(())
    }
}

impl Rocks {
    /// Signs every fsynced record, unless the newest seal already covers them all.
    pub async fn seal(&self) -> Result<Seal> {
        self.with_database(|database, shared| {
            shared.sealer.sealed(database, &shared.store_keys.seal_keys(), |seal| Ok(*seal))
        })
        .await
    }

    /// Packs every segment that is due.
    pub async fn pack(&self, now: Timestamp) -> Result<()> {
        let pack_one = || {
            self.with_database(move |database, shared| {
                shared.sealer.pack_if_due(database, &shared.store_keys.seal_keys(), now)
            })
        };
        while pack_one().await? {}
        Ok(())
    }

    /// Archives the days that ended before `now`.
    pub async fn archive(&self, now: Timestamp) -> Result<()> {
        let until = self.with_database(|database, _| database.packed()).await?.next_sequence;
        let (shared, files) = (Arc::clone(&self.shared), self.history_dir.clone());
        spawn_blocking(move || {
            let go_on = || {
                ensure!(!shared.queue.is_closing(), "the store is closing");
                Ok(())
            };
            let (today, keys) = (korea::date(now), shared.store_keys.seal_keys());
            low_priority::run(|| history::archive_closed_days(&files, today, until, &keys, &go_on))
        })
        .await?
    }
}

impl Task {
    fn name(self) -> &'static str {
        match self {
            Self::Seal => "seal",
            Self::Pack => "pack",
            Self::Checkpoint => "checkpoint",
            Self::Archive => "archive",
            Self::Retention => "retention",
            Self::Sweep => "sweep",
        }
    }
}
