//! The files of one benchmark: certificates, keys, the relay's configuration and its filled store.

use std::cell::Cell;
use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mydata_relay::bench::proxies::{Population, populate};
use openssl::nid::Nid;
use openssl::x509::X509;
use rustls::client::Resumption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::load::Recipient;
use crate::peers;

const PROVIDERS: usize = 50;
const TOKENS_IN_USE: u64 = 100_000;

pub struct Stage {
    /// Under `target/`, since a temporary folder may be in memory, where a sync costs nothing.
    dir: TempDir,
    pub relay_port: u16,
    admin: SocketAddr,
    /// What the peers' configuration files leave blank.
    pub blanks: Vec<(&'static str, String)>,
}

impl Stage {
    pub async fn set(
        algorithm: &str,
        consents: u64,
        backend: SocketAddr,
    ) -> Result<(Self, Recipient)> {
        eprintln!("Granting {consents} consents ({algorithm})...");
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let manifest = borrow_sandbox_pki(&dir)?;
        let (party, own) = (&manifest["recipients"][0], &manifest["relay"]);
        let (org_code, client_id) = (text(&party["org_code"])?, text(&party["client_id"])?);
        let address = |key: &str| {
            anyhow::Ok(
                text(&manifest["nodes"][0][key])?
                    .rsplit('/')
                    .next()
                    .unwrap_or_default()
                    .parse::<SocketAddr>()?,
            )
        };
        let mut stage = Self {
            relay_port: address("partner_url")?.port(),
            admin: address("admin_url")?,
            blanks: Vec::new(),
            dir,
        };

        let providers: Vec<String> =
            (0..PROVIDERS).map(|number| format!("BENCH{number:05}")).collect();
        let serial = stage.write_registry(party, &providers)?;
        stage.write_config(algorithm, &providers, backend)?;
        fs::write(
            stage.path("identity.pem"),
            [fs::read(text(&own["cert"])?)?, fs::read(text(&own["key"])?)?].concat(),
        )?;
        let ca = text(&manifest["tls_ca"]["cert"])?;
        stage.blanks = vec![
            ("identity", stage.path("identity.pem").display().to_string()),
            ("ca", ca.to_owned()),
            ("serial", serial),
            ("algorithm", algorithm.to_owned()),
            ("key", stage.write_token_key(algorithm)?),
            ("backend", backend.to_string()),
        ];

        let population = Population {
            recipient: org_code,
            client_id,
            providers: &providers,
            consents,
            in_use: TOKENS_IN_USE.min(consents),
        };
        let today = jiff::tz::offset(9).to_datetime(jiff::Timestamp::now()).date();
        let [from, to] = [today - jiff::Span::new().days(90), today]
            .map(|day| day.strftime("%Y%m%d").to_string());
        let recipient = Recipient {
            period: format!(r#""from_date":"{from}","to_date":"{to}""#),
            held: populate(&stage.path("relay.toml"), &population).await?,
            tls: Arc::new(client_tls(ca, party)?).into(),
            org_code: org_code.to_owned(),
            client_id: client_id.to_owned(),
            client_secret: text(&party["client_secret"])?.to_owned(),
            next_held: Cell::new(0),
            calls_made: Cell::new(0),
        };
        Ok((stage, recipient))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn is_relay_ready(&self) -> bool {
        let mut status = [0; 12];
        let ask = |mut stream: TcpStream| {
            stream.write_all(b"GET /readyz HTTP/1.1\r\nhost: localhost\r\n\r\n")?;
            stream.read_exact(&mut status)
        };
        TcpStream::connect(self.admin).and_then(ask).is_ok() && status.ends_with(b"200")
    }

    /// The median time to append a block to a file here and sync it, in milliseconds.
    pub fn sync_time(&self) -> Result<f64> {
        let mut file = fs::File::create(self.path("sync-probe"))?;
        let mut once = |_| {
            let started = Instant::now();
            file.write_all(&[0; 4096])
                .and_then(|()| file.sync_data())
                .map(|()| started.elapsed().as_secs_f64() * 1e3)
        };
        let mut times = (0..201).map(&mut once).collect::<Result<Vec<_>, _>>()?;
        times.sort_by(f64::total_cmp);
        Ok(times[times.len() / 2])
    }

    /// Returns the recipient's serialNumber.
    fn write_registry(&self, recipient: &Value, providers: &[String]) -> Result<String> {
        let certificate = X509::from_pem(&fs::read(text(&recipient["cert"])?)?)?;
        let serial = certificate.subject_name().entries_by_nid(Nid::SERIALNUMBER).next();
        let serial =
            String::from_utf8(serial.context("no serialNumber")?.data().as_slice().to_vec())?;
        let (code, secret) = (&recipient["org_code"], text(&recipient["client_secret"])?);
        let own = json!({ "org_code": code, "role": "recipient", "name": code, "serial_num": serial, "ips": ["127.0.0.1"] });
        let provider = |code| json!({ "org_code": code, "role": "provider", "name": code });
        let registry = json!({
            "institutions": providers.iter().map(provider).chain([own]).collect::<Value>(),
            "services": [{
                "org_code": code,
                "client_id": recipient["client_id"],
                "name": code,
                "client_secret_sha256": hex::encode(openssl::sha::sha256(secret.as_bytes())),
            }],
        });
        fs::write(self.path("registry.toml"), toml::to_string(&registry)?)?;
        Ok(serial)
    }

    /// The sandbox's listeners and keys, and otherwise the defaults with a rate limit.
    fn write_config(
        &self,
        algorithm: &str,
        providers: &[String],
        backend: SocketAddr,
    ) -> Result<()> {
        let sandbox: Value = toml::from_str(&fs::read_to_string(self.path("relay.toml"))?)?;
        let provider = json!({ "industry": "bank", "endpoints": [format!("http://{backend}")], "health_interval": "0s" });
        let mut config = json!({
            "data_dir": self.path("bench-data"),
            "tokens": { "algorithm": algorithm },
            "limits": { "rates": [{ "per": ["service"], "per_second": 10_000_000 }] },
            "providers": providers.iter().map(|code| (code, provider.clone())).collect::<Value>(),
        });
        for key in ["regime", "org_code", "keys_dir", "registry_file", "partner", "pages", "admin"]
        {
            config[key] = sandbox[key].clone();
        }
        Ok(fs::write(self.path("relay.toml"), toml::to_string(&config)?)?)
    }

    /// Returns the key as HAProxy takes it.
    fn write_token_key(&self, algorithm: &str) -> Result<String> {
        let path = self.path("keys/token-1.key");
        if algorithm == "HS256" {
            let secret: String = std::iter::repeat_with(fastrand::alphanumeric).take(32).collect();
            fs::write(path, hex::encode(&secret))?;
            return Ok(secret);
        }
        let key = openssl::rsa::Rsa::generate(2048)?;
        fs::write(path, key.private_key_to_pem()?)?;
        fs::write(self.path("token.pem"), key.public_key_to_pem()?)?;
        Ok(format!("\"{}\"", self.path("token.pem").display()))
    }
}

/// Runs the sandbox just long enough for it to make its files.
fn borrow_sandbox_pki(dir: &TempDir) -> Result<Value> {
    let mut up = Command::new(env!("CARGO_BIN_EXE_mydata-sandbox"));
    let mut sandbox = up
        .arg("up")
        .arg("--dir")
        .arg(dir.path())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    let (path, started) = (dir.path().join("sandbox.json"), Instant::now());
    while !path.exists() && started.elapsed() < Duration::from_secs(30) {
        std::thread::sleep(Duration::from_millis(20));
    }
    let manifest = fs::read(&path);
    peers::stop(&mut sandbox);
    ensure!(manifest.is_ok(), "the sandbox did not start");
    Ok(serde_json::from_slice(&manifest?)?)
}

fn client_tls(ca: &str, party: &Value) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca)?)?;
    let chain = vec![CertificateDer::from_pem_file(text(&party["cert"])?)?];
    // One cipher and one key exchange, so that every proxy does the same cryptography.
    let mut crypto = rustls::crypto::aws_lc_rs::default_provider();
    crypto.cipher_suites = vec![rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_256_GCM_SHA384];
    crypto.kx_groups = vec![rustls::crypto::aws_lc_rs::kx_group::X25519];
    let mut tls = ClientConfig::builder_with_provider(crypto.into())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(roots)
        .with_client_auth_cert(chain, PrivateKeyDer::from_pem_file(text(&party["key"])?)?)?;
    tls.resumption = Resumption::disabled();
    Ok(tls)
}

fn text(value: &Value) -> Result<&str> {
    value.as_str().context("the sandbox's files lack a value")
}
