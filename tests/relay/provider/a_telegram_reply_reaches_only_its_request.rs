//! A proxy (the tap) between the relay and the sandbox's telegram (전문) bank alters the bank's
//! replies.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{fs, thread};

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::harness::{Request, Sandbox, day, text, wait_until};

const BANK: &str = "BANK000002";
/// Byte offsets in a frame, including the six-byte length prefix.
const SEQUENCE: usize = 6 + 14;
const RESULT: usize = 6 + 34;
const CI: usize = 6 + 38;
const BODY: usize = 6 + 150;

/// Receives the bank's frame and the relay's connection. Returning `None` closes the connection.
type Script = Arc<dyn Fn(Vec<u8>, &mut TcpStream) -> Option<()> + Send + Sync>;

struct Tap {
    url: String,
    script: Mutex<Script>,
    connections: AtomicUsize,
    inquiries: AtomicUsize,
}

impl Tap {
    fn start(sandbox: &Sandbox) -> Arc<Self> {
        let config: Value =
            toml::from_str(&fs::read_to_string(sandbox.path("relay.toml")).unwrap()).unwrap();
        let bank = text(&config["providers"][BANK]["data_endpoints"][0]).replace("tcp://", "");
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("tcp://{}", listener.local_addr().unwrap());
        let script: Script = Arc::new(|frame, relay| relay.write_all(&frame).ok());
        let tap = Arc::new(Self {
            url,
            script: script.into(),
            connections: 0.into(),
            inquiries: 0.into(),
        });
        let weak = Arc::downgrade(&tap);
        thread::spawn(move || {
            for (relay, tap) in
                listener.incoming().map_while(|relay| relay.ok().zip(weak.upgrade()))
            {
                tap.connections.fetch_add(1, SeqCst);
                let bank = TcpStream::connect(&bank);
                thread::spawn(move || tap.carry(relay, bank.ok()?));
            }
        });
        tap
    }

    fn carry(&self, mut relay: TcpStream, mut bank: TcpStream) -> Option<()> {
        relay.set_nodelay(true).ok()?;
        loop {
            let request = frame(&mut relay)?;
            let script = self.script.lock().clone();
            self.inquiries.fetch_add(usize::from(request[10..14] == *b"0200"), SeqCst);
            bank.write_all(&request).ok()?;
            script(frame(&mut bank)?, &mut relay)?;
        }
    }

    fn script(
        &self,
        script: impl Fn(Vec<u8>, &mut TcpStream) -> Option<()> + Send + Sync + 'static,
    ) {
        *self.script.lock() = Arc::new(script);
    }

    fn overwrite(&self, at: usize, bytes: &'static [u8]) {
        self.script(move |mut frame, relay| {
            frame[at..at + bytes.len()].copy_from_slice(bytes);
            relay.write_all(&frame).ok()
        });
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        TcpStream::connect(self.url.replace("tcp://", "")).ok();
    }
}

fn frame(stream: &mut TcpStream) -> Option<Vec<u8>> {
    let mut frame = vec![0; 6];
    stream.read_exact(&mut frame).ok()?;
    frame.resize(6 + str::from_utf8(&frame).ok()?.parse::<usize>().ok()?, 0);
    stream.read_exact(&mut frame[6..]).ok().map(|()| frame)
}

fn accounts(sandbox: &Sandbox, subject: &str) -> Request {
    let token = sandbox.tokens(BANK, &["--subject", subject]).access;
    sandbox.recipient(0).get(&format!("/v1/bank/accounts?org_code={BANK}&limit=500")).token(&token)
}

fn route_through(sandbox: &mut Sandbox, taps: &[&Tap], health_interval: &str, timeout: &str) {
    sandbox.reconfigure(|config| {
        config["workers"] = 1.into();
        let bank = &mut config["providers"][BANK];
        bank["data_endpoints"] = json!(taps.iter().map(|tap| &tap.url).collect::<Vec<_>>());
        (bank["health_interval"], bank["timeout"]) = (health_interval.into(), timeout.into());
    });
}

#[test]
fn a_line_is_reused_only_after_a_whole_reply_that_is_the_requests() {
    let mut sandbox = Sandbox::start();
    let (tap, accounts) = (Tap::start(&sandbox), accounts(&sandbox, "0"));
    let expected = accounts.send().data()["account_list"].clone();
    route_through(&mut sandbox, &[&tap], "0s", "30s");

    tap.script(|frame, relay| frame.iter().try_for_each(|byte| relay.write_all(&[*byte]).ok()));
    for _ in 0..3 {
        assert_eq!(accounts.send().data()["account_list"], expected);
    }
    tap.overwrite(RESULT, b"E202");
    accounts.send().expect(404, "40403");
    tap.overwrite(RESULT, b"Z999");
    accounts.send().expect(500, "50002");
    wait_until("the unknown code is logged", || sandbox.log().contains("Z999"));
    assert_eq!(tap.connections.load(SeqCst), 1);

    let flaws: [(usize, &[u8], &str); 7] = [
        (SEQUENCE, b"999999", "50007"),
        (CI, b"someone else", "50007"),
        (BODY + 22, b"008", "50007"),
        (BODY + 22, b"006", "50007"),
        (BODY + 25, b"\xff\xff", "50007"),
        (0, b"000020", "50007"),
        (0, b"MYDT02", "50005"),
    ];
    for (closed, (at, bytes, code)) in flaws.into_iter().enumerate() {
        tap.overwrite(at, bytes);
        accounts.send().expect(500, code);
        assert_eq!(tap.connections.load(SeqCst), closed + 1);
    }

    let delivered = tap.inquiries.load(SeqCst);
    tap.script(|frame, relay| relay.write_all(&frame[..BODY]).ok().and(None));
    accounts.send().expect(500, "50005");
    assert_eq!(tap.inquiries.load(SeqCst), delivered + 1, "nothing is sent twice");
}

