//! Free space on the disks of the store and the archives.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::bounds;
use crate::config::Config;

#[derive(Serialize, Deserialize)]
pub struct Disk {
    /// `data`, or `archive` if the archive folder is on a separate disk.
    pub folder: String,
    pub free_bytes: u64,
    pub size_bytes: u64,
}

pub(super) async fn measure(config: &Config) -> Vec<Disk> {
    // The semaphore limits a hanging network disk to one blocked thread, instead of one per scrape.
    // Each folder has its own semaphore, so a hanging archive disk cannot hide the store's disk.
    static TURNS: [Semaphore; 2] = [const { Semaphore::const_new(1) }; 2];
    let folders =
        [("data", config.data_dir.to_path_buf()), ("archive", config.data_dir.join("archive"))];
    let mut found = Vec::new();
    for ((folder, path), turn) in folders.into_iter().zip(&TURNS) {
        let measured = async {
            let turn = turn.acquire().await.ok()?;
            spawn_blocking(move || (of(folder, &path), turn).0).await.ok()?
        };
        found.extend(timeout(bounds::WATCH_WAIT, measured).await.ok().flatten());
    }
    found.dedup_by_key(|(device, _)| *device);
    found.into_iter().map(|(_, disk)| disk).collect()
}

fn of(folder: &str, path: &Path) -> Option<(u64, Disk)> {
    let (device, room) = (path.metadata().ok()?.dev(), rustix::fs::statvfs(path).ok()?);
    let [free_bytes, size_bytes] =
        [room.f_bavail, room.f_blocks].map(|blocks| blocks.saturating_mul(room.f_frsize));
    Some((device, Disk { folder: folder.to_owned(), free_bytes, size_bytes }))
}
