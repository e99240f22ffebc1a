//! An atomic file: readable only by its owner, and given its final name only when complete and
//! fsynced.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use openssl::sha::Sha256;

/// A large file is fsynced after every this many bytes. One large fsync at the end would delay the
/// fsyncs that calls wait for.
const SYNC_BYTES: u64 = 1 << 20;

/// If this value is dropped before `publish`, the temporary file is removed. This frees the space
/// if the file has filled the disk.
pub struct AtomicFile {
    path: PathBuf,
    file: BufWriter<File>,
    hash: Sha256,
    length: u64,
}

impl AtomicFile {
    /// Creates the temporary file at `path`. Replaces any temporary file that a crash left there.
    pub fn create(path: PathBuf) -> io::Result<Self> {
        fs::remove_file(&path).ok();
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        Ok(Self {
            path,
            file: BufWriter::with_capacity(256 << 10, file),
            hash: Sha256::new(),
            length: 0,
        })
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// The SHA-256 of what has been written.
    pub fn digest(&self) -> [u8; 32] {
        self.hash.clone().finish()
    }

    /// `path` must be in the same folder as the temporary file.
    pub fn publish(mut self, path: &Path) -> io::Result<()> {
        self.file.flush()?;
        self.file.get_ref().sync_all()?;
        fs::rename(&self.path, path)?;
        sync_folder_of(path)
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        self.hash.update(&bytes[..written]);
        let before = self.length;
        self.length += written as u64;
        if before / SYNC_BYTES < self.length / SYNC_BYTES {
            self.file.get_ref().sync_data()?;
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Drop for AtomicFile {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

/// Fsyncs the parent folder, so that the directory entry of `path` survives a power loss.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    std::path::absolute(path)?.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}
