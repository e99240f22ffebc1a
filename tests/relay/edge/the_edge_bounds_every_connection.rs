//! Deadlines, limits and draining: no caller can block the relay, and no call loses its record.

use std::fs;
use std::io::Read;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{BANK, Backend, Deposit, Http2, Sandbox, rows, signal, wait_until};

#[test]
fn a_connection_that_stalls_at_any_point_is_closed() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    sandbox.reconfigure(|config| {
        config["edge"] = json!({
            "handshake_timeout": "2s", "header_timeout": "2s", "body_timeout": "2s", "idle_timeout": "3s",
        });
    });
    let (client, started) = (&deposit.recipient, Instant::now());
    let stalled_after = |bytes: &[u8]| {
        let mut connection = client.connect().unwrap();
        connection.write(bytes).unwrap();
        connection
    };
    let mut before_tls = TcpStream::connect(&client.address).unwrap();
    let mut after_tls = stalled_after(b"");
    let mut in_headers = stalled_after(b"GET /bank/apis HTTP/1.1\r\nhost:");
    let cut = deposit.call();
    let mut in_body = stalled_after(cut.bytes().split_last().unwrap().1);
    let [mut idle, mut in_second_headers] = [(); 2].map(|()| {
        let mut connection = client.bank_apis().begin();
        connection.reply().data();
        connection
    });
    in_second_headers.write(b"GET /").unwrap();
    let mut second = [(); 4].map(|()| Http2::connect(client));
    let [_silent, h2_in_headers, h2_in_body, h2_idle] = &mut second;
    h2_in_headers.stall_in_headers(&deposit.call());
    h2_in_headers.flush();
    let stream = h2_idle.start(&client.bank_apis());
    assert_eq!(h2_idle.reply(stream)["rsp_code"], "00000");
    let stream = h2_in_body.stall_in_body(&deposit.call());
    assert_eq!(h2_in_body.reply(stream)["rsp_code"], "40001");

    assert_eq!(idle.rest(), "");
    assert!(started.elapsed() >= Duration::from_secs(3), "idle connections get their full time");
    for connection in [&mut after_tls, &mut in_headers, &mut in_second_headers] {
        assert_eq!(connection.rest(), "");
    }
    assert!(in_body.rest().contains("did not arrive in time"));
    assert_eq!(sandbox.record(&cut.tran_id())["rsp_code"], "40001");
    for http2 in &mut second {
        http2.connection.rest();
    }
    before_tls.set_read_timeout(Some(Duration::from_mins(1))).unwrap();
    assert_eq!(before_tls.read(&mut [0]).unwrap(), 0);
    assert_eq!(sandbox.metric("unidentified_total", "handshake_late"), 1);
    assert_eq!(sandbox.metric("unidentified_total", "headers_late"), 5);
}

#[test]
fn sizes_connections_and_descriptors_are_capped() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    let client = &deposit.recipient;
    sandbox.reconfigure(|config| {
        config["edge"] =
            json!({ "max_connections": 4, "max_header_bytes": 4096, "max_body_bytes": 4096 });
    });
    let padded = |bytes| deposit.call_with(&json!({ "padding": "x".repeat(bytes) }));
    let none_open = || sandbox.metric("connections", "partner") == 0;
    padded(3800).header("x-padding", &"x".repeat(3000)).send().data();
    padded(4096).send().expect(400, "40001");
    wait_until("all have closed", none_open);
    let chunked = deposit.call().body("application/json", "").without("content-length");
    let mut connection = chunked.header("transfer-encoding", "chunked").begin();
    connection.write(format!("1001\r\n{}\r\n", " ".repeat(0x1001)).as_bytes()).unwrap();
    assert!(connection.rest().contains("is too large"));
    assert_eq!(deposit.call().header("x-padding", &"x".repeat(4096)).send().status, 431);
    assert_eq!(deposit.call().also("content-length", "1").send().status, 400);
    wait_until("all have closed", none_open);
    assert_eq!(sandbox.metric("unidentified_total", "not_http"), 2);

    let mut open: Vec<_> = (0..4).map(|_| client.bank_apis().begin()).collect();
    assert!(client.bank_apis().try_send().is_err());
    open[0].reply().data();
    drop(open);
    wait_until("there is room again", || client.bank_apis().try_send().is_ok());

    sandbox.edit("relay.toml", |config| {
        (config["edge"], config["workers"]) = (json!({}), json!(1));
    });
    sandbox.restart_through(&["prlimit", "--nofile=100:100"]);
    let started = Instant::now();
    let flood: Vec<_> = (0..100).map(|_| TcpStream::connect(&client.address).unwrap()).collect();
    wait_until("accept keeps failing", || sandbox.log().matches("accept_failed").count() > 3);
    drop(flood);
    client.bank_apis().send().data();
    let attempts = u128::from(sandbox.metric("unidentified_total", "accept_failed"));
    assert!(attempts < started.elapsed().as_millis() / 10, "it spun: {attempts} attempts");
}

