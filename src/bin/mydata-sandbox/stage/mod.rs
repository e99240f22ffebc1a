//! State that the parties share while a sandbox is set up.
//!
//! Each party has a `join` function. That function starts the party's servers, and adds the party's
//! entries to the relay's configuration, the registry and the manifest. The relay starts last.

mod folder;
mod pki;
mod port;
mod provider;
mod relay;

use std::sync::Arc;

use anyhow::Result;
use openssl::sha::sha256;
use rustls::ServerConfig;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::task::JoinSet;
use url::Url;

pub use self::folder::Folder;
pub use self::pki::Authority;
use self::port::Port;
pub use self::provider::Servers;
pub use self::relay::{PortTaken, Relay, relay_program, tether};
use crate::cast::{Institution, PORTAL, RELAY};
use crate::manifest::{Caller, Identity, Manifest, Node, Party, Regime};
use crate::web::{self, Client, Site};

pub struct Stage<'a> {
    pub folder: &'a Folder,
    pub tls_ca: Authority<'a>,
    pub backend: Option<Url>,
    /// Where the relay will listen.
    pub node: Node,
    /// Becomes `relay.toml`.
    pub config: Value,
    pub manifest: Manifest,
    pub servers: JoinSet<()>,
    /// Becomes `registry.toml`.
    pub registry: Registry,
    ports: [Port; 3],
    /// The nodes after the first.
    others: Vec<(Node, [Port; 3])>,
}

#[derive(Default, Serialize)]
pub struct Registry {
    pub institutions: Vec<Value>,
    pub services: Vec<Value>,
}

const HEADING: &str = "# `mydata-sandbox up` writes this file anew at each start.\n\n";

impl Registry {
    /// Reduces each entry, except the portal's, to its ids. The relay gets the other fields by
    /// registry sync. A field that is later added to an entry overrides the portal's value.
    pub fn leave_to_portal(&mut self) {
        let is_portal = |entry: &Value| entry["org_code"] == PORTAL.org_code;
        for entry in self.institutions.iter_mut().filter(|entry| !is_portal(entry)) {
            *entry = json!({ "org_code": entry["org_code"] });
        }
        for entry in self.services.iter_mut().filter(|entry| !is_portal(entry)) {
            *entry = json!({ "org_code": entry["org_code"], "client_id": entry["client_id"] });
        }
    }
}

impl<'a> Stage<'a> {
    pub fn new(folder: &'a Folder, regime: Regime, backend: Option<Url>) -> Result<Self> {
        for name in ["token-1", "storage-1", "index", "seal-1"] {
            folder.secret(&format!("keys/{name}.key"), 32)?;
        }
        let tls_ca = Authority::open(folder, "tls-ca", "MyData sandbox TLS CA")?;
        let identity = tls_ca.issue_for_tls(&RELAY)?;
        let operator_ca = Authority::open(folder, "operator-ca", "MyData sandbox operator CA")?;
        let (node, ports) = reserve_node(folder, "relay")?;
        let [partner, pages, admin] = ports.each_ref().map(|port| port.address);
        let config = json!({
            "regime": regime,
            "org_code": RELAY.org_code,
            "data_dir": folder.path("data"),
            "keys_dir": folder.path("keys"),
            "registry_file": folder.path("registry.toml"),
            "partner": {
                "listen": partner,
                "cert_file": identity.cert,
                "key_file": identity.key,
                "client_ca_files": [tls_ca.files.cert],
            },
            "pages": {
                "listen": pages,
                "public_url": node.pages_url,
                "cert_file": identity.cert,
                "key_file": identity.key,
            },
            "admin": {
                "listen": admin,
                "console": {
                    "cert_file": identity.cert,
                    "key_file": identity.key,
                    "client_ca_files": [operator_ca.files.cert],
                },
            },
            // The limits are checked on every call, but no load test reaches them.
            "edge": { "max_handshakes_per_address": 10_000 },
            "limits": {
                "concurrent_per_asset": 100_000,
                "max_lag": "0s",
                "rates": [{ "per": ["service"], "per_second": 10_000_000, "burst": 10_000_000 }],
            },
        });
        let manifest = Manifest {
            regime,
            tls_ca: tls_ca.files.clone(),
            operator: operator_ca.issue_for_operator("sandbox-operator")?,
            operator_ca: operator_ca.files,
            relay: Party { org_code: RELAY.org_code.into(), identity },
            ..Manifest::default()
        };
        let (servers, registry) = (JoinSet::new(), Registry::default());
        Ok(Self {
            folder,
            tls_ca,
            backend,
            node,
            config,
            manifest,
            servers,
            registry,
            ports,
            others: Vec::new(),
        })
    }

