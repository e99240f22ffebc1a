//! A relay whose providers and simple CA are one scripted server that accepts everything.
//!
//! So any CI is a valid subject, a consent needs only one call on any date, and the test sees every
//! request that reaches a provider.

use std::cell::RefCell;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::Signal;
use serde_json::{Value, json};
use url::Url;

use super::sector::{Calls, RELAY, TOKEN_PATH};
use super::{
    Answer, Backend, Client, Connection, Database, Message, Reply, Request, Sandbox, text,
};

/// The only provider whose subjects log in on the web. The other providers use the app flow.
pub const ON_THE_WEB: &str = "CARD000001";
const CA: &str = "SIMPLECA01";

pub struct Scripted {
    pub is_finance: bool,
    pub sandbox: Sandbox,
    backend: Backend,
}

/// A client that reuses its connection.
pub struct Caller {
    pub client: Client,
    line: RefCell<Option<Connection>>,
}

impl Scripted {
    /// `prepare` may change the sandbox's files, and set the relay's clock, before the relay restarts.
    pub fn start(
        regime: &str,
        database: Option<&Database>,
        prepare: impl FnOnce(&Sandbox),
    ) -> Self {
        let store = database.iter().flat_map(|it| ["--postgres".to_owned(), it.url()]);
        let sandbox = Sandbox::start_with(|up| up.args(["--regime", regime]).args(store));
        let is_finance = regime == "finance";
        let backend = Backend::start(move |request| agree(request, is_finance));
        sandbox.edit("relay.toml", |config| {
            config["signatures"]["simple_cas"][CA]["endpoint"] = backend.url().into();
            let app = config["providers"].pointer("/CARD000002/login").cloned();
            for (code, provider) in config["providers"].as_object_mut().unwrap() {
                let settings = provider.as_object_mut().unwrap();
                settings.retain(|key, _| ["industry", "versions", "login"].contains(&&**key));
                settings.extend(
                    app.clone().filter(|_| code != ON_THE_WEB).map(|it| ("login".into(), it)),
                );
                provider["endpoints"] = json!([backend.url()]);
                provider["health_interval"] = "0s".into();
            }
        });
        prepare(&sandbox);
        let mut scripted = Self { is_finance, sandbox, backend };
        scripted.restart(Signal::TERM);
        scripted
    }

    pub fn restart(&mut self, how: Signal) {
        self.sandbox.stop_relay(how);
        self.sandbox.start_relay(self.sandbox.on_relay_clock(&["serve"]).env("TZ", "UTC"));
    }

    /// The requests that the providers and the CA received since the last call of this method.
    pub fn asked(&self) -> Vec<Message> {
        self.backend.take_received()
    }

    /// A call to `route`, such as `POST /oauth/2.0/token`, that is addressed to the institution `to`.
    pub fn request(&self, client: &Client, to: &str, route: &str, fields: &Value) -> Request {
        let (method, path) = route.split_once(' ').unwrap();
        let mut fields = fields.clone();
        if self.is_finance || to != RELAY {
            fields["org_code"] = to.into();
        }
        let pairs = fields.as_object().unwrap().iter();
        let pairs: Vec<_> = pairs.filter_map(|(name, it)| Some((&**name, it.as_str()?))).collect();
        let request = if method == "GET" {
            let query =
                form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
            client.get(&format!("{path}?{query}"))
        } else if ["/oauth/", "/resident-"].iter().any(|it| path.contains(it)) || path == "/consent"
        {
            client.post_form(path, &pairs)
        } else {
            client.post(path, &fields)
        };
        if self.is_finance {
            return request;
        }
        Calls { client: client.clone(), to: RELAY }.addressed(request).header("X-Dst-Inst-Cd", to)
    }

    /// `fields` with the recipient's credential for `provider`, and its registered addresses.
    pub fn with_credential(&self, recipient: &Client, provider: &str, mut fields: Value) -> Value {
        let party = &recipient.party;
        let credential = if self.is_finance { party } else { &party["credentials"][provider] };
        for name in ["client_id", "client_secret"] {
            fields[name] = credential[name].clone();
        }
        for name in ["redirect_uri", "app_scheme"] {
            fields[name] = party[name].clone();
        }
        fields
    }

    pub fn oauth(&self, recipient: &Caller, provider: &str, path: &str, fields: Value) -> Reply {
        let fields = self.with_credential(&recipient.client, provider, fields);
        recipient.send(&self.request(&recipient.client, provider, &format!("POST {path}"), &fields))
    }

    pub fn grant(&self, recipient: &Caller, provider: &str, ci: &str, terms: &Value) -> Reply {
        self.oauth(recipient, provider, TOKEN_PATH, signed(&recipient.client, provider, ci, terms))
    }

