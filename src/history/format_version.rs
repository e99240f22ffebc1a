//! Detects seals and volumes from a later release, by the format version in each file.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, ensure};

use super::{HistoryDir, Purpose, seal, volume};

/// The number of bytes at a volume's end that is enough to contain any format name.
const LAST_BYTES: usize = 32;

impl HistoryDir {
    /// Fails if a file is from a later release. Writes nothing. A damaged file is not an error
    /// here: the code that reads the file reports the damage.
    pub fn expect_known_formats(&self) -> Result<()> {
        for path in [Purpose::End, Purpose::Start].map(|purpose| self.seal_path(purpose)) {
            expect(seal::FORMAT.as_bytes(), &fs::read(&path).unwrap_or_default(), &path)?;
        }
        for label in self.volumes(0..u64::MAX).unwrap_or_default() {
            expect(volume::FORMAT, &last_bytes(&label.path).unwrap_or_default(), &label.path)?;
        }
        Ok(())
    }
}

/// `format` is a name, a slash and a version. Fails if `bytes` has that name with a higher version.
fn expect(format: &[u8], bytes: &[u8], path: &Path) -> Result<()> {
    let (format, text) = (String::from_utf8_lossy(format), String::from_utf8_lossy(bytes));
    let name = format.trim_end_matches(|it: char| it.is_ascii_digit());
    let version = |text: &str| -> Option<u32> {
        text.rsplit_once(name)?.1.split_whitespace().next()?.parse().ok()
    };
    ensure!(version(&text) <= version(&format), "{} is from a later release", path.display());
    Ok(())
}

fn last_bytes(path: &Path) -> Option<[u8; LAST_BYTES]> {
    let (file, mut bytes) = (File::open(path).ok()?, [0; LAST_BYTES]);
    let start = file.metadata().ok()?.len().checked_sub(LAST_BYTES as u64)?;
    file.read_exact_at(&mut bytes, start).ok().map(|()| bytes)
}
