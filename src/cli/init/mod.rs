//! `init`: writes a configuration and keys, and lists the remaining steps. No file is overwritten.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use serde::Deserialize;
use serde::de::value::{self, StrDeserializer};

use crate::config::address::{Address, Scheme};
use crate::config::{CREDENTIALS, RegimeName};
use crate::files::atomic::AtomicFile;
use crate::ids::OrgCode;
use crate::keys;

const SYSTEM_FOLDER: &str = "/etc/mydata-relay";
const SYSTEM_DATA: &str = "/var/lib/mydata-relay";
const KEYS: [&str; 4] = ["token-1.key", "storage-1.key", "seal-1.key", "index.key"];

#[derive(Args)]
pub struct Arguments {
    /// The folder for the configuration and the keys
    #[arg(long, value_name = "DIR", default_value = SYSTEM_FOLDER)]
    dir: PathBuf,
    /// finance or all-sector
    #[arg(long, default_value = "finance", value_parser = regime)]
    regime: String,
    /// The relay's own 기관코드
    #[arg(long, value_name = "ORG")]
    org_code: Option<OrgCode>,
    /// The relay's URL for subjects' browsers, such as `https://consent.relay.example`
    #[arg(long, value_name = "URL", value_parser = public_url)]
    public_url: Option<Address>,
    /// The port to listen on for subjects' browsers
    #[arg(long, value_name = "PORT", default_value_t = 443)]
    pages_port: u16,
    /// The store's folder; by default /var/lib/mydata-relay if --dir is the default, else data in
    /// --dir
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

/// New files get the folder's owner and group, so that root can set up the folder for the relay's
/// user.
struct Folder {
    path: PathBuf,
    uid: u32,
    gid: u32,
    /// Whether the group may read the folder and other users may not. The package sets this mode.
    is_for_group: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let path = std::path::absolute(&arguments.dir)?;
    let written = write_files(arguments, &path);
    let lines = written.with_context(|| format!("cannot set up {}", path.display()))?;
    let mut out = io::stdout();
    writeln!(out, "{}\n\nLeft to do:", lines.join("\n"))?;
    for (number, step) in (1..).zip(left_to_do(&path)) {
        writeln!(out, "{number:3}. {step}")?;
    }
    Ok(())
}

fn write_files(arguments: &Arguments, path: &Path) -> Result<Vec<String>> {
    let folder = Folder::open(path)?;
    // Without the lock, two concurrent runs could each create half of the keys.
    let lock = fs::File::open(path)?;
    lock.lock()?;
    folder.add_folder("tls")?;
    folder.add_folder(CREDENTIALS)?;
    let mut lines = vec![
        folder.add_file("relay.toml", configuration(arguments, path)?.as_bytes())?,
        folder.add_file("registry.toml", include_bytes!("registry.toml"))?,
    ];
    folder.add_folder("keys")?;
    // If any key exists, create no keys. A new key would hide the loss of an old key.
    let is_key = |entry: fs::DirEntry| entry.path().extension().is_some_and(|it| it == "key");
    if path.join("keys").read_dir()?.flatten().any(is_key) {
        lines.push(format!("kept  {}", path.join("keys").display()));
    } else {
        for name in KEYS {
            lines.push(folder.add_file(&format!("keys/{name}"), &keys::new_symmetric())?);
        }
    }
    Ok(lines)
}

fn configuration(arguments: &Arguments, folder: &Path) -> Result<String> {
    let data_dir = match &arguments.data_dir {
        Some(path) => std::path::absolute(path)?,
        None if folder == Path::new(SYSTEM_FOLDER) => SYSTEM_DATA.into(),
        None => "data".into(),
    };
    let values = [
        ("{regime}", Some(arguments.regime.clone())),
        ("{org_code}", arguments.org_code.map(|code| code.to_string())),
        ("{public_url}", arguments.public_url.as_ref().map(Address::to_string)),
        ("{data_dir}", Some(data_dir.to_str().context("`--data-dir` is not UTF-8")?.to_owned())),
    ];
    let text =
        include_str!("relay.toml").replace("{pages_port}", &arguments.pages_port.to_string());
    Ok(values.into_iter().fold(text, |text, (blank, value)| {
        text.replace(blank, &toml::Value::from(value.unwrap_or_default()).to_string())
    }))
}

/// Reads the current files, so that a second run lists only the steps that still remain.
fn left_to_do(folder: &Path) -> Vec<String> {
    let (config, at) = (folder.join("relay.toml"), folder.display());
    let given: serde_json::Value = crate::files::read_toml(&config).unwrap_or_default();
    let (config, mut steps) = (config.display(), Vec::new());
    for (key, value) in
        [("org_code", &given["org_code"]), ("pages.public_url", &given["pages"]["public_url"])]
    {
        if value.as_str().is_none_or(str::is_empty) {
            steps.push(format!("Set `{key}` in {config}."));
        }
    }
    let partner = &given["partner"];
    for (name, content) in [
        (&partner["cert_file"], "the relay's TLS certificate and its chain"),
        (&partner["key_file"], "that certificate's unencrypted key"),
        (&partner["client_ca_files"][0], "the CAs that issue callers' certificates"),
    ] {
        if let Some(path) = name.as_str().map(|name| folder.join(name)).filter(|it| !it.exists()) {
            steps.push(format!("Put {content} in {}.", path.display()));
        }
    }
    if given["providers"].is_null() {
        steps.push(format!("Add a `[providers.ORG_CODE]` table for each provider to {config}."));
    }
    if given["portal"].is_null() {
        steps.push(format!("Fill in `[portal]`, or list every institution in {at}/registry.toml."));
    }
    steps.push(format!("Copy {at}/keys to a safe place: without them no backup can be read."));
    steps.push(format!("Run `mydata-relay doctor --config {config}`."));
    steps
}

impl Folder {
    fn open(path: &Path) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let folder = path.metadata()?;
        let is_for_group = folder.mode() & 0o077 == 0o050;
        Ok(Self { path: path.to_owned(), uid: folder.uid(), gid: folder.gid(), is_for_group })
    }