    /// If `reissues` is true, the refresh replaces both tokens in either regime.
    pub fn refresh(
        &self,
        recipient: &Caller,
        provider: &str,
        token: &str,
        reissues: bool,
    ) -> Reply {
        let version = if reissues && self.is_finance { "/v2" } else { "" };
        let fields = json!({
            "grant_type": "refresh_token", "refresh_token": token, "is_refresh_token_reissue": "true",
        });
        self.oauth(recipient, provider, &format!("{version}{TOKEN_PATH}"), fields)
    }

    pub fn revoke(&self, recipient: &Caller, provider: &str, token: &str) -> Reply {
        let fields = json!({ "token": token, "csi": super::sector::claims(token)["csi"] });
        self.oauth(recipient, provider, "/oauth/2.0/revoke", fields)
    }
}

impl Caller {
    pub fn new(client: Client) -> Self {
        Self { client, line: RefCell::default() }
    }

    /// Reconnects if the connection was closed after the last call.
    pub fn try_send(&self, request: &Request) -> io::Result<Reply> {
        let mut kept = self.line.borrow_mut();
        if let Some(Ok(reply)) = kept.as_mut().map(|line| line.send(request)) {
            return Ok(reply);
        }
        let reply = kept.insert(self.client.connect()?).send(request);
        reply.inspect_err(|_| *kept = None)
    }

    #[track_caller]
    pub fn send(&self, request: &Request) -> Reply {
        self.try_send(request).unwrap()
    }

    /// 개별인증-001. Returns the login's session.
    pub fn open_login(&self, provider: &str, ci: &str) -> String {
        let reply = self.send(&self.client.authorize(provider, ci, &[]));
        let next = reply
            .header("location")
            .map_or_else(|| reply.json()["app_scheme_ios"].take(), Value::from);
        parameter(&next, "session")
    }

    /// Completes a login with a consent, as a provider's app does. Returns the authorisation code.
    pub fn code(&self, session: &str, ci: &str, terms: &Value) -> String {
        let path = format!("/link/v1/sessions/{session}/consent");
        let reply = self.send(&self.client.post(&path, &json!({ "ci": ci, "terms": terms })));
        parameter(&reply.data()["redirect_url"], "code")
    }
}

/// The CI of a new subject.
pub fn new_subject() -> String {
    BASE64_STANDARD.encode(openssl::sha::sha512(&serial().to_be_bytes()))
}

/// A consent document that is valid in both regimes. `targets` is its `target_info`.
pub fn terms(targets: &Value, end_date: &str, is_scheduled: bool) -> Value {
    json!({
        "purpose": "통합조회", "target_info": targets, "end_date": end_date, "period": end_date,
        "is_scheduled": is_scheduled.to_string(), "cycle": "1/w", "fnd_cycle": "1/w", "add_cycle": "1/w",
        "is_consent_sensitive": "true",
    })
}

/// The form of a consent signed with a simple certificate. The signer's CI serves as the signature.
pub fn signed(recipient: &Client, provider: &str, ci: &str, terms: &Value) -> Value {
    let (recipient, serial, mut document) = (recipient.field("org_code"), serial(), terms.clone());
    (document["snd_org_code"], document["rcv_org_code"]) = (provider.into(), recipient.into());
    let document = document.to_string();
    json!({
        "grant_type": "password", "auth_type": "1", "consent_type": "1", "request_type": "1",
        "tx_id": format!("MD_{recipient}_{provider}_{RELAY}_{CA}_20260101120000_{serial:012}"),
        "ca_code": CA, "cert_tx_id": serial.to_string(), "username": ci,
        "password": ci, "password_len": ci.len().to_string(),
        "consent_len": document.len().to_string(), "consent": document,
    })
}

/// A query parameter of a URL that is in a JSON string.
pub fn parameter(url: &Value, name: &str) -> String {
    let url: Url = text(url).parse().unwrap();
    url.query_pairs().find(|(given, _)| given == name).unwrap().1.into_owned()
}

fn serial() -> u64 {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    SERIAL.fetch_add(1, Ordering::Relaxed)
}

/// A login's ticket is the subject's CI. Every data call is answered "not changed", which is a
/// valid reply for any API.
fn agree(request: &Message, is_finance: bool) -> Answer {
    let (success, unchanged) = if is_finance { ("00000", "00001") } else { ("20001", "20002") };
    let asked = || request.json();
    Answer::json(&match request.target().split('?').next().unwrap() {
        TOKEN_PATH => json!({ "access_token": "of-the-ca" }),
        "/v1/ca/sign_verification" => json!({
            "rsp_code": success, "result": true, "tx_id": asked()["tx_id"], "user_ci": asked()["signed_consent"],
        }),
        "/link/v1/login-result" => json!({ "ci": asked()["ticket"] }),
        "/v1/card/cards" => {
            json!({ "rsp_code": success, "rsp_msg": "성공", "card_cnt": "0", "card_list": [] })
        }
        path if path.starts_with("/link/") => json!({ "is_member": true, "is_held": false }),
        path if path.starts_with("/v1/health/") => {
            return Answer::http(200, "content-type: application/fhir+json\r\n", "{}");
        }
        _ => json!({ "rsp_code": unchanged }),
    })
}
