//! A backup: a folder laid out like `data_dir`, with a manifest of its files and their digests.
//!
//! The relay only takes a snapshot of RocksDB, using hard links. The `backup` command copies the
//! files, so the relay needs no access to the backup folder and spends no time on copying.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::rocks::{STORE_FOLDER, Snapshot};
use crate::files;
use crate::files::atomic::{AtomicFile, sync_folder_of};
use crate::history::{HistoryDir, Purpose};

/// Written last, so a backup that has a manifest is complete.
pub(super) const MANIFEST: &str = "backup.json";
/// Increases with the stored format, so that an earlier release refuses a newer backup before
/// copying any file.
const FORMAT: u32 = 2;
/// The temporary folder of a restored store, until the rest of the restore has succeeded.
const PARTIAL_STORE: &str = "store.partial";

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    format: u32,
    pub taken_at: Timestamp,
    /// The number of records that the history had reached.
    pub records: u64,
    /// Each file's SHA-256.
    pub files: BTreeMap<PathBuf, String>,
}

#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

/// Called with the bytes copied so far and the total bytes.
type OnProgress<'a> = &'a mut dyn FnMut(u64, u64);

/// `to` is a new or empty folder.
pub fn take(
    data_dir: &Path,
    to: &Path,
    snapshot: impl FnOnce() -> Result<Snapshot>,
    on_progress: OnProgress,
) -> Result<Manifest> {
    make_empty(to)?;
    let (history_dir, copy) = (HistoryDir::of(data_dir), HistoryDir::of(to));
    // Lock before taking the snapshot, so that no volume that the snapshot needs is removed.
    let _hold = history_dir.hold()?;
    let start = history_dir.seal(Purpose::Start)?;
    let snapshot = snapshot()?;
    let copied = (|| {
        copy.create()?;
        make_empty(&to.join(STORE_FOLDER))?;
        let mut names = Vec::new();
        for entry in snapshot.folder.read_dir()? {
            let entry = entry?;
            names.push((entry.path(), Path::new(STORE_FOLDER).join(entry.file_name())));
        }
        let first = start.map_or(0, |seal| seal.chain.next_sequence);
        for label in history_dir.volumes(first..snapshot.packed)? {
            names.push((label.path.clone(), label.path.strip_prefix(data_dir)?.to_owned()));
        }
        let digests =
            copy_all(names.iter().map(|(from, name)| (from.clone(), to.join(name))), on_progress)?;
        anyhow::Ok(names.into_iter().map(|(_, name)| name).zip(digests).collect::<BTreeMap<_, _>>())
    })();
    fs::remove_dir_all(&snapshot.folder).ok();

    let (mut files, end) = (copied?, snapshot.seal.parse()?);
    for seal in start.into_iter().chain([end]) {
        copy.put_seal(&seal)?;
        let path = copy.seal_path(seal.purpose);
        let digest = hex::encode(openssl::sha::sha256(&fs::read(&path)?));
        files.insert(path.strip_prefix(to)?.to_owned(), digest);
    }
    let manifest = Manifest {
        format: FORMAT,
        taken_at: Timestamp::now(),
        records: end.chain.next_sequence,
        files,
    };
    let mut atomic_file = AtomicFile::create(to.join(MANIFEST).with_extension("partial"))?;
    writeln!(atomic_file, "{}", serde_json::to_string_pretty(&manifest)?)?;
    atomic_file.publish(&to.join(MANIFEST))?;
    Ok(manifest)
}

