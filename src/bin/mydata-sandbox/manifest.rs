//! `sandbox.json` and `env.sh`: everything that a client needs to use a running sandbox.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::cast::{Flow, Identifier, Wire};

pub const FILE: &str = "sandbox.json";

#[derive(Default, Serialize, Deserialize)]
pub struct Manifest {
    pub regime: Regime,
    pub tls_ca: Identity,
    pub operator_ca: Identity,
    /// The operator's client certificate for the console.
    pub operator: Identity,
    pub relay: Party,
    pub nodes: Vec<Node>,
    pub recipients: Vec<Recipient>,
    pub portal: Caller,
    pub support: Support,
    pub providers: Vec<Provider>,
    pub joint_ca: JointCa,
    pub simple_cas: Vec<SimpleCa>,
    pub subjects: Vec<Subject>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Regime {
    #[default]
    Finance,
    AllSector,
}

/// A certificate and its key, as PEM files.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Identity {
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Party {
    pub org_code: String,
    #[serde(flatten)]
    pub identity: Identity,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Node {
    pub partner_url: String,
    pub pages_url: String,
    pub admin_url: String,
    pub console_url: String,
    pub config: PathBuf,
    pub pid: u32,
}

/// An institution with a credential for the relay.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Caller {
    pub org_code: String,
    pub client_id: String,
    pub client_secret: String,
    #[serde(flatten)]
    pub identity: Identity,
}

/// The servers of support APIs, other than the relay.
#[derive(Default, Serialize, Deserialize)]
pub struct Support {
    pub portal_url: String,
    /// The institutions that may call the portal.
    pub callers: Vec<Caller>,
    /// In the order of `recipients`.
    pub recipient_urls: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Recipient {
    #[serde(flatten)]
    pub caller: Caller,
    pub redirect_uri: String,
    pub app_scheme: String,
    /// All-sector only. Keyed by provider code, plus the key `support` for the support APIs.
    /// `caller` has the credential for the first provider.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub credentials: BTreeMap<String, Credential>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Credential {
    pub client_id: String,
    pub client_secret: String,
}

#[derive(Serialize, Deserialize)]
pub struct Provider {
    pub org_code: String,
    pub name: String,
    pub industry: String,
    pub adapter: Wire,
    pub flow: Flow,
    pub identifier: Identifier,
    pub link_url: String,
    /// In the app flow, this is the page that simulates the app.
    pub login_url: String,
    #[serde(flatten)]
    pub identity: Identity,
}

#[derive(Default, Serialize, Deserialize)]
pub struct JointCa {
    pub org_code: String,
    pub url: String,
    /// The certificate policy that the relay allows.
    pub policy: String,
    /// The CA that issues the subjects' certificates.
    #[serde(flatten)]
    pub issuer: Identity,
    pub root: Identity,
    pub responder: Identity,
}

#[derive(Serialize, Deserialize)]
pub struct SimpleCa {
    pub org_code: String,
    pub url: String,
    pub client_id: String,
    pub client_secret: String,
}

#[derive(Serialize, Deserialize)]
pub struct Subject {
    pub name: String,
    pub ci: String,
    pub login: String,
    pub password: String,
    pub resident_number: String,
    pub sign_cert: PathBuf,
    pub sign_key: PathBuf,
}

impl Manifest {
    pub fn read(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        let text = fs::read(&path).with_context(|| {
            format!("cannot read {}; is `mydata-sandbox up` running there?", path.display())
        })?;
        serde_json::from_slice(&text).with_context(|| format!("{} is damaged", path.display()))
    }

    pub fn node(&self) -> Result<&Node> {
        numbered(&self.nodes, 0, "node")
    }

    pub fn recipient(&self, number: usize) -> Result<&Recipient> {
        numbered(&self.recipients, number, "recipient")
    }

    pub fn subject(&self, number: usize) -> Result<&Subject> {
        numbered(&self.subjects, number, "subject")
    }

    pub fn provider(&self, org_code: &str) -> Result<&Provider> {
        self.providers.iter().find(|provider| provider.org_code == org_code).with_context(|| {
            let known: Vec<_> = self.providers.iter().map(|each| each.org_code.as_str()).collect();
            format!("there is no provider {org_code}; the sandbox has {}", known.join(", "))
        })
    }

    /// Shell variables for the first recipient, provider and subject.
    pub fn shell_variables(&self) -> Result<String> {
        let (node, subject) = (self.node()?, self.subject(0)?);
        let Recipient { caller, redirect_uri, app_scheme, .. } = self.recipient(0)?;
        let other = &self.recipient(1)?.caller.identity;
        let path = |path: &Path| path.display().to_string();
        let mut script = String::from("# Written by mydata-sandbox. Read it with: . ./env.sh\n");
        for (name, value) in [
            ("RELAY", &node.partner_url),
            ("PAGES", &node.pages_url),
            ("ADMIN", &node.admin_url),
            ("CONSOLE", &node.console_url),
            ("OPERATOR_CERT", &path(&self.operator.cert)),
            ("OPERATOR_KEY", &path(&self.operator.key)),
            ("CONFIG", &path(&node.config)),
            ("CA", &path(&self.tls_ca.cert)),
            ("RECIPIENT", &caller.org_code),
            ("CERT", &path(&caller.identity.cert)),
            ("KEY", &path(&caller.identity.key)),
            ("CLIENT_ID", &caller.client_id),
            ("CLIENT_SECRET", &caller.client_secret),
            ("REDIRECT_URI", redirect_uri),
            ("APP_SCHEME", app_scheme),
            ("OTHER_CERT", &path(&other.cert)),
            ("OTHER_KEY", &path(&other.key)),
            ("PROVIDER", &numbered(&self.providers, 0, "provider")?.org_code),
            ("SUBJECT_CI", &subject.ci),
            ("SUBJECT_LOGIN", &subject.login),
            ("SUBJECT_PASSWORD", &subject.password),
            ("SIGN_CERT", &path(&subject.sign_cert)),
            ("SIGN_KEY", &path(&subject.sign_key)),
        ] {
            writeln!(script, "{name}='{}'", value.replace('\'', r"'\''"))?;
        }
        let tran_id = match self.regime {
            Regime::Finance => {
                r#"printf '%sM%s' "$RECIPIENT" "$(openssl rand -hex 7 | tr a-f A-F)""#
            }
            Regime::AllSector => {
                r#"printf '%012x%s' "$(date +%s)000" "$(openssl rand -hex 9)" | sed -E 's/(.{8})(.{4})(.{3})(.{3})/\1-\2-7\3-8\4-/'"#
            }
        };
        writeln!(script, "tran_id() {{ {tran_id}; }}")?;
        Ok(script)
    }
}

fn numbered<'a, T>(list: &'a [T], number: usize, what: &str) -> Result<&'a T> {
    list.get(number).with_context(|| {
        format!("there is no {what} {number}; the sandbox has {}, counted from 0", list.len())
    })
}