#[test]
fn a_late_or_repeated_reply_never_reaches_the_next_subject() {
    let mut sandbox = Sandbox::start();
    let (tap, [first, second]) = (Tap::start(&sandbox), ["0", "1"].map(|n| accounts(&sandbox, n)));
    let expected = second.send().data()["account_list"].clone();
    route_through(&mut sandbox, &[&tap], "0s", "3s");

    // The tap delays the reply until the connection is reused or closed.
    tap.script(|late, relay| frame(relay).and_then(|_| relay.write_all(&late).ok()));
    first.send().expect(500, "50003");
    tap.overwrite(0, b"");
    assert_eq!(second.send().data()["account_list"], expected);

    tap.script(|frame, relay| relay.write_all(&frame.repeat(2)).ok());
    first.send().data();
    let reply = second.send();
    assert!(reply.code() == "50007" || reply.data()["account_list"] == expected);
}

#[test]
fn calls_avoid_an_address_for_as_long_as_it_fails_the_link_test() {
    let mut sandbox = Sandbox::start();
    let (good, bad, accounts) =
        (Tap::start(&sandbox), Tap::start(&sandbox), accounts(&sandbox, "0"));
    bad.overwrite(RESULT, b"E999");
    route_through(&mut sandbox, &[&good, &bad], "100ms", "30s");
    wait_until("the link test fails", || sandbox.log().contains("the result code E999"));
    let call_four_times = || (0..4).for_each(|_| _ = accounts.send().data());
    call_four_times();
    assert_eq!([&good, &bad].map(|tap| tap.inquiries.load(SeqCst)), [4, 0]);

    bad.overwrite(0, b"");
    wait_until("the link test passes", || sandbox.log().contains("health check passes again"));
    call_four_times();
    assert_eq!([&good, &bad].map(|tap| tap.inquiries.load(SeqCst)), [6, 2]);
}

/// A different kind of provider: no length prefix, three slots for rows, and paging by position.
#[test]
fn rows_in_slots_are_paged_by_position_on_a_line_that_closes_after_each_reply() {
    const MAPPING: &str = r#"
        adapter = "telegram"
        framing = { prefix = "none" }
        results = { OK = "00000" }
        [apis.IR01]
        request = [{ field = "$sequence", width = 4 }, { field = "$ci", width = 88 }]
        reply = [
          { echo = "$sequence", width = 4 }, { field = "rsp_code", width = 2 },
          { field = "irp_list", slots = 3, rows = [
            { field = "account_num", width = 2 }, { field = "prod_name", value = "IRP" },
          ] },
        ]
        [apis.IR04]
        request = [
          { field = "$sequence", width = 4 }, { field = "$ci", width = 88 },
          { field = "account_num", width = 2 }, { field = "$position", width = 2 },
          { field = "from_date", width = 6, format = "%y%m%d" }, { field = "to_date", width = 8 },
        ]
        reply = [
          { echo = "$sequence", width = 4 }, { field = "rsp_code", width = 2 },
          { field = "$total", width = 2 }, { field = "trans_cnt", width = 1 },
          { field = "trans_list", slots = 3, rows = [
            { field = "trans_dtime", value = "20260301" }, { field = "trans_type", value = "01" },
            { field = "trans_amt", width = 3, sign = "overpunch" },
          ] },
        ]"#;
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("tcp://{}", listener.local_addr().unwrap());
    // One list request, then three page requests. The relay fetches the first of the provider's two
    // pages twice.
    let host = thread::spawn(move || {
        let serve = |(length, body): (usize, &str)| {
            let (mut stream, mut request) = (listener.accept().unwrap().0, vec![0; length]);
            stream.read_exact(&mut request).unwrap();
            stream.write_all(&[&request[..4], b"OK", body.as_bytes()].concat()).unwrap();
            String::from_utf8(request.split_off(92)).unwrap()
        };
        let first = (110, "04301{02J03C");
        [(92, "77    "), first, first, (110, "04104}000000")].map(serve)
    });
    let mut sandbox = Sandbox::start();
    fs::write(sandbox.path("mappings/BANK000002.toml"), MAPPING).unwrap();
    sandbox.reconfigure(|config| {
        let bank = &mut config["providers"][BANK];
        (bank["data_endpoints"], bank["apis"]) = (json!([url]), json!(["IR01", "IR04"]));
    });
    let (token, today) = (sandbox.tokens(BANK, &[]).access, day(0));
    let mut body = json!({ "org_code": BANK, "account_num": "77", "from_date": today, "to_date": today, "limit": "2" });
    let mut amounts = Vec::new();
    for _ in 0..3 {
        let page = sandbox
            .recipient(0)
            .post("/v1/bank/irps/transactions", &body)
            .token(&token)
            .send()
            .data();
        amounts.extend(
            page["trans_list"].as_array().unwrap().iter().map(|row| row["trans_amt"].clone()),
        );
        body["next_page"] = page["next_page"].clone();
    }
    assert_eq!(
        (json!(amounts), &body["next_page"]),
        (json!(["10", "-21", "33", "-40"]), &Value::Null)
    );
    let asked = ["01", "01", "04"].map(|position| format!("77{position}{}{today}", &today[2..]));
    assert_eq!(host.join().unwrap()[1..], asked);
}
