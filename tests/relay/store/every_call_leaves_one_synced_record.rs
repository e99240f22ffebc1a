//! The history (guideline pp. 46, 94): complete, and durable before the reply.

use std::io::{BufRead, ErrorKind};
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Resource, Signal};
use serde_json::{Value, json};

use crate::harness::{BANK, Backend, Certified, Deposit, Process, Request, Sandbox, Shape};
use crate::harness::{Http2, StalledDisk, rows, signal, text, wait_until};

fn assert_recorded_once(sandbox: &Sandbox, calls: &[Request]) {
    let history = sandbox.history();
    for call in calls {
        let id = call.tran_id();
        assert_eq!(history.iter().filter(|record| record["tran_id"] == id).count(), 1, "{id}");
    }
}

#[test]
fn answers_refusals_and_hang_ups_are_recorded_and_strangers_only_counted() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &["--assets", "1"]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|_| {});
    let (recipient, before) = (&deposit.recipient, sandbox.history().len());
    let root = Certified::read(&sandbox.manifest["tls_ca"]);
    let stranger = Certified::new(&Shape::client("999"), Some(&root)).as_recipient(&sandbox);
    let mut connection = stranger.connect().unwrap();
    for _ in 0..200 {
        connection.send(&stranger.bank_apis()).unwrap().expect(401, "40103");
    }
    assert_eq!(sandbox.metric("unidentified_total", "unknown_serial"), 200);
    assert!(sandbox.log().lines().count() < 100);

    let refresh = [("grant_type", "refresh_token"), ("refresh_token", "x")];
    let calls = [
        (deposit.call(), json!(["BA04", "00000", null])),
        (
            deposit.call().edited(deposit.number(0), deposit.number(1)),
            json!(["BA04", "40105", "consent"]),
        ),
        (deposit.call().token("x"), json!(["BA04", "40101", "token"])),
        (recipient.get("/nothing"), json!([null, "40401", "request"])),
        (recipient.bank_apis(), json!(["CM01", "00000", null])),
        (recipient.authorize(BANK, sandbox.ci(0), &[]), json!(["AU01", "00000", null])),
        (recipient.redeem(BANK, "x"), json!(["AU02", "invalid_grant", "token"])),
        (
            recipient.oauth("/oauth/2.0/token", BANK, &refresh),
            json!(["AU03", "invalid_grant", "token"]),
        ),
        (
            recipient.oauth("/oauth/2.0/revoke", BANK, &[("token", "x")]),
            json!(["AU04", "99999", "token"]),
        ),
    ];
    for (call, _) in &calls {
        call.send();
    }
    let borrowed_name =
        sandbox.recipient(1).bank_apis().header("x-api-tran-id", &recipient.new_tran_id());
    borrowed_name.send().expect(401, "40103");
    deposit.call().without("x-api-tran-id").send().expect(400, "40002");
    backend.hold();
    let abandoned = [deposit.call(), deposit.call()];
    let at_provider = abandoned[0].begin();
    backend.wait_for(1);
    drop(at_provider);
    recipient.connect().unwrap().write(abandoned[1].bytes().split_last().unwrap().1).unwrap();
    wait_until("all are recorded", || sandbox.metric("calls_total", "") == 13);

    sandbox.stop_relay(Signal::KILL);
    let history = sandbox.history().split_off(before);
    assert_eq!(history.len(), 13);
    let keys = |record: &Value, keys: &[&str]| {
        keys.iter().map(|key| record[key].clone()).collect::<Value>()
    };
    for ((call, expected), record) in calls.iter().zip(&history) {
        assert_eq!(
            keys(record, &["tran_id", "caller"]),
            json!([call.tran_id(), recipient.field("org_code")])
        );
        assert_eq!(keys(record, &["api_code", "rsp_code", "stage"]), *expected);
    }
    assert_eq!(
        history[9]["caller"],
        sandbox.recipient(1).field("org_code"),
        "the certificate's holder"
    );
    for call in abandoned {
        assert_eq!(sandbox.record(&call.tran_id())["reason"], "abandoned");
    }
    let served = &history[0];
    let expected = json!([BANK, recipient.field("client_id"), "user-refresh", 200]);
    assert_eq!(keys(served, &["provider", "client_id", "api_type", "status"]), expected);
    assert!(served["consent_id"].is_string() && served["token_id"].is_string());
    assert!(["relay_micros", "provider_micros"].iter().all(|key| served[key].as_u64() > Some(0)));
    assert!(text(&served["time"]).ends_with("+09:00"));
}