/// Copies a backup into a `data_dir` that has no records. Calls `accept` after every digest has
/// been verified. If anything fails, the copied files are removed.
pub fn restore(
    from: &Path,
    data_dir: &Path,
    accept: impl FnOnce() -> Result<()>,
    on_progress: OnProgress,
) -> Result<Manifest> {
    let manifest = Manifest::read(from)?;
    let (store, partial, history_dir) =
        (data_dir.join(STORE_FOLDER), data_dir.join(PARTIAL_STORE), HistoryDir::of(data_dir));
    ensure!(
        !store.try_exists()?,
        "{} already has a store; stop the relay and move its files away first",
        data_dir.display()
    );
    [&history_dir.segments, &history_dir.archive, &partial]
        .into_iter()
        .try_for_each(|folder| make_empty(folder))?;
    let target = |name: &PathBuf| match name.strip_prefix(STORE_FOLDER) {
        Ok(file) => partial.join(file),
        Err(_) => data_dir.join(name),
    };
    let restore = || {
        let digests = copy_all(
            manifest.files.keys().map(|name| (from.join(name), target(name))),
            on_progress,
        )?;
        for ((name, expected), found) in manifest.files.iter().zip(digests) {
            ensure!(
                *expected == found,
                "{} has changed since the backup",
                from.join(name).display()
            );
        }
        accept()?;
        fs::rename(&partial, &store)?;
        Ok(sync_folder_of(&store)?)
    };
    restore().inspect_err(|_| {
        for name in manifest.files.keys() {
            fs::remove_file(target(name)).ok();
        }
        fs::remove_dir(&partial).ok();
    })?;
    Ok(manifest)
}

impl Manifest {
    fn read(backup: &Path) -> Result<Self> {
        let path = backup.join(MANIFEST);
        let text = files::read_text(&path)
            .with_context(|| format!("{} is not a complete backup", backup.display()))?;
        let damaged = || format!("{} is damaged", path.display());
        // Read the version first, because a later format may arrange the other fields differently.
        let Versioned { format } = serde_json::from_str(&text).with_context(damaged)?;
        ensure!((1..=FORMAT).contains(&format), "{} is from a later release", backup.display());
        let manifest: Self = serde_json::from_str(&text).with_context(damaged)?;
        let history_dir = HistoryDir::of(Path::new(""));
        let folders = [Path::new(STORE_FOLDER), &history_dir.segments, &history_dir.archive];
        for name in manifest.files.keys() {
            let is_plain = name.components().all(|part| matches!(part, Component::Normal(_)));
            let belongs = is_plain && name.parent().is_some_and(|folder| folders.contains(&folder));
            ensure!(
                belongs,
                "{} lists {}, which is not part of a store",
                path.display(),
                name.display()
            );
        }
        Ok(manifest)
    }
}

/// Creates `folder` if needed, and checks that it is empty. A file system's `lost+found` is
/// allowed.
fn make_empty(folder: &Path) -> Result<()> {
    let make = || {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        sync_folder_of(folder)?;
        folder.read_dir()
    };
    let mut entries = make().with_context(|| format!("cannot create {}", folder.display()))?;
    let is_empty = entries.all(|entry| entry.is_ok_and(|it| it.file_name() == "lost+found"));
    ensure!(is_empty, "{} is not empty", folder.display());
    Ok(())
}

/// Copies each pair's first path to its second path, and returns the files' digests.
fn copy_all(
    pairs: impl Iterator<Item = (PathBuf, PathBuf)>,
    on_progress: OnProgress,
) -> Result<Vec<String>> {
    let pairs: Vec<_> = pairs.collect();
    let total = pairs.iter().filter_map(|(from, _)| from.metadata().ok()).map(|it| it.len()).sum();
    let (mut done, mut buffer) = (0, vec![0; 1 << 20]);
    let mut copy = |from: &Path, to: &Path| {
        let (mut file, mut atomic_file) =
            (File::open(from)?, AtomicFile::create(to.with_extension("partial"))?);
        while let read @ 1.. = file.read(&mut buffer)? {
            atomic_file.write_all(&buffer[..read])?;
            done += read as u64;
            on_progress(done, total);
        }
        let digest = hex::encode(atomic_file.digest());
        atomic_file.publish(to).map(|()| digest)
    };
    let named = |(from, to): &(PathBuf, PathBuf)| {
        copy(from, to)
            .with_context(|| format!("cannot copy {} to {}", from.display(), to.display()))
    };
    pairs.iter().map(named).collect()
}