#[test]
fn a_caller_that_is_still_sending_a_large_body_gets_its_refusal() {
    let sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    // Larger than the socket buffers.
    let large = deposit.call().body("application/json", &" ".repeat(12 << 20));
    let mut connection = deposit.recipient.connect().unwrap();
    connection.send(&large).unwrap().expect(400, "40001");
    connection.send(&deposit.call()).unwrap().data();

    let asking = deposit.call().body("application/json", "").header("expect", "100-continue");
    asking.header("content-length", "1000000").send().expect(400, "40001");

    let endless = deposit.call().header("content-length", "1000000000000");
    let (mut connection, mebibyte) = (endless.begin(), vec![b' '; 1 << 20]);
    assert!((0..64).any(|_| connection.write(&mebibyte).is_err()), "it reads without end");
}

#[test]
fn one_address_cannot_fill_the_listener_with_unfinished_handshakes() {
    let mut sandbox = Sandbox::start();
    sandbox.reconfigure(|config| {
        config["edge"] = json!({
            "max_connections": 20, "max_handshakes_per_address": 3, "handshake_timeout": "1h",
        });
    });
    let client = sandbox.recipient(0);
    let open = || sandbox.metric("connections", "partner");
    // Finished handshakes do not count.
    let established = [(); 5].map(|()| {
        let mut connection = client.bank_apis().begin();
        connection.reply().data();
        connection
    });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    let from_elsewhere = async || {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.2:0".parse().unwrap()).unwrap();
        socket.connect(client.address.parse().unwrap()).await.unwrap()
    };
    let silent: Vec<_> = (0..40).map(|_| runtime.block_on(from_elsewhere())).collect();
    wait_until("all but three are closed", || {
        sandbox.metric("unidentified_total", "too_many_") == 37 && open() == 8
    });
    client.bank_apis().send().data();

    drop((silent, established));
    wait_until("all have closed", || open() == 0);
    let _again = [(); 3].map(|()| runtime.block_on(from_elsewhere()));
    wait_until("the address has its three places back", || open() == 3);
    assert_eq!(sandbox.metric("unidentified_total", "too_many_"), 37);
}

#[test]
fn cancelling_two_thousand_streams_harms_no_other_and_each_is_recorded_at_most_once() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|_| {});
    let mut http2 = Http2::connect(&deposit.recipient);
    backend.hold();
    let (patient, impatient) = (http2.start(&deposit.call()), deposit.call());
    let at_provider = http2.start(&impatient);
    http2.flush();
    backend.wait_for(2);
    http2.cancel(at_provider);
    for _ in 0..2000 {
        let stream = http2.start(&deposit.recipient.bank_apis());
        http2.cancel(stream);
    }
    let after = http2.start(&deposit.recipient.bank_apis());
    assert_eq!(http2.reply(after)["rsp_code"], "00000");
    backend.release();
    assert_eq!(http2.reply(patient)["rsp_code"], "00000");

    drop(http2);
    sandbox.stop_relay(Signal::TERM);
    assert_eq!(sandbox.record(&impatient.tran_id())["reason"], "abandoned");
    let history = sandbox.history();
    let ids: std::collections::HashSet<_> = history.iter().map(|r| r["tran_id"].as_str()).collect();
    assert_eq!(ids.len(), history.len());
}

#[test]
fn accepted_and_outbound_sockets_have_no_delay() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    let trace = sandbox.path("trace");
    let strace = ["strace", "-Df", "--seccomp-bpf", "-yy", "-e", "trace=setsockopt", "-o"];
    sandbox.restart_through(&[&strace[..], &[trace.to_str().unwrap()]].concat());
    deposit.call().send().data();
    let trace = fs::read_to_string(trace).unwrap();
    let outbound = backend.url().replace("http://", "->") + "]";
    for socket in [format!("[{}->", deposit.recipient.address), outbound] {
        let is_set = |line: &str| line.contains(&socket) && line.contains("TCP_NODELAY, [1]");
        assert!(trace.lines().any(is_set), "{socket} in {trace}");
    }
}

#[test]
fn sigterm_finishes_the_busy_call_and_does_not_wait_for_the_silent_connection() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|config| {
        config["edge"] =
            json!({ "header_timeout": "1h", "idle_timeout": "1h", "drain_timeout": "1h" });
        config["providers"][BANK]["timeout"] = "1h".into();
    });
    let mut silent = deposit.recipient.connect().unwrap();
    silent.write(b"").unwrap();
    let mut idle = deposit.call().begin();
    idle.reply().data();
    backend.hold();
    let call = deposit.call();
    let mut busy = call.begin();
    backend.wait_for(1);

    signal(sandbox.relay_pid(), Signal::TERM);
    assert_eq!([silent.rest(), idle.rest()], ["", ""]);
    assert_eq!(["/readyz", "/healthz"].map(|path| sandbox.admin(path).unwrap().status), [503, 200]);
    assert!(deposit.call().try_send().is_err());
    backend.release();
    busy.reply().data();
    sandbox.stop_relay(Signal::TERM);
    assert_eq!(sandbox.record(&call.tran_id())["rsp_code"], "00000");

    // Calls that outlast the drain are aborted, but still recorded.
    sandbox.edit("relay.toml", |config| config["edge"]["drain_timeout"] = "200ms".into());
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    backend.hold();
    let (calls, mut http2) = ([deposit.call(), deposit.call()], Http2::connect(&deposit.recipient));
    let _open = calls[0].begin();
    http2.start(&calls[1]);
    http2.flush();
    backend.wait_for(2);
    sandbox.stop_relay(Signal::TERM);
    for call in calls {
        assert_eq!(sandbox.record(&call.tran_id())["reason"], "abandoned");
    }
}
