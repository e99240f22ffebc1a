//! Checks this server: who can read the secrets, whether the keys match the store, and disk space.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Finding;
use crate::config::{CREDENTIALS, Config};
use crate::keys::store_keys::StoreKeys;
use crate::store::View;
use crate::store::rocks::Reader;

const MIB: u64 = 1 << 20;
/// A compaction of the store needs at least this much free space.
const LEAST_FREE_BYTES: u64 = 512 * MIB;
const LOW_FREE_PERCENT: u64 = 10;
/// Suffixes of the configuration keys that name secret files.
const SECRETS: &[&str] = &["key_file", "secret_file", "password_file"];

pub fn examine(config: &Config) -> Vec<Finding> {
    let mut findings = permissions(config);
    findings.extend(store_keys(config));
    if config.postgres.is_some() {
        findings.push(match View::open(config).and_then(|view| view.last_week_queued()) {
            Ok(_) => Finding::new("postgres", "answers"),
            Err(error) => Finding::new("postgres", format!("{error:#}")).fails(
                "check `[postgres]` and the route to the database; the relay's first start \
                 creates the tables",
            ),
        });
    }
    findings.push(disk(&config.data_dir));
    findings
}

fn permissions(config: &Config) -> Vec<Finding> {
    let mut files = BTreeMap::<PathBuf, bool>::new();
    for (key, path) in config.settings.files() {
        *files.entry(path.clone()).or_default() |= SECRETS.iter().any(|end| key.ends_with(end));
    }
    let keys = config.keys_dir.read_dir().into_iter().flatten().flatten();
    files.extend(keys.map(|entry| (entry.path(), true)));
    files.insert(config.data_dir.to_path_buf(), true);

    // The relay runs as the owner of `data_dir`.
    let relay = config.data_dir.metadata().ok();
    let (mut findings, mut good) = (Vec::new(), 0);
    for (path, is_secret) in files {
        // The configuration check reports a missing file.
        let Ok(file) = path.metadata() else { continue };
        let (mode, name) = (file.mode() & 0o777, path.display());
        let finding = |what| Finding::new("permissions", format!("{name} (mode {mode:o}) {what}"));
        let is_credential = path.parent().is_some_and(|folder| folder.ends_with(CREDENTIALS));
        let shut_out = relay.as_ref().filter(|relay| !is_credential && !can_read(relay, &file));
        if is_secret && mode & 0o027 != 0 {
            findings.push(
                finding("is accessible to other users").fails(format!("chmod g-w,o= {name}")),
            );
        } else if mode & 0o002 != 0 {
            findings.push(finding("can be changed by any user").fails(format!("chmod o-w {name}")));
        } else if let Some(relay) = shut_out {
            let advice = format!("chgrp {} {name} && chmod g+r {name}", relay.gid());
            findings.push(finding("cannot be read by the owner of `data_dir`").warns(advice));
        } else {
            good += 1;
        }
    }
    if findings.is_empty() {
        findings.push(Finding::new("permissions", format!("{good} files are as they should be")));
    }
    findings
}

/// Uses only the file mode. Supplementary groups and ACLs are ignored.
fn can_read(user: &Metadata, file: &Metadata) -> bool {
    let bit = match (file.uid() == user.uid(), file.gid() == user.gid()) {
        (true, _) => 0o400,
        (false, true) => 0o040,
        (false, false) => 0o004,
    };
    user.uid() == 0 || file.mode() & bit != 0
}

/// A running relay does not notice a changed key file, but the relay's next start would fail.
fn store_keys(config: &Config) -> Option<Finding> {
    let store_keys = StoreKeys::load(&config.keys_dir).ok()?;
    let opened = Reader::finds_store(&config.data_dir)
        .and_then(|found| found.then(|| Reader::open(&config.data_dir)).transpose());
    Some(match opened.map(|store| store.map(|store| store.check_keys(&store_keys))) {
        Ok(None) => Finding::new("store", "none yet; the first start makes it"),
        Ok(Some(Ok(()))) => Finding::new("store", "`keys_dir` holds its keys"),
        Ok(Some(Err(error))) => Finding::new("store", format!("{error:#}"))
            .fails("restore the store's original keys to `keys_dir` from your copy"),
        Err(error) => Finding::new("store", format!("{error:#}")).fails(
            "run this as root or as the relay's user; if the store is damaged, restore a backup",
        ),
    })
}

fn disk(data_dir: &Path) -> Finding {
    let nearest = data_dir.ancestors().find(|folder| folder.exists()).unwrap_or(data_dir);
    let volume = match rustix::fs::statvfs(nearest) {
        Ok(volume) => volume,
        Err(error) => {
            return Finding::new("disk", format!("{}: {error}", nearest.display()))
                .fails("mount the disk, or correct `data_dir`");
        }
    };
    let free = volume.f_bavail.saturating_mul(volume.f_frsize);
    let percent = volume.f_bavail.saturating_mul(100) / volume.f_blocks.max(1);
    let found = format!("{} MiB ({percent}%) free for {}", free / MIB, data_dir.display());
    let finding = Finding::new("disk", found);
    let advice = "every call is refused when the disk is full: grow the disk, or move backups";
    if free < LEAST_FREE_BYTES {
        finding.fails(advice)
    } else if percent < LOW_FREE_PERCENT {
        finding.warns(advice)
    } else {
        finding
    }
}