#[test]
fn no_reply_leaves_before_its_sync_and_a_stalled_disk_fails_closed() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    sandbox.stop_relay(Signal::TERM);
    sandbox.start_relay(&mut sandbox.traced_at("fdatasync,fsync", &["-y"]));
    // Count only fsyncs of the write-ahead log, because a seal may be fsynced at any time.
    let syncs = || sandbox.trace().matches(".log>").count();
    deposit.call().send().data();

    let calls: Vec<_> = (0..20).map(|_| deposit.call()).collect();
    backend.hold();
    let mut waiting: Vec<_> = calls.iter().map(Request::begin).collect();
    backend.wait_for(calls.len());
    let (stall, before) = (StalledDisk::new(&sandbox), syncs());
    backend.release();
    wait_until("the provider has answered", || {
        sandbox.metric("provider_seconds_count", BANK) == 21
    });
    for connection in &mut waiting {
        connection.0.get_ref().sock.set_read_timeout(Some(Duration::from_millis(10))).unwrap();
        let early = connection.0.fill_buf().map(<[u8]>::len);
        assert_eq!(early.map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
        connection.0.get_ref().sock.set_read_timeout(Some(Duration::from_mins(1))).unwrap();
    }
    drop(stall);
    assert!(waiting.iter_mut().all(|connection| connection.reply().status == 200));
    assert!((1..=4).contains(&(syncs() - before)), "{} syncs for 20 calls", syncs() - before);

    let stall = StalledDisk::new(&sandbox);
    deposit.call().send().expect(503, "50001");
    backend.script(rows);
    assert!(deposit.call().send().retry_after() >= 1);
    assert!(backend.received().is_empty(), "a call that cannot be recorded is not begun");
    assert_eq!(["/readyz", "/healthz"].map(|path| sandbox.admin(path).unwrap().status), [503, 200]);
    assert_eq!(sandbox.metric("unrecorded_total", ""), 2);
    drop(stall);
    wait_until("the relay is ready", || sandbox.is_ready());
    deposit.call().send().data();
    assert_recorded_once(&sandbox, &calls);
}

#[test]
fn a_full_disk_and_a_crash_lose_nothing_that_was_answered() {
    let mut sandbox = Sandbox::start();
    let (deposit, withdrawn) =
        (Deposit::new(&sandbox, &[]), Deposit::new(&sandbox, &["--subject", "1"]));
    // With SIGXFSZ ignored, a write beyond the size limit fails as on a full disk.
    sandbox.restart_through(&["sh", "-c", r#"trap "" XFSZ; exec "$@""#, "sh"]);
    let revoke =
        deposit.recipient.oauth("/oauth/2.0/revoke", BANK, &[("token", &withdrawn.tokens.access)]);
    let mut answered = vec![deposit.call()];
    answered[0].send().data();

    sandbox.limit(Resource::Fsize, Some(0));
    let refused = deposit.call().send().expect(503, "50001");
    assert!(refused["trans_list"].is_null() && !sandbox.is_ready());
    let later = revoke.send();
    assert!(later.outcome() == "503 temporarily_unavailable" && later.retry_after() >= 1);
    let why = || sandbox.admin("/readyz").unwrap().body.clone();
    wait_until("reopening has failed too", || why().contains("cannot open"));
    sandbox.limit(Resource::Fsize, None);
    wait_until("the relay is ready", || sandbox.is_ready());

    revoke.send().data();
    answered.extend((0..20).map(|_| deposit.call()));
    assert!(Request::race(&answered[1..]).iter().all(|reply| reply.status == 200));
    sandbox.stop_relay(Signal::KILL);
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    assert_recorded_once(&sandbox, &answered);
    deposit.call().send().data();
    withdrawn.call().send().expect(401, "40101");
}

#[test]
fn a_log_that_nobody_reads_drops_lines_and_counts_them_but_the_history_is_whole() {
    const ROUNDS: usize = 50;
    const STREAMS: usize = 200;
    let mut sandbox = Sandbox::start();
    sandbox.stop_relay(Signal::TERM);
    let mut relay =
        Process::start(sandbox.command(&["serve"]).stdout(Stdio::null()).stderr(Stdio::piped()));
    wait_until("the relay is ready", || sandbox.is_ready());
    let recipient = sandbox.recipient(0);
    let mut http2 = Http2::connect(&recipient);
    for round in 1..=ROUNDS {
        let streams: Vec<_> =
            (0..STREAMS).map(|_| http2.start(&recipient.get("/nothing"))).collect();
        http2.replies(&streams);
        assert_eq!(sandbox.metric("calls_total", ""), (round * STREAMS) as u64);
    }
    assert!(sandbox.metric("log_lines_dropped_total", "") > 0);
    assert_eq!(sandbox.history().len(), ROUNDS * STREAMS);
    drop(http2);
    signal(relay.0.id(), Signal::TERM);
    wait_until("it stops with its log still blocked", || relay.exit_status().is_some());
    assert!(relay.exit_status().unwrap().success());
}
