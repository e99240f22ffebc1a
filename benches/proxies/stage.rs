//! The files of one benchmark: certificates, keys, the relay's configuration and its filled store.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use mydata_relay::bench::proxies::{Population, populate};
use openssl::nid::Nid;
use openssl::x509::X509;
use rustix::fs::{Advice, fadvise};
use serde_json::{Value, json};

use crate::figure::Figure;
use crate::manifest::{self, text};
use crate::recipient::Recipient;

const PROVIDERS: usize = 50;
const TOKENS_IN_USE: u64 = 100_000;
/// The file of tokens. It is written last, so a folder that has this file is complete.
const HELD: &str = "held.json";
const TOKEN_KEY: &str = "keys/token-1.key";

#[derive(Clone, Copy)]
pub struct Plan {
    pub algorithm: &'static str,
    pub consents: u64,
    pub backend: SocketAddr,
    /// Whether to reuse the files of an earlier run, and keep the files for a later run.
    pub keep: bool,
}

pub struct Stage {
    pub plan: Plan,
    pub recipient: Recipient,
    pub relay_port: u16,
    /// The recipient's serialNumber.
    pub serial: String,
    pub manifest: Value,
    /// Under `target/`, because a temporary folder may be in memory, where fsync costs nothing.
    dir: PathBuf,
    providers: Vec<String>,
}

