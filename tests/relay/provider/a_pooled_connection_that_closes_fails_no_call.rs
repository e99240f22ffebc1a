//! Servers close idle connections. The relay closes them first if it can, and otherwise sends a
//! call once more, but only a call that may be sent twice.

use std::fs;
use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use serde_json::{Value, json};

use crate::harness::rogue::Framing;
use crate::harness::signing::Draft;
use crate::harness::workload::Host;
use crate::harness::{
    Answer, BANK, Backend, Deposit, Load, Message, Nginx, Node, Request, Sandbox, rows,
    sandbox_command, self_signed, text, wait_until,
};

/// A TCP proxy in front of one of the sandbox's servers.
struct Tap {
    url: String,
    /// Whether to close the connection after reading the next request.
    drops_next: Arc<AtomicBool>,
    requests: Arc<AtomicUsize>,
}

impl Tap {
    fn start(target: &str) -> Self {
        let (scheme, target) = target.split_once("://").unwrap();
        let framing = if scheme == "tcp" { Framing::Telegram } else { Framing::Http };
        let (target, prefix) = target.split_at(target.find('/').unwrap_or(target.len()));
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("{scheme}://{}{prefix}", listener.local_addr().unwrap());
        let tap = Self { url, drops_next: Arc::default(), requests: Arc::default() };
        let shared = (target.to_owned(), Arc::clone(&tap.drops_next), Arc::clone(&tap.requests));
        thread::spawn(move || {
            for relay in listener.incoming().flatten() {
                let (target, drops_next, requests) = shared.clone();
                thread::spawn(move || {
                    let server = TcpStream::connect(target).ok()?;
                    let [mut asked, mut answered] = [&relay, &server].map(BufReader::new);
                    while let Some(request) = framing.read(&mut asked) {
                        requests.fetch_add(1, SeqCst);
                        if drops_next.swap(false, SeqCst) {
                            break;
                        }
                        (&server).write_all(&request).ok()?;
                        (&relay).write_all(&framing.read(&mut answered)?).ok()?;
                    }
                    Some(())
                });
            }
        });
        tap
    }

    /// The result code of `call` when its reused connection closes, and how often the call arrived.
    fn cross(&self, call: &Request) -> (String, usize) {
        call.send().data();
        self.requests.store(0, SeqCst);
        self.drops_next.store(true, SeqCst);
        (call.send().code(), self.requests.load(SeqCst))
    }
}

/// With these settings, one counted failure would refuse every later call.
fn unforgiving(endpoints: &[&str]) -> Value {
    let breaker = json!({ "failures": 1, "open_for": "1h" });
    json!({ "data_endpoints": endpoints, "breaker": breaker, "health_interval": "0s" })
}

fn with_one_worker() -> Sandbox {
    let sandbox = Sandbox::start();
    sandbox.edit("relay.toml", |config| config["workers"] = 1.into());
    sandbox
}

#[test]
fn a_data_call_goes_once_more_as_its_adapter_and_the_providers_setting_allow() {
    let mut sandbox = with_one_worker();
    let config: Value =
        toml::from_str(&fs::read_to_string(sandbox.path("relay.toml")).unwrap()).unwrap();
    let [xml, telegram] = [Host::Xml, Host::Telegram].map(Host::org_code);
    let list = |path: &str, code| {
        let target = format!("/v1/{path}?org_code={code}&limit=5");
        sandbox.recipient(0).get(&target).token(&sandbox.tokens(code, &[]).access)
    };
    let deposit = Deposit::new(&sandbox, &[]);
    let calls = [
        (BANK, vec![deposit.list(), deposit.call()], true),
        (xml, vec![list("capital/loans", xml)], true),
        (telegram, vec![list("bank/accounts", telegram)], false),
    ];
    let taps = calls.each_ref().map(|(code, ..)| {
        let provider = &config["providers"][code];
        Tap::start(text(&provider.get("data_endpoints").unwrap_or(&provider["endpoints"])[0]))
    });
    for setting in [None, Some(true), Some(false)] {
        sandbox.reconfigure(|config| {
            for ((code, ..), tap) in calls.iter().zip(&taps) {
                let provider = config["providers"][code].as_object_mut().unwrap();
                provider.extend(unforgiving(&[&tap.url]).as_object().unwrap().clone());
                provider.extend(setting.map(|it| ("resend_data_calls".to_owned(), it.into())));
                // A stalled test could make the relay open a new connection, whose failure counts.
                if setting == Some(false) {
                    provider["breaker"]["failures"] = 2.into();
                }
            }
        });
        for ((code, calls, by_default), tap) in calls.iter().zip(&taps) {
            let (result, arrivals) =
                if setting.unwrap_or(*by_default) { ("00000", 2) } else { ("50005", 1) };
            for call in calls {
                assert_eq!(tap.cross(call), (result.to_owned(), arrivals), "{code} {setting:?}");
                call.send().data();
            }
        }
    }
}

