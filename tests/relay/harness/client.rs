//! An institution's client for the partner listener. Requests are sent exactly as they are built.

use std::fmt::Write as _;
use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::Value;

use super::process::PATIENCE;
use super::{BANK, Reply, text};

#[derive(Clone)]
pub struct Client {
    /// The institution's entry in `sandbox.json`.
    pub party: Value,
    /// Caches TLS sessions, so a second connection resumes the first session.
    pub tls: Arc<ClientConfig>,
    pub address: String,
    /// The eleventh character of the institution's transaction ids.
    kind: char,
}

pub struct Connection(pub BufReader<StreamOwned<ClientConnection, TcpStream>>);

#[derive(Clone)]
pub struct Request {
    client: Client,
    line: String,
    headers: Vec<(String, String)>,
    body: String,
}

impl Client {
    /// `party` has `org_code`, `cert` and `key`.
    pub fn new(url: &str, ca_file: &str, party: &Value, kind: char) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(ca_file).unwrap()).unwrap();
        let chain = CertificateDer::pem_file_iter(text(&party["cert"]))
            .unwrap()
            .map(Result::unwrap)
            .collect();
        let key = PrivateKeyDer::from_pem_file(text(&party["key"])).unwrap();
        let tls = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)
            .unwrap();
        Self {
            party: party.clone(),
            tls: tls.into(),
            address: url.trim_start_matches("https://").to_owned(),
            kind,
        }
    }

    /// The same client, for another listener.
    pub fn at(mut self, url: &str) -> Self {
        url.rsplit('/').next().unwrap().clone_into(&mut self.address);
        self
    }

    pub fn field(&self, name: &str) -> &str {
        text(&self.party[name])
    }

    pub fn new_tran_id(&self) -> String {
        static CALLS: AtomicU64 = AtomicU64::new(0);
        format!(
            "{}{}T{:013}",
            self.field("org_code"),
            self.kind,
            CALLS.fetch_add(1, Ordering::Relaxed)
        )
    }

    pub fn connect(&self) -> io::Result<Connection> {
        let socket = TcpStream::connect(&self.address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let session =
            ClientConnection::new(Arc::clone(&self.tls), "localhost".try_into().unwrap()).unwrap();
        Ok(Connection(BufReader::new(StreamOwned::new(session, socket))))
    }

    /// A request with a fresh `x-api-tran-id`.
    pub fn request(&self, method: &str, target: &str) -> Request {
        let line = format!("{method} {target} HTTP/1.1");
        let request =
            Request { client: self.clone(), line, headers: Vec::new(), body: String::new() };
        request.header("host", &self.address).header("x-api-tran-id", &self.new_tran_id())
    }

    pub fn get(&self, target: &str) -> Request {
        self.request("GET", target)
    }

    pub fn post(&self, path: &str, body: &Value) -> Request {
        self.request("POST", path).body("application/json; charset=UTF-8", &body.to_string())
    }

    pub fn post_form(&self, path: &str, fields: &[(&str, &str)]) -> Request {
        let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        self.request("POST", path).body("application/x-www-form-urlencoded", &form)
    }

    /// A form with the service's credential and the provider's code, as the token APIs take it.
    pub fn oauth(&self, path: &str, provider: &str, fields: &[(&str, &str)]) -> Request {
        let own = [
            ("org_code", provider),
            ("client_id", self.field("client_id")),
            ("client_secret", self.field("client_secret")),
        ];
        let kept =
            own.into_iter().filter(|(name, _)| fields.iter().all(|(given, _)| given != name));
        self.post_form(path, &kept.chain(fields.iter().copied()).collect::<Vec<_>>())
    }

    /// 개별인증-001 with the state `S1`. `changes` replace parameters. An empty value removes the
    /// parameter.
    pub fn authorize(&self, provider: &str, ci: &str, changes: &[(&str, &str)]) -> Request {
        let own = ["client_id", "redirect_uri", "app_scheme"].map(|name| (name, self.field(name)));
        let usual = [("org_code", provider), ("response_type", "code"), ("state", "S1")];
        let kept = (own.iter().chain(&usual))
            .filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(kept.chain(changes).filter(|(_, value)| !value.is_empty()))
            .finish();
        self.get(&format!("/oauth/2.0/authorize?{query}")).header("x-user-ci", ci)
    }

    /// 개별인증-002.
    pub fn redeem(&self, provider: &str, code: &str) -> Request {
        let redirect_uri = ("redirect_uri", self.field("redirect_uri"));
        let fields = [("grant_type", "authorization_code"), ("code", code), redirect_uri];
        self.oauth("/oauth/2.0/token", provider, &fields)
    }

    /// 정보제공-공통-001, the simplest call that can succeed.
    pub fn bank_apis(&self) -> Request {
        self.get(&format!("/bank/apis?org_code={BANK}&client_id={}", self.field("client_id")))
    }
}

