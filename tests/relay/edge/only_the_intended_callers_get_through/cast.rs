//! Each kind of certificate and credential, and how a call gets to its listener.

use std::collections::BTreeMap;
use std::io::{self, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rustls::SignatureScheme;
use rustls::client::ResolvesClientCert;
use rustls::sign::CertifiedKey;
use serde_json::{Value, json};

use crate::harness::scripted::{Caller, Scripted};
use crate::harness::{Certified, Client, Reply, Request, Shape, free_address};

pub struct Cast {
    pub relay: Scripted,
    /// The provider used for all routes outside the catalogue, and a second provider.
    pub providers: [&'static str; 2],
    /// Keyed by listener and kind of certificate.
    callers: BTreeMap<(&'static str, &'static str), Caller>,
    line: SocketAddr,
}

#[derive(Debug)]
struct NoCertificate;

impl Cast {
    pub fn start(regime: &str) -> Self {
        let line = free_address();
        let relay = Scripted::start(regime, None, |sandbox| {
            let leased = json!({ "org_code": "RECIP00001", "listen": line, "from": ["127.0.0.0/8"], "tls": false });
            sandbox.edit("relay.toml", |config| {
                config["dmz"] = json!({ "leased_lines": [leased] });
                config["tokens"] = json!({ "refresh_grace": "0s" });
                if let Some(agency) = config.get_mut("identity_agency") {
                    agency["attempts_per_subject"] = 1000.into();
                }
            });
            // Allow the second recipient to receive health data too.
            sandbox.register("RECIP00002", "class", "special".into());
        });
        let providers = if relay.is_finance {
            ["BANK000001", "BANK000002"]
        } else {
            ["COMMS00003", "COMMS00001"]
        };
        let sandbox = &relay.sandbox;
        let (own, root) = (sandbox.recipient(0), Certified::read(&sandbox.manifest["tls_ca"]));
        let shape = Shape::client(&Certified::read(&own.party).serial_number());
        let issued = |shape: &Shape, by| Certified::new(shape, Some(by)).as_recipient(sandbox);
        let unknown_ca = Certified::new(&Shape::ca("unknown"), None);
        let mut without = own.clone();
        Arc::make_mut(&mut without.tls).client_auth_cert_resolver = Arc::new(NoCertificate);

        let mut callers = BTreeMap::new();
        for (kind, client) in [
            ("none", without),
            ("unknown-ca", issued(&shape, &unknown_ca)),
            ("expired", issued(&Shape { hours: (-48, -1), ..shape.clone() }, &root)),
            ("operator", sandbox.operator()),
            ("unregistered", issued(&Shape::client("999"), &root)),
            ("impostor", sandbox.recipient(1)),
            ("other", sandbox.recipient(1)),
            ("portal", sandbox.portal()),
            ("provider", sandbox.provider(providers[0])),
            ("other-provider", sandbox.provider(providers[1])),
            ("plain", own.clone()),
            ("line", own.clone()),
            ("own", own),
        ] {
            for listener in ["partner", "pages", "admin"] {
                let mut client = client.clone().at(sandbox.node(&format!("{listener}_url")));
                // A resumed TLS session would reuse the certificate of another kind.
                Arc::make_mut(&mut client.tls).resumption = rustls::client::Resumption::disabled();
                callers.insert((listener, kind), Caller::new(client));
            }
        }
        Self { relay, providers, callers, line }
    }

    pub fn caller(&self, listener: &'static str, kind: &'static str) -> &Caller {
        &self.callers[&(listener, kind)]
    }

    pub fn partner(&self, kind: &'static str) -> &Caller {
        self.caller("partner", kind)
    }

    /// The client that builds the headers that identify the caller.
    pub fn claimant(&self, kind: &'static str, intended: &'static str) -> &Client {
        let has_own_name = ["own", "other", "portal", "provider", "other-provider"].contains(&kind);
        &self.partner(if has_own_name { kind } else { intended }).client
    }

    pub fn another_than(&self, provider: &str) -> &'static str {
        self.providers[usize::from(provider == self.providers[0])]
    }

    pub fn with_credential(&self, kind: &str, provider: &str, fields: Value) -> Value {
        let of = |holder, key, fields| {
            self.relay.with_credential(&self.partner(holder).client, key, fields)
        };
        let mut fields = match kind {
            "others" => of("other", provider, fields),
            "other-providers" => of("own", self.another_than(provider), fields),
            "support" => of("own", "support", fields),
            "others-support" => of("other", "support", fields),
            _ => of("own", provider, fields),
        };
        for name in ["client_id", "client_secret"] {
            match kind {
                "none" => _ = fields.as_object_mut().unwrap().remove(name),
                "portals" => fields[name] = self.partner("portal").client.party[name].clone(),
                "wrong-secret" => fields["client_secret"] = "0".repeat(40).into(),
                _ => {}
            }
        }
        fields
    }

    pub fn send(
        &self,
        listener: &'static str,
        kind: &'static str,
        request: &Request,
    ) -> io::Result<Reply> {
        let caller = self.caller(listener, kind);
        let mut stream = match kind {
            "plain" => TcpStream::connect(&caller.client.address)?,
            "line" => TcpStream::connect(self.line)?,
            _ => return caller.try_send(request),
        };
        stream.write_all(&request.bytes())?;
        Reply::read(&mut BufReader::new(stream))
    }
}

impl ResolvesClientCert for NoCertificate {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}
