//! Knows a later release's seals and volumes by the version that each names.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, ensure};

use super::{HistoryDir, Purpose, seal, volume};

/// Enough of a volume's end to hold any version's name.
const LAST_BYTES: usize = 32;

impl HistoryDir {
    /// Writes nothing. A file that is merely damaged is left to whoever reads it.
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

/// `format` is a name, a slash and a number, and `bytes` may hold that name with another number.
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
