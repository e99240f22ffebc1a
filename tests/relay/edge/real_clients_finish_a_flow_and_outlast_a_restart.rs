//! The JDK's HttpClient, OkHttp, Jetty's client and Node, as Debian packages them.

use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::json;
use url::Url;

use crate::harness::{BANK, Backend, Browser, Deposit, Http2, RealClients, Sandbox, Tokens};
use crate::harness::{rows, signal, text, wait_until};

/// The subject logs in at `start` and agrees. Returns the code.
fn consent(sandbox: &Sandbox, start: &Url) -> String {
    let (mut browser, subject) = (Browser::new(sandbox), &sandbox.manifest["subjects"][0]);
    let login = browser.open(start).location();
    let given: Vec<_> = login.query_pairs().collect();
    let mut fields: Vec<_> = given.iter().map(|(name, value)| (&**name, &**value)).collect();
    fields.extend(["login", "password"].map(|name| (name, text(&subject[name]))));
    let back = browser.post(&login, &fields).location();
    let page = browser.open(&back).location();
    let page = browser.open(&page);
    browser.submit(&page, &[("asset", "0")]).parameter("code").unwrap()
}

/// A relay whose socket stays open during a restart, as under systemd.
fn with_held_socket(sandbox: &mut Sandbox, edge: serde_json::Value) -> TcpListener {
    sandbox.stop_relay(Signal::TERM);
    sandbox.edit("relay.toml", |config| config["edge"] = edge);
    let socket = TcpListener::bind(sandbox.recipient(0).address).unwrap();
    sandbox.start_relay(&mut sandbox.activated(&socket));
    socket
}

fn begin_drain(sandbox: &Sandbox) {
    let before = sandbox.log().len();
    signal(sandbox.relay_pid(), Signal::TERM);
    wait_until("the drain has begun", || sandbox.log()[before..].contains("draining"));
}

#[test]
fn each_client_goes_from_grant_to_withdrawal_and_sees_every_refusal() {
    let sandbox = Sandbox::start();
    let (mut clients, recipient) = (RealClients::start(&sandbox), sandbox.recipient(0));
    for (client, version) in RealClients::ALL {
        let authorize = clients.begin(client, &recipient.authorize(BANK, sandbox.ci(0), &[]));
        let (redirect, used) = clients.finish(&authorize);
        assert_eq!((redirect.status, &*used), (302, version), "{client}");
        let code = consent(&sandbox, &redirect.location());

        let mut send = |request| clients.send(client, &request);
        let Tokens { refresh, .. } = send(recipient.redeem(BANK, &code)).tokens();
        let fields = [("grant_type", "refresh_token"), ("refresh_token", &refresh)];
        let reply = send(recipient.oauth("/oauth/2.0/token", BANK, &fields)).expect(200, "");
        let tokens = Tokens { access: text(&reply["access_token"]).into(), refresh, reply };
        let mut deposit = Deposit { recipient: recipient.clone(), tokens, accounts: json!([]) };
        deposit.accounts = send(deposit.list()).data()["account_list"].take();
        send(deposit.call()).data();
        send(deposit.call().header("expect", "100-continue")).data();
        send(deposit.call_with(&json!({ "padding": "x".repeat(65_000) }))).data();
        let too_large = || deposit.call_with(&json!({ "padding": "x".repeat(400_000) }));
        send(too_large()).expect(400, "40001");
        if version == "2" {
            send(too_large().header("expect", "100-continue")).expect(400, "40001");
        }
        let head = send(deposit.list().edited("GET", "HEAD"));
        assert_eq!((head.status, head.header("allow"), &*head.body), (405, Some("GET"), ""));
        assert!(head.header("date").is_some(), "{client}");

        let token = [("token", deposit.tokens.access.as_str())];
        send(recipient.oauth("/oauth/2.0/revoke", BANK, &token)).data();
        let refused = send(deposit.call());
        refused.expect(401, "40101");
        assert!(refused.header("www-authenticate").unwrap().contains("invalid_token"), "{client}");
    }
}

