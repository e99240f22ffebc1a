//! Value types that many settings share.

use std::cell::RefCell;
use std::num::NonZeroU32;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::{Span, SpanRelativeTo};
use serde::{Deserialize, Deserializer, de};

/// The folder, next to the configuration file, whose files systemd provides with `LoadCredential`.
pub const CREDENTIALS: &str = "credentials";

/// A path in the configuration. A relative path starts at the configuration file's folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FilePath(PathBuf);

/// TLS settings for connecting to an `https://` or `tls://` address.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(clippy::struct_field_names, reason = "they are the names of the keys")]
pub struct ClientTlsConfig {
    pub ca_file: FilePath,
    pub cert_file: Option<FilePath>,
    pub key_file: Option<FilePath>,
    pub password_file: Option<FilePath>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BreakerConfig {
    /// Consecutive failures that open the circuit breaker.
    pub failures: NonZeroU32,
    #[serde(deserialize_with = "duration")]
    pub open_for: Duration,
}

/// Reads a duration above zero, such as `"500ms"`, `"10s"` or `"90d"`.
pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let duration = duration_or_zero(deserializer)?;
    if duration.is_zero() {
        Err(de::Error::custom("must be longer than zero"))
    } else {
        Ok(duration)
    }
}

pub fn duration_or_zero<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    text.parse::<Span>()
        .and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()))
        .and_then(Duration::try_from)
        .map_err(|_| {
            de::Error::custom(format!(
                "expected a duration such as \"10s\" or \"90d\", found {text:?}"
            ))
        })
}

thread_local! {
    /// The base folder while a file is parsed. A thread-local is needed, because serde passes no
    /// context to a value.
    static FOLDER: RefCell<PathBuf> = const { RefCell::new(PathBuf::new()) };
}

/// Runs `read`. Every relative [`FilePath`] that `read` deserialises starts at `folder`.
pub fn with_paths_from<T>(folder: &Path, read: impl FnOnce() -> T) -> T {
    let outer = FOLDER.replace(folder.to_owned());
    let result = read();
    FOLDER.set(outer);
    result
}

/// The folder with systemd's copies of the credentials, if systemd provides credentials.
pub fn credentials_directory() -> Option<PathBuf> {
    std::env::var_os("CREDENTIALS_DIRECTORY").map(PathBuf::from)
}

/// Resolves a path. `credentials/NAME` resolves to systemd's copy, if a copy exists. systemd names
/// the copy `NAME` for a single credential, or `credentials_NAME` if it loaded the whole folder.
pub(super) fn locate(path: &str) -> PathBuf {
    let copy = || {
        let (name, copies) =
            (Path::new(path).strip_prefix(CREDENTIALS).ok()?, credentials_directory()?);
        let flat = format!("{CREDENTIALS}_{}", name.to_str()?.replace('/', "_"));
        [copies.join(name), copies.join(flat)].into_iter().find(|copy| copy.is_file())
    };
    copy().unwrap_or_else(|| FOLDER.with_borrow(|folder| folder.join(path)))
}

impl<'de> Deserialize<'de> for FilePath {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(locate(&String::deserialize(deserializer)?)))
    }
}

impl From<PathBuf> for FilePath {
    fn from(path: PathBuf) -> Self {
        Self(path)
    }
}

impl Deref for FilePath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl AsRef<Path> for FilePath {
    fn as_ref(&self) -> &Path {
        &self.0
    }
}

impl Default for BreakerConfig {
    fn default() -> Self {
        Self { failures: const { NonZeroU32::new(5).unwrap() }, open_for: Duration::from_secs(5) }
    }
}