    fn add_folder(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        if !path.exists() {
            DirBuilder::new().mode(0o700).create(&path)?;
            // With the set-group-id bit, files that are copied here later get the relay's group.
            self.hand_over(&path, if self.is_for_group { 0o2750 } else { 0o700 })?;
        }
        Ok(())
    }

    /// Returns a line that says whether the file was written or kept.
    fn add_file(&self, name: &str, content: &[u8]) -> Result<String> {
        let path = self.path.join(name);
        if path.symlink_metadata().is_ok() {
            return Ok(format!("kept  {}", path.display()));
        }
        let partial = path.with_extension("partial");
        let mut atomic_file = AtomicFile::create(partial.clone())?;
        self.hand_over(&partial, if self.is_for_group { 0o640 } else { 0o600 })?;
        atomic_file.write_all(content)?;
        atomic_file.publish(&path)?;
        Ok(format!("wrote {}", path.display()))
    }

    fn hand_over(&self, path: &Path, mode: u32) -> io::Result<()> {
        if rustix::process::geteuid().is_root() {
            chown(path, Some(self.uid), Some(self.gid))?;
        } else if self.is_for_group {
            chown(path, None, Some(self.gid))?;
        }
        fs::set_permissions(path, Permissions::from_mode(mode))
    }
}

fn regime(text: &str) -> Result<String, value::Error> {
    RegimeName::deserialize(StrDeserializer::new(text)).map(|_| text.to_owned())
}

fn public_url(text: &str) -> Result<Address, String> {
    let address: Address = text.parse()?;
    let is_origin = address.scheme == Scheme::Https && address.prefix.is_empty();
    is_origin.then_some(address).ok_or_else(|| "expected https://HOST, without a path".to_owned())
}