impl Request {
    /// Sets a header, and removes other headers of that name.
    pub fn header(self, name: &str, value: &str) -> Self {
        self.without(name).also(name, value)
    }

    /// Adds a header, and keeps other headers of that name.
    pub fn also(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(given, _)| given != name);
        self
    }

    pub fn body(mut self, content_type: &str, body: &str) -> Self {
        body.clone_into(&mut self.body);
        self.header("content-type", content_type).header("content-length", &body.len().to_string())
    }

    /// Makes the request a data call that a subject is waiting for, not a scheduled transfer.
    pub fn token(self, token: &str) -> Self {
        self.header("authorization", &format!("Bearer {token}"))
            .header("x-api-type", "user-refresh")
    }

    /// Directs the request to another host and port.
    pub fn at(mut self, address: &str) -> Self {
        address.clone_into(&mut self.client.address);
        self
    }

    pub fn scheduled(self) -> Self {
        self.header("x-api-type", "scheduled")
    }

    /// Replaces `old` in the request line and the body.
    pub fn edited(mut self, old: &str, new: &str) -> Self {
        assert!(self.line.contains(old) || self.body.contains(old), "no {old} in {}", self.line);
        (self.line, self.body) = (self.line.replace(old, new), self.body.replace(old, new));
        let length = self.body.len().to_string();
        self.header("content-length", &length)
    }

    pub fn tran_id(&self) -> String {
        self.headers.iter().find(|(name, _)| name == "x-api-tran-id").unwrap().1.clone()
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut text = format!("{}\r\n", self.line);
        for (name, value) in &self.headers {
            write!(text, "{name}: {value}\r\n").unwrap();
        }
        format!("{text}\r\n{}", self.body).into_bytes()
    }

    /// Sends the request on a new connection.
    pub fn try_send(&self) -> io::Result<Reply> {
        self.client.connect()?.send(self)
    }

    #[track_caller]
    pub fn send(&self) -> Reply {
        self.try_send().unwrap()
    }

    /// Sends the request without reading the reply.
    pub fn begin(&self) -> Connection {
        let mut connection = self.client.connect().unwrap();
        connection.write(&self.bytes()).unwrap();
        connection
    }

    /// Sends all `requests` at almost the same time, each on its own connection.
    pub fn race(requests: &[Self]) -> Vec<Reply> {
        let all_but_the_last_byte = |request: &Self| {
            let (mut connection, mut bytes) = (request.client.connect().unwrap(), request.bytes());
            let last = bytes.pop().unwrap();
            connection.write(&bytes).unwrap();
            (connection, last)
        };
        let mut ready: Vec<_> = requests.iter().map(all_but_the_last_byte).collect();
        for (connection, last) in &mut ready {
            connection.write(&[*last]).unwrap();
        }
        ready.iter_mut().map(|(connection, _)| connection.reply()).collect()
    }
}

impl Connection {
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)?;
        self.0.get_mut().flush()
    }

    pub fn send(&mut self, request: &Request) -> io::Result<Reply> {
        self.write(&request.bytes())?;
        Reply::read(&mut self.0)
    }

    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        Reply::read(&mut self.0).unwrap()
    }

    /// Waits for the peer to close the connection. Returns what the peer sent before closing.
    #[track_caller]
    pub fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        let fault = self.0.read_to_end(&mut bytes).err().map(|error| error.kind());
        assert_ne!(fault, Some(io::ErrorKind::WouldBlock), "the connection stayed open");
        String::from_utf8_lossy(&bytes).into_owned()
    }
}