impl Stage {
    pub async fn set(plan: Plan) -> Result<Self> {
        let Plan { algorithm, consents, keep, .. } = plan;
        let name =
            if keep { format!("{algorithm}-{consents}") } else { fastrand::u64(..).to_string() };
        let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        let kept = fs::read(dir.join(HELD)).ok();
        let manifest = if kept.is_some() {
            manifest::read(&dir)?
        } else {
            fs::remove_dir_all(&dir).ok();
            manifest::borrow(&dir)?
        };
        let mut stage = Self {
            plan,
            recipient: Recipient::of(&manifest)?,
            relay_port: manifest::address(&manifest, "partner_url")?.port(),
            serial: serial_of(&manifest["recipients"][0])?,
            manifest,
            dir,
            providers: (0..PROVIDERS).map(|number| format!("bench{number:05}")).collect(),
        };
        stage.write_config()?;
        let held = match kept {
            Some(held) => held,
            None => stage.fill().await?,
        };
        stage.recipient.held = serde_json::from_slice(&held)?;
        Ok(stage)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    /// Loads the store's files into the page cache. With `false`, evicts the files from the cache.
    pub fn cache_store(&self, is_cached: bool) -> Result<()> {
        // A compaction may have deleted a file since the folder was listed.
        for mut file in
            self.path("bench-data/store").read_dir()?.flat_map(|it| fs::File::open(it?.path()))
        {
            if is_cached {
                std::io::copy(&mut file, &mut std::io::sink())?;
            } else {
                fadvise(&file, 0, None, Advice::DontNeed)?;
            }
        }
        Ok(())
    }

    /// Marks the store as not reusable, because its tokens are about to be replaced.
    pub fn spoil(&self) -> Result<()> {
        Ok(fs::remove_file(self.path(HELD))?)
    }

    /// A peer's configuration. A paragraph that contains `{provider}` is repeated for each
    /// provider.
    pub fn fill_in(&self, template: &str, port: u16) -> Result<String> {
        let key = match self.plan.algorithm {
            "HS256" => String::from_utf8(hex::decode(fs::read(self.path(TOKEN_KEY))?)?)?,
            _ => self.path("token.pem").display().to_string(),
        };
        let mut filled = String::new();
        for part in template.split_inclusive("\n\n") {
            let copies = if part.contains("{provider}") { PROVIDERS } else { 1 };
            for provider in &self.providers[..copies] {
                filled += &part.replace("{provider}", provider);
            }
        }
        Ok(filled
            .replace("{port}", &port.to_string())
            .replace("{identity}", &self.path("identity.pem").display().to_string())
            .replace("{ca}", text(&self.manifest["tls_ca"]["cert"])?)
            .replace("{serial}", &self.serial)
            .replace("{algorithm}", self.plan.algorithm)
            .replace("{key}", &key)
            .replace("{backend}", &self.plan.backend.to_string()))
    }

    pub fn is_relay_ready(&self) -> bool {
        let ask = || {
            let mut stream = TcpStream::connect(manifest::address(&self.manifest, "admin_url")?)?;
            stream.write_all(b"GET /readyz HTTP/1.1\r\nhost: localhost\r\n\r\n")?;
            let mut status = [0; 12];
            stream.read_exact(&mut status)?;
            anyhow::Ok(status.ends_with(b"200"))
        };
        ask().unwrap_or(false)
    }

    /// Measures how long appending a block and calling fsync takes in this folder, in milliseconds.
    pub fn sync_times(&self) -> Result<Figure> {
        let mut file = fs::File::create(self.path("sync-probe"))?;
        let once = |_| {
            let started = Instant::now();
            file.write_all(&[0; 1024])?;
            file.sync_data()?;
            Ok(started.elapsed().as_secs_f64() * 1e3)
        };
        (0..5000).map(once).collect()
    }

    /// Grants the consents, and returns the tokens as JSON.
    async fn fill(&self) -> Result<Vec<u8>> {
        let Plan { algorithm, consents, .. } = self.plan;
        eprintln!("Granting {consents} consents ({algorithm})...");
        let (party, own) = (&self.manifest["recipients"][0], &self.manifest["relay"]);
        let identity = [fs::read(text(&own["cert"])?)?, fs::read(text(&own["key"])?)?];
        fs::write(self.path("identity.pem"), identity.concat())?;
        self.write_registry(party)?;
        self.write_token_key()?;
        let population = Population {
            recipient: text(&party["org_code"])?,
            client_id: text(&party["client_id"])?,
            providers: &self.providers,
            consents,
            in_use: TOKENS_IN_USE.min(consents),
            refreshes: algorithm == "HS256",
        };
        let held = serde_json::to_vec(&populate(&self.path("relay.toml"), &population).await?)?;
        fs::write(self.path(HELD), &held)?;
        Ok(held)
    }

    fn write_registry(&self, recipient: &Value) -> Result<()> {
        let (code, secret) = (&recipient["org_code"], text(&recipient["client_secret"])?);
        let own = json!({ "org_code": code, "role": "recipient", "name": code, "serial_num": self.serial, "ips": ["127.0.0.1"] });
        let provider = |code| json!({ "org_code": code, "role": "provider", "name": code });
        let registry = json!({
            "institutions": self.providers.iter().map(provider).chain([own]).collect::<Value>(),
            "services": [{
                "org_code": code,
                "client_id": recipient["client_id"],
                "name": code,
                "client_secret_sha256": hex::encode(openssl::sha::sha256(secret.as_bytes())),
            }],
        });
        Ok(fs::write(self.path("registry.toml"), toml::to_string(&registry)?)?)
    }

    /// Uses the sandbox's listeners and keys, and adds a rate limit. Other settings are the
    /// defaults.
    fn write_config(&self) -> Result<()> {
        let sandbox: Value = toml::from_str(&fs::read_to_string(self.path("relay.toml"))?)?;
        let endpoint = format!("http://{}", self.plan.backend);
        let provider =
            json!({ "industry": "bank", "endpoints": [endpoint], "health_interval": "0s" });
        let mut config = json!({
            "data_dir": self.path("bench-data"),
            "tokens": { "algorithm": self.plan.algorithm },
            "limits": { "rates": [{ "per": ["service"], "per_second": 10_000_000 }] },
            "providers": self.providers.iter().map(|code| (code, provider.clone())).collect::<Value>(),
        });
        for key in ["regime", "org_code", "keys_dir", "registry_file", "partner", "pages", "admin"]
        {
            config[key] = sandbox[key].clone();
        }
        Ok(fs::write(self.path("relay.toml"), toml::to_string(&config)?)?)
    }

    fn write_token_key(&self) -> Result<()> {
        let path = self.path(TOKEN_KEY);
        if self.plan.algorithm == "HS256" {
            // Alphanumeric, because HAProxy reads the secret as text.
            let secret: String = std::iter::repeat_with(fastrand::alphanumeric).take(32).collect();
            return Ok(fs::write(path, hex::encode(secret))?);
        }
        let key = openssl::rsa::Rsa::generate(2048)?;
        fs::write(path, key.private_key_to_pem()?)?;
        Ok(fs::write(self.path("token.pem"), key.public_key_to_pem()?)?)
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        if !self.plan.keep {
            fs::remove_dir_all(&self.dir).ok();
        }
    }
}

fn serial_of(party: &Value) -> Result<String> {
    let certificate = X509::from_pem(&fs::read(text(&party["cert"])?)?)?;
    let serial = certificate.subject_name().entries_by_nid(Nid::SERIALNUMBER).next();
    Ok(String::from_utf8(serial.context("no serialNumber")?.data().as_slice().to_vec())?)
}