#[test]
fn no_client_loses_a_call_that_is_under_way_at_a_restart() {
    let mut sandbox = Sandbox::start();
    let mut clients = RealClients::start(&sandbox);
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    sandbox.edit("relay.toml", |config| config["providers"][BANK]["timeout"] = "1m".into());
    let socket = with_held_socket(&mut sandbox, json!({ "drain_timeout": "1m" }));
    let begin_all = |clients: &mut RealClients| {
        RealClients::ALL.map(|(client, _)| clients.begin(client, &deposit.call()))
    };
    for call in begin_all(&mut clients) {
        clients.finish(&call).0.data();
    }

    backend.hold();
    let under_way = [(); 3].map(|()| begin_all(&mut clients));
    backend.wait_for(3 * RealClients::ALL.len());
    // The end of this connection shows that the drain has reached the open connections.
    let mut idle = Http2::connect(&deposit.recipient);
    let stream = idle.start(&deposit.recipient.bank_apis());
    idle.reply(stream);
    begin_drain(&sandbox);
    idle.wait_for_goaway();
    drop(idle);
    backend.release();
    for call in under_way.iter().flatten() {
        clients.finish(call).0.data();
    }

    sandbox.stop_relay(Signal::TERM);
    let waiting = begin_all(&mut clients);
    sandbox.start_relay(&mut sandbox.activated(&socket));
    for call in waiting {
        clients.finish(&call).0.data();
    }
    let history = sandbox.history();
    let calls = history.iter().filter(|record| record["api_code"] == "BA04");
    let codes: Vec<_> = calls.map(|record| text(&record["rsp_code"])).collect();
    assert_eq!(codes, ["00000"; 5 * RealClients::ALL.len()]);
}

#[test]
fn without_http2_a_client_that_never_pauses_loses_no_call_at_a_restart() {
    let mut sandbox = Sandbox::start();
    let (mut clients, deposit) = (RealClients::start(&sandbox), Deposit::new(&sandbox, &[]));
    // No client is idle for a minute, even on a slow machine.
    let edge = json!({ "http2": false, "drain_linger": "1m", "drain_timeout": "1m" });
    let socket = with_held_socket(&mut sandbox, edge);
    let mut call_with_all = move || {
        let calls = ["jdk", "okhttp", "jetty", "node"].map(|it| clients.begin(it, &deposit.call()));
        for call in calls {
            let (reply, version) = clients.finish(&call);
            assert_eq!((&*reply.outcome(), &*version), ("200 00000", "1.1"));
        }
    };
    call_with_all();

    begin_drain(&sandbox);
    // The old relay can answer only one more call on each connection.
    let calling = std::thread::spawn(move || (0..5).for_each(|_| call_with_all()));
    wait_until("the relay has ended", || sandbox.relay_has_ended());
    sandbox.start_relay(&mut sandbox.activated(&socket));
    calling.join().unwrap();
}

/// A JDK that has the fix would pass the restart above anyway, so this test reads the frames.
#[test]
fn goaway_waits_for_a_pause_unless_a_client_that_can_take_it_makes_none() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|config| {
        config["edge"] = json!({ "drain_linger": "100ms", "drain_timeout": "1h" });
        config["providers"][BANK]["timeout"] = "1h".into();
    });
    backend.hold();
    let [mut old_jdk, mut waiting, mut busy] =
        ["Java-http-client/17.0.15", "other", "other"].map(|agent| {
            let mut http2 = Http2::connect(&deposit.recipient);
            let held = http2.start(&deposit.call().header("user-agent", agent));
            http2.flush();
            (http2, held)
        });
    backend.wait_for(3);

    begin_drain(&sandbox);
    wait_until("the busy connection has GOAWAY", || {
        // `reply` fails on GOAWAY.
        let stream = old_jdk.0.start(&deposit.recipient.bank_apis());
        assert_eq!(old_jdk.0.reply(stream)["rsp_code"], "00000");
        let stream = busy.0.start(&deposit.recipient.bank_apis());
        busy.0.has_goaway_before(stream)
    });
    backend.release();
    for (http2, held) in [&mut busy, &mut old_jdk, &mut waiting] {
        assert_eq!(http2.reply(*held)["rsp_code"], "00000");
    }
    old_jdk.0.wait_for_goaway();
    waiting.0.wait_for_goaway();
}