#[test]
fn only_a_reused_connection_without_any_reply_earns_one_more_attempt() {
    let mut sandbox = with_one_worker();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    sandbox.set_provider(BANK, &json!({ "data_endpoints": [backend.url()] }));
    let outcome = |first: fn() -> Answer, later: fn(&Message) -> Answer| {
        let is_first = AtomicBool::new(true);
        backend.script(move |it| if is_first.swap(false, SeqCst) { first() } else { later(it) });
        (deposit.call().send().code(), backend.received().len())
    };
    assert_eq!(outcome(|| Answer::HangUp, rows), ("50005".into(), 1), "a new connection");
    deposit.call().send().data();
    assert_eq!(outcome(|| Answer::http(408, "", ""), rows), ("00000".into(), 2));
    assert_eq!(outcome(|| Answer::Bytes(b"no\r\n".into()), rows), ("50005".into(), 1));
    deposit.call().send().data();
    assert_eq!(outcome(|| Answer::HangUp, |_| Answer::HangUp), ("50005".into(), 2));
}

#[test]
fn a_ticket_is_never_exchanged_twice() {
    let mut sandbox = with_one_worker();
    let deposit = Deposit::new(&sandbox, &[]);
    let backend = Backend::start(|request| {
        if request.target().starts_with("/link/") { Answer::HangUp } else { rows(request) }
    });
    let settings = json!({ "endpoints": [backend.url()], "health_interval": "0s" });
    sandbox.set_provider(BANK, &settings);
    // The data call leaves a connection for the ticket exchange to reuse.
    deposit.call().send().data();
    let mut login = sandbox_command();
    login.args(["token", "--provider", BANK, "--dir"]).arg(sandbox.path(""));
    assert!(!login.output().unwrap().status.success());
    let targets: Vec<_> = backend.received().iter().map(|it| it.target().to_owned()).collect();
    assert_eq!(targets[1..], ["/link/v1/login-result"]);
}

#[test]
fn a_ca_is_never_asked_twice_to_verify_a_signature() {
    let mut sandbox = with_one_worker();
    // The token request leaves a connection for the verification to reuse.
    let ca = Backend::start(|request| match request.target() {
        "/oauth/2.0/token" => Answer::json(&json!({ "access_token": "kept" })),
        _ => Answer::HangUp,
    });
    sandbox.reconfigure(|config| {
        config["signatures"]["simple_cas"]["SIMPLECA01"]["endpoint"] = ca.url().into();
    });
    let Draft { content, fields: mut form, .. } = Draft::new(&sandbox);
    form.0.retain(|name, _| !name.ends_with("_nonce"));
    form.set_ca("SIMPLECA01");
    for name in ["auth_type", "consent_type", "cert_tx_id"] {
        form.set(name, "1");
    }
    form.set_measured("consent", content["consent"].to_string());
    form.set_measured("password", "c2lnbmF0dXJl".into());
    form.put_off(&sandbox, "ca_unreachable");
    let targets: Vec<_> = ca.received().iter().map(|it| it.target().to_owned()).collect();
    assert_eq!(targets, ["/oauth/2.0/token", "/v1/ca/sign_verification"]);
}

#[test]
fn a_connection_is_closed_by_the_idle_time_that_node_announces() {
    let mut sandbox = with_one_worker();
    let deposit = Deposit::new(&sandbox, &[]);
    let [patient, hasty] =
        ["timeout=600", "timeout=1"].map(|it| Node::start(json!({ "keepAlive": it })));
    sandbox.set_provider(BANK, &unforgiving(&[&patient.url("http"), &hasty.url("http")]));
    let call_both = || (0..2).for_each(|_| _ = deposit.call().send().data());
    call_both();
    wait_until("the relay closes the connection", || hasty.events("closed").len() == 1);
    call_both();
    let is_reused = |node: &Node| {
        let requests = node.events("request");
        requests[0]["from"] == requests[1]["from"]
    };
    assert_eq!([&patient, &hasty].map(is_reused), [true, false]);
}

#[test]
fn nginx_reloads_ten_times_under_load_and_no_call_fails() {
    let mut sandbox = Sandbox::start();
    let (deposit, identity) = (Deposit::new(&sandbox, &[]), self_signed(&sandbox, &[]));
    let server = |generation: usize| {
        let row = json!({
            "trans_dtime": "20211201", "trans_type": "03", "trans_class": "ATM",
            "trans_amt": "1", "balance_amt": "1", "trans_memo": generation.to_string(),
        });
        let reply =
            json!({ "rsp_code": "00000", "rsp_msg": "OK", "trans_cnt": "1", "trans_list": [row] });
        let (cert, key) = (&identity["cert"], &identity["key"]);
        format!(
            "ssl_protocols TLSv1.3; ssl_certificate {cert}; ssl_certificate_key {key};
             location / {{ return 200 '{reply}'; }}"
        )
    };
    let nginx = Nginx::start(&server(0));
    let mut settings = unforgiving(&[&nginx.url()]);
    settings["tls"] = json!({ "ca_file": identity["cert"] });
    sandbox.set_provider(BANK, &settings);
    Load::during(&deposit, |load| {
        for generation in 1..=10 {
            nginx.reload(&server(generation));
            wait_until("the new worker answers", || {
                let reply = deposit.call().send().data();
                text(&reply["trans_list"][0]["trans_memo"]).parse() == Ok(generation)
            });
            load.goes_on();
        }
    });
    assert_eq!(sandbox.metric("refusals_total", ""), 0);
}
