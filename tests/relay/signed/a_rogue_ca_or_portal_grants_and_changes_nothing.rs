//! Each CA service and the portal, behind a proxy (the tap) that misbehaves like a rogue provider.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::a_simple_ca_vouches_for_its_signatures::signed;
use crate::harness::rogue::{Conduct, Framing, Rogue, TIMEOUT};
use crate::harness::signing::{Draft, Form, JOINT_CA, Signer};
use crate::harness::{Sandbox, text, wait_until};

struct Tap {
    rogue: Rogue,
    conduct: Arc<Mutex<Conduct>>,
}

impl Tap {
    /// `ask` sends a request to the real party.
    fn start<R: BufRead>(
        framing: Framing,
        ask: impl Fn(&[u8]) -> R + Send + Sync + 'static,
    ) -> Self {
        let conduct = Arc::new(Mutex::new(Conduct::Honest));
        let shared = Arc::clone(&conduct);
        let respond = move |request: &[u8]| {
            let conduct = *shared.lock();
            (framing.read(&mut ask(request)).unwrap(), conduct)
        };
        Self { rogue: Rogue::start(framing, respond), conduct }
    }

    /// Starts a tap in front of the non-TLS address in `url`, and changes `url` to point to the
    /// tap.
    fn before(framing: Framing, url: &mut Value) -> Self {
        let address = text(url).split('/').nth(2).unwrap().to_owned();
        let real = address.clone();
        let tap = Self::start(framing, move |request| {
            let mut stream = TcpStream::connect(&real).unwrap();
            stream.write_all(request).unwrap();
            BufReader::new(stream)
        });
        *url = text(url).replace(&address, &tap.rogue.address.to_string()).into();
        tap
    }

    /// Asserts that `attempt` fails under each of `conducts`, and then succeeds under each harmless
    /// conduct.
    #[track_caller]
    fn only_spoils(&self, conducts: &[Conduct], mut attempt: impl FnMut() -> bool) {
        for conduct in conducts {
            *self.conduct.lock() = *conduct;
            assert!(!attempt(), "{conduct:?}");
        }
        for conduct in Conduct::HARMLESS.into_iter().chain([Conduct::Honest]) {
            *self.conduct.lock() = conduct;
            wait_until(&format!("it succeeds in spite of {conduct:?}"), &mut attempt);
        }
    }
}

/// Each call sends the same form until the form is granted, and then signs a new form. Every
/// failure must be `temporarily_unavailable`.
fn granting<'a>(sandbox: &'a Sandbox, sign: impl Fn() -> Form + 'a) -> impl FnMut() -> bool + 'a {
    let mut kept = None;
    move || {
        let form = kept.take().unwrap_or_else(&sign);
        let reply = form.request(sandbox).send();
        if reply.status != 200 {
            reply.expect(503, "temporarily_unavailable");
            kept = Some(form);
        }
        reply.status == 200
    }
}

fn joint(sandbox: &Sandbox, subject: usize) -> Form {
    let mut draft = Draft::new(sandbox);
    draft.signers = [(); 2].map(|()| Signer::subject(sandbox, subject));
    draft.fields.set("username", sandbox.ci(subject));
    draft.sign(sandbox)
}

fn timeout() -> Value {
    format!("{}ms", 2 * TIMEOUT.as_millis()).into()
}

#[test]
fn no_token_is_issued_on_a_cas_broken_late_or_foreign_answer() {
    let (mut sandbox, mut taps) = (Sandbox::start(), Vec::new());
    sandbox.reconfigure(|config| {
        let calls = json!({ "timeout": timeout(), "breaker": { "failures": 1000 } });
        let simple = &mut config["signatures"]["simple_cas"]["SIMPLECA01"];
        simple["calls"] = calls.clone();
        taps.push(Tap::before(Framing::Http, &mut simple["endpoint"]));
        let joint = &mut config["signatures"]["joint_cas"][JOINT_CA];
        (joint["calls"], joint["crl"]) = (calls, json!({}));
        taps.push(Tap::before(Framing::Http, &mut joint["ocsp"]["url"]));
        taps.push(Tap::before(Framing::Ucpid, &mut joint["ucpid"]["address"]));
    });
    let simple = || signed(&sandbox, 0);
    wait_until("a first consent is granted", granting(&sandbox, simple));
    taps[0].only_spoils(&Conduct::FATAL, granting(&sandbox, simple));
    for tap in &taps[1..] {
        wait_until("another subject's is granted", granting(&sandbox, || joint(&sandbox, 1)));
        tap.only_spoils(&Conduct::FATAL, granting(&sandbox, || joint(&sandbox, 0)));
    }

    let mut source = format!("{}/issuer.crl", text(&sandbox.manifest["joint_ca"]["url"])).into();
    let tap = Tap::before(Framing::Http, &mut source);
    sandbox.reconfigure_joint_ca(|ca| {
        (ca["ocsp"]["enabled"], ca["crl"]) =
            (false.into(), json!({ "sources": [source], "refresh": "0s" }));
    });
    // Every caller gets the same CRL, so `Conduct::Foreign` does not apply.
    tap.only_spoils(&Conduct::FATAL[1..], granting(&sandbox, || joint(&sandbox, 0)));
}

#[test]
fn a_portals_broken_late_or_foreign_answer_leaves_the_registry_as_it_was() {
    let mut sandbox = Sandbox::start();
    let config: Value =
        toml::from_str(&fs::read_to_string(sandbox.path("relay.toml")).unwrap()).unwrap();
    let mut relay = sandbox.client(&sandbox.manifest["relay"], 'R');
    relay.address = text(&config["portal"]["url"]).replace("https://", "");
    let tap = Tap::start(Framing::Http, move |request| {
        let mut connection = relay.connect().unwrap();
        connection.write(request).unwrap();
        connection.0
    });
    sandbox.reconfigure(|config| {
        (config["portal"]["url"], config["portal"]["timeout"]) =
            (tap.rogue.url().into(), timeout());
    });
    let sync = || {
        let output = sandbox.command(&["registry", "sync", "--full"]).output().unwrap();
        sandbox.recipient(0).bank_apis().send().data();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success() || said.contains("the list of"), "{said}");
        output.status.success()
    };
    wait_until("a first sync succeeds", sync);
    tap.only_spoils(&Conduct::FATAL, sync);
}
