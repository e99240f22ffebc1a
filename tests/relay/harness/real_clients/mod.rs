//! HTTP clients that recipients really use, as the first recipient: one JVM and one Node process.
//!
//! Each program reads calls and prints outcomes, a line each, with tabs between the parts. Bodies
//! are base64, and headers are names and values in turn.
//!
//! ```text
//! ID CLIENT METHOD URL BODY HEADERS...
//! ID HTTP_VERSION STATUS BODY HEADERS...    or    ID failed CAUSE
//! ```

use std::collections::HashMap;
use std::fmt::Write as _;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::{fs, thread};

use base64::prelude::{BASE64_STANDARD, Engine};
use openssl::pkcs12::Pkcs12;
use parking_lot::Mutex;

use super::{Certified, Message, Process, Reply, Request, Sandbox, text, wait_until};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/relay/harness/real_clients");
const PASSWORD: &str = "sandbox";
/// Debian's names.
const JARS: [&str; 12] = [
    "okhttp",
    "okio",
    "jetty9-client",
    "jetty9-http",
    "jetty9-io",
    "jetty9-util",
    "jetty9-alpn-client",
    "jetty9-alpn-java-client",
    "jetty9-http2-client",
    "jetty9-http2-common",
    "jetty9-http2-hpack",
    "jetty9-http2-http-client-transport",
];

pub struct RealClients {
    java: Process,
    node: Process,
    calls: usize,
    outcomes: Arc<Mutex<HashMap<usize, String>>>,
}

/// A call that a client has been told to make.
pub struct Pending {
    id: usize,
    client: &'static str,
}

impl RealClients {
    /// Each client, and the HTTP version that it uses if the relay offers both.
    pub const ALL: [(&str, &str); 6] = [
        ("jdk", "2"),
        ("okhttp", "2"),
        ("jetty", "1.1"),
        ("jetty-h2", "2"),
        ("node", "1.1"),
        ("node-h2", "2"),
    ];

    pub fn start(sandbox: &Sandbox) -> Self {
        let party = &sandbox.manifest["recipients"][0];
        let (own, store) = (Certified::read(party), sandbox.path("recipient.p12"));
        let bundle = Pkcs12::builder().pkey(&own.key).cert(&own.chain[0]).build2(PASSWORD);
        fs::write(&store, bundle.unwrap().to_der().unwrap()).unwrap();
        let ca = text(&sandbox.manifest["tls_ca"]["cert"]);

        let mut java = Command::new("java");
        java.args(["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-cp"])
            .arg(JARS.map(|jar| format!("/usr/share/java/{jar}.jar")).join(":"))
            .arg("-Dorg.eclipse.jetty.LEVEL=WARN")
            .arg("-Dorg.eclipse.jetty.util.log.announce=false")
            .args([&format!("{FOLDER}/Caller.java"), ca, store.to_str().unwrap(), PASSWORD]);
        let mut node = Command::new("node");
        node.args([&format!("{FOLDER}/caller.js"), ca, text(&party["cert"]), text(&party["key"])]);

        let outcomes = Arc::<Mutex<HashMap<_, _>>>::default();
        let [java, node] = [java, node].map(|mut command| {
            let mut process = Process::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
            let (printed, outcomes) = (process.0.stdout.take().unwrap(), Arc::clone(&outcomes));
            thread::spawn(move || {
                for line in BufReader::new(printed).lines().map_while(Result::ok) {
                    let (id, outcome) = line.split_once('\t').unwrap();
                    outcomes.lock().insert(id.parse().unwrap(), outcome.to_owned());
                }
            });
            process
        });
        Self { java, node, calls: 0, outcomes }
    }

    /// The client sets `Host` and `Content-Length` itself.
    pub fn begin(&mut self, client: &'static str, request: &Request) -> Pending {
        self.calls += 1;
        let message = Message::read(&mut &request.bytes()[..]).unwrap();
        let method = message.line.split(' ').next().unwrap();
        let url = format!("https://{}{}", message.header("host").unwrap(), message.target());
        let body = BASE64_STANDARD.encode(&message.body);
        let mut line = format!("{}\t{client}\t{method}\t{url}\t{body}", self.calls);
        for (name, value) in &message.headers {
            if !["host", "content-length"].contains(&name.as_str()) {
                write!(line, "\t{name}\t{value}").unwrap();
            }
        }
        writeln!(self.program(client).0.stdin.as_mut().unwrap(), "{line}").unwrap();
        Pending { id: self.calls, client }
    }

    /// The reply, and its HTTP version. The client must not have failed.
    #[track_caller]
    pub fn finish(&mut self, call: &Pending) -> (Reply, String) {
        let &Pending { id, client } = call;
        wait_until(&format!("{client} has its reply"), || {
            assert_eq!(self.program(client).exit_status(), None, "{client} has ended");
            self.outcomes.lock().contains_key(&id)
        });
        let outcome = self.outcomes.lock().remove(&id).unwrap();
        let parts: Vec<_> = outcome.split('\t').collect();
        let [version, status, body, headers @ ..] = &parts[..] else {
            panic!("{client} {outcome}")
        };
        let body = BASE64_STANDARD.decode(body).unwrap();
        let mut wire = format!("HTTP/1.1 {status} X\r\ncontent-length: {}\r\n", body.len());
        for header in headers.chunks(2) {
            write!(wire, "{}: {}\r\n", header[0], header[1]).unwrap();
        }
        let wire = [wire.as_bytes(), b"\r\n", &body].concat();
        (Reply::read(&mut &wire[..]).unwrap(), (*version).to_owned())
    }

    #[track_caller]
    pub fn send(&mut self, client: &'static str, request: &Request) -> Reply {
        let call = self.begin(client, request);
        self.finish(&call).0
    }

    fn program(&mut self, client: &str) -> &mut Process {
        if client.starts_with("node") { &mut self.node } else { &mut self.java }
    }
}