    /// Makes the relay a cluster. The other parties send subjects and calls to its first node.
    pub fn use_postgres(&mut self, url: &str, nodes: u8) -> Result<()> {
        self.config["postgres"] = json!({ "url": url });
        for number in 1..nodes {
            self.others.push(reserve_node(self.folder, &format!("relay-{number}"))?);
        }
        Ok(())
    }

    /// Adds an institution to the registry, and issues its TLS certificate.
    pub fn register(&mut self, institution: &Institution, role: &str) -> Result<Identity> {
        self.registry.institutions.push(json!({
            "org_code": institution.org_code,
            "role": role,
            "name": institution.name,
            "serial_num": institution.serial_num,
            "ips": ["127.0.0.1"],
        }));
        self.tls_ca.issue_for_tls(institution)
    }

    /// Creates an institution's credential. `service` has the other fields of the registry entry.
    pub fn register_service(
        &mut self,
        institution: &Institution,
        identity: Identity,
        client_id: &str,
        mut service: Value,
    ) -> Result<Caller> {
        let client_secret = self.folder.secret(&format!("secrets/{client_id}"), 20)?;
        service["org_code"] = institution.org_code.into();
        service["client_id"] = client_id.into();
        service["client_secret_sha256"] = hex::encode(sha256(client_secret.as_bytes())).into();
        self.registry.services.push(service);
        let org_code = institution.org_code.into();
        Ok(Caller { org_code, client_id: client_id.into(), client_secret, identity })
    }

    /// Serves `site` on a free loopback port until the sandbox stops. Returns the URL.
    pub fn serve(&mut self, tls: Option<Arc<ServerConfig>>, site: impl Site) -> Result<String> {
        let (url, server) = web::listen(tls, site)?;
        self.servers.spawn(server);
        Ok(url)
    }

    pub async fn start_relay(mut self) -> Result<(Manifest, Vec<Relay>, JoinSet<()>)> {
        let registry = toml::to_string(&self.registry)?;
        self.folder.write("registry.toml", format!("{HEADING}{registry}"))?;
        self.folder.write("relay.toml", format!("{HEADING}{}", toml::to_string(&self.config)?))?;

        let mut relays = vec![Relay::spawn(&self.node, self.folder.path("relay.log"), self.ports)?];
        self.manifest.nodes.push(self.node);
        for ((node, ports), number) in self.others.into_iter().zip(1..) {
            self.config["data_dir"] = json!(self.folder.path(&format!("data-{number}")));
            for (listener, port) in ["partner", "pages", "admin"].into_iter().zip(&ports) {
                self.config[listener]["listen"] = json!(port.address);
            }
            let config = format!("{HEADING}{}", toml::to_string(&self.config)?);
            self.folder.write(&format!("relay-{number}.toml"), config)?;
            relays.push(Relay::spawn(&node, node.config.with_extension("log"), ports)?);
            self.manifest.nodes.push(node);
        }
        let client = Client::new(&self.tls_ca.files.cert, None)?;
        for (relay, node) in relays.iter_mut().zip(&mut self.manifest.nodes) {
            relay.wait_until_ready(&client, node).await?;
            node.pid = relay.pid;
        }
        Ok((self.manifest, relays, self.servers))
    }
}

fn reserve_node(folder: &Folder, name: &str) -> Result<(Node, [Port; 3])> {
    let ports = [Port::reserve()?, Port::reserve()?, Port::reserve()?];
    let [partner, pages, admin] = ports.each_ref().map(|port| port.address);
    let node = Node {
        partner_url: format!("https://{partner}"),
        pages_url: format!("https://{pages}"),
        admin_url: format!("http://{admin}"),
        console_url: format!("https://{admin}/console"),
        config: folder.path(&format!("{name}.toml")),
        pid: 0,
    };
    Ok((node, ports))
}
