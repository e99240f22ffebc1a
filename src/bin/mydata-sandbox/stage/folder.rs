//! The sandbox's folder. Only one sandbox can use it at a time. Files are written atomically.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::random;

pub struct Folder {
    root: PathBuf,
    _lock: File,
}

impl Folder {
    pub fn claim(dir: &Path) -> Result<Self> {
        let shown = dir.display();
        fs::create_dir_all(dir).with_context(|| format!("cannot create {shown}"))?;
        let root = dir.canonicalize()?;
        ensure!(
            root.to_str().is_some(),
            "the path {shown} is not UTF-8, which relay.toml requires; choose another folder"
        );

        let lock = root.join("sandbox.lock");
        for name in ["relay.toml", "registry.toml", "env.sh"] {
            ensure!(
                lock.exists() || !root.join(name).exists(),
                "{shown} has a {name} that no sandbox wrote; choose another folder"
            );
        }
        let lock = File::create(lock).with_context(|| format!("cannot write in {shown}"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { root, _lock: lock }),
            Err(TryLockError::WouldBlock) => bail!("a sandbox is already running in {shown}"),
            Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {shown}")),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// Only the owner can read the file, because most files contain a key or a secret.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Result<()> {
        let (path, draft) = (self.path(name), self.path(&format!("{name}.draft")));
        let write = || {
            fs::create_dir_all(path.parent().unwrap_or(&self.root))?;
            let mut options = File::options();
            options.write(true).create(true).truncate(true).mode(0o600);
            options.open(&draft)?.write_all(content.as_ref())?;
            fs::rename(&draft, &path)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        match fs::remove_file(self.path(name)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(error).context(format!("cannot remove {}", self.path(name).display()))
            }
            _ => Ok(()),
        }
    }

    /// Returns a random hexadecimal secret. The secret is generated only once, because the store of
    /// an earlier run needs the same keys.
    pub fn secret(&self, name: &str, bytes: usize) -> Result<String> {
        let path = self.path(name);
        if !path.exists() {
            self.write(name, random::hex(bytes)? + "\n")?;
        }
        let text = fs::read_to_string(&path);
        Ok(text.with_context(|| format!("cannot read {}", path.display()))?.trim().into())
    }
}
