//! Request bodies, providers' replies and unread replies stay within their listener's budget, with
//! the relay under a memory cap.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::saved::MEMORY_CAP;
use crate::harness::{Answer, BANK, Backend, Deposit, Http2, Message, Request, Sandbox};
use crate::harness::{rows, wait_until};

const REFUSED_STREAM: u32 = 7;

/// Restarts the relay under the cap. Nothing times out or is shed, unless `change` says so.
fn capped(sandbox: &mut Sandbox, change: impl FnOnce(&mut Value)) {
    sandbox.edit("relay.toml", |config| {
        config["workers"] = 1.into();
        config["edge"] = json!({
            "body_timeout": "1h", "header_timeout": "1h", "idle_timeout": "1h", "drain_timeout": "1s",
        });
        config["limits"]["max_lag"] = "0s".into();
        config["providers"][BANK]["timeout"] = "1h".into();
        change(config);
    });
    sandbox.restart_through(&MEMORY_CAP);
}

fn megabytes(sandbox: &Sandbox, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", sandbox.relay_pid())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024 / 1_000_000
}

fn used(sandbox: &Sandbox, listener: &str) -> u64 {
    sandbox.metric("memory_used_bytes", listener)
}

fn style_sheet(sandbox: &Sandbox) -> u16 {
    sandbox.recipient(0).at(sandbox.node("pages_url")).get("/style.css").send().status
}

/// Opens `count` streams whose bodies never come. The last must be refused.
#[track_caller]
fn fill_share(http2: &mut Http2, request: &Request, count: usize) {
    let last = (0..count).map(|_| http2.stall_in_body(request)).max().unwrap();
    assert_eq!(http2.reset_code(last), Some(REFUSED_STREAM));
}

/// More than the 64 KiB that an HTTP/2 stream may carry until its reader asks for more.
fn many_rows(_: &Message) -> Answer {
    let row = json!({
        "trans_dtime": "20211201", "trans_type": "03", "trans_class": "입금",
        "trans_amt": "1000", "balance_amt": "1000", "trans_memo": "x".repeat(80),
    });
    Answer::data(json!({ "trans_cnt": "500", "trans_list": vec![row; 500] }))
}

#[test]
fn twelve_connections_full_of_unfinished_bodies_stay_within_the_default_of_the_pages() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    capped(&mut sandbox, |_| {});
    let browser = sandbox.recipient(0).at(sandbox.node("pages_url"));
    let form = browser.post_form("/consent", &[("a", &"x".repeat(65_534))]);
    let before = megabytes(&sandbox, "VmRSS");

    let mut flood = [(); 12].map(|()| Http2::connect(&browser));
    for http2 in &mut flood {
        // The relay may close a connection that goes on sending to refused streams.
        (0..256).try_for_each(|_| http2.stall_before_last_byte(&form)).ok();
    }
    let peak = megabytes(&sandbox, "VmHWM");
    println!("resident memory: {before} MB before, {peak} MB at the peak");
    let budget = sandbox.metric("memory_budget_bytes", "pages");
    assert!(peak - before < 64, "from {before} to {peak} MB");
    assert!((1..=64_000_000).contains(&budget));
    assert!((budget / 3..=budget * 4 / 5).contains(&used(&sandbox, "pages")));
    assert!(sandbox.metric("memory_refusals_total", "pages") > 0);

    deposit.call_with(&json!({ "padding": "x".repeat(65_000) })).send().data();
    assert_eq!(sandbox.metric("memory_refusals_total", "partner"), 0);
    let elsewhere = Command::new("curl")
        .args([
            "-q",
            "--silent",
            "--fail",
            "--noproxy",
            "*",
            "--interface",
            "127.0.0.2",
            "--cacert",
        ])
        .arg(sandbox.manifest["tls_ca"]["cert"].as_str().unwrap())
        .arg(format!("{}/style.css", sandbox.node("pages_url")))
        .output();
    assert!(elsewhere.unwrap().status.success(), "another subject is still served");

    drop(flood);
    wait_until("all memory is returned", || used(&sandbox, "pages") == 0);
    assert_eq!(form.send().status, 400, "the largest body is read again");
}

#[test]
fn the_tables_that_a_burst_of_streams_leaves_behind_are_charged() {
    const BUDGET: u64 = 16 << 20;
    let mut sandbox = Sandbox::start();
    capped(&mut sandbox, |config| config["pages"]["max_memory_bytes"] = BUDGET.into());
    let browser = sandbox.recipient(0).at(sandbox.node("pages_url"));
    let (request, before) = (browser.get("/"), megabytes(&sandbox, "VmRSS"));
    let mut all = [(); 120].map(|()| Http2::connect(&browser));
    let outlived = all.iter_mut().map(|http2| {
        for _ in 0..256 {
            let stream = http2.start(&request);
            http2.cancel(stream);
        }
        let last = http2.start(&request);
        http2.answers(last)
    });
    // All of these connections would fit if only their first charge counted.
    assert!((10..100).contains(&outlived.filter(|is_open| *is_open).count()));
    let peak = megabytes(&sandbox, "VmHWM");
    assert!(peak - before < 24, "from {before} to {peak} MB");
}

#[test]
fn a_slow_reader_gets_half_of_the_budget_and_only_until_its_time_is_up() {
    const BUDGET: u64 = 4 << 20;
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(many_rows));
    let others = sandbox.tokens(BANK, &["--recipient", "1"]);
    sandbox.divert(BANK, &backend);
    capped(&mut sandbox, |config| config["partner"]["max_memory_bytes"] = BUDGET.into());
    let large = || deposit.call_with(&json!({ "limit": "500" }));

    let mut slow = Http2::connect(&deposit.recipient);
    let refused = std::iter::repeat_with(large).take(64).find(|call| {
        let stream = slow.start(call);
        slow.first_data(stream).contains("50001")
    });
    let record = sandbox.record(&refused.unwrap().tran_id());
    assert_eq!([&record["rsp_code"], &record["reason"]], ["50001", "no_memory"]);
    assert!((BUDGET / 3..=BUDGET / 2).contains(&used(&sandbox, "partner")));
    let reply = large().send();
    assert_eq!((&*reply.outcome(), reply.retry_after()), ("503 50001", 1));

    let other = Deposit {
        recipient: sandbox.recipient(1),
        tokens: others,
        accounts: deposit.accounts.clone(),
    };
    other.call_with(&json!({ "limit": "500" })).send().data();
    assert_eq!(style_sheet(&sandbox), 200);
    // The slow reader itself can still make small calls, such as a withdrawal.
    deposit.recipient.bank_apis().send().data();
    drop(slow);
    wait_until("all memory is returned", || used(&sandbox, "partner") == 0);
    large().send().data();

    // An open call on the same connection does not extend an unread reply's time.
    capped(&mut sandbox, |config| config["edge"]["idle_timeout"] = "1s".into());
    let mut slow = Http2::connect(&deposit.recipient);
    slow.stall_in_body(&deposit.call());
    slow.start(&large());
    slow.flush();
    slow.connection.rest();
    assert_eq!(sandbox.metric("unidentified_total", "reply_unread"), 1);

    // Over HTTP/1.1, these replies are more than the sockets' buffers take.
    let mut slow = deposit.recipient.connect().unwrap();
    slow.write(&(0..120).flat_map(|_| large().bytes()).collect::<Vec<_>>()).unwrap();
    wait_until("it is closed", || sandbox.metric("unidentified_total", "reply_unread") == 2);
    wait_until("all memory is returned", || used(&sandbox, "partner") == 0);
}

#[test]
fn replies_under_way_are_bounded_and_their_refusal_opens_no_breaker() {
    const BUDGET: u64 = 32 << 20;
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    capped(&mut sandbox, |config| config["partner"]["max_memory_bytes"] = BUDGET.into());

    // Each reply stops after its first 3 MiB.
    for (framing, admitted) in [
        ("content-length: 4194304\r\n\r\n", 3),
        ("transfer-encoding: chunked\r\n\r\n400000\r\n", 1),
        ("connection: close\r\n\r\n", 2),
    ] {
        let start = format!("HTTP/1.1 200 X\r\n{framing}{}", " ".repeat(3 << 20));
        backend.script(move |_| Answer::Bytes(start.clone().into_bytes()));
        let mut waiting = Vec::new();
        for count in 1..=admitted {
            waiting.push(deposit.call().begin());
            let least = count * if framing.starts_with("content") { 4 << 20 } else { 6 << 20 };
            wait_until("the reply is charged", || used(&sandbox, "partner") >= least);
        }
        for _ in 0..6 {
            deposit.call().send().expect(503, "50001");
        }
        assert!(used(&sandbox, "partner") <= BUDGET / 2);
        backend.script(rows);
        deposit.call().send().data();
        drop(waiting);
        wait_until("all memory is returned", || used(&sandbox, "partner") == 0);
    }
}

#[test]
fn a_caller_past_its_share_gets_a_recorded_refusal_then_a_reset_and_then_no_connection() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    capped(&mut sandbox, |config| config["partner"]["max_memory_bytes"] = (1 << 20).into());
    let mut kept = deposit.recipient.bank_apis().begin();
    kept.reply().data();
    let mut http2 = Http2::connect(&deposit.recipient);
    fill_share(&mut http2, &deposit.call(), 40);

    let call = deposit.call();
    kept.send(&call).unwrap().expect(503, "50001");
    assert_eq!(sandbox.record(&call.tran_id())["reason"], "no_memory");
    assert!(deposit.call().try_send().is_err());
    assert_eq!(sandbox.metric("unidentified_total", "no_memory"), 1);
    sandbox.wait_for_log("max_memory_bytes=1048576");
    sandbox.recipient(1).bank_apis().send().data();

    drop(http2);
    wait_until("the share is free again", || kept.send(&deposit.call()).unwrap().status == 200);
    let advice = String::from_utf8(sandbox.command(&["doctor"]).output().unwrap().stdout).unwrap();
    assert!(advice.contains("warn  partner.max_memory_bytes"), "{advice}");
}

#[test]
fn while_memory_is_scarce_idle_connections_make_room() {
    let mut sandbox = Sandbox::start();
    capped(&mut sandbox, |config| {
        config["partner"]["max_memory_bytes"] = (1 << 20).into();
        config["edge"]["header_timeout"] = "1s".into();
    });
    let (mut open, mut busy) = (sandbox.recipient(0).bank_apis().begin(), Vec::new());
    open.reply().data();
    for (recipient, streams) in [(sandbox.recipient(0), 40), (sandbox.recipient(1), 4)] {
        let mut http2 = Http2::connect(&recipient);
        fill_share(&mut http2, &recipient.post("/", &json!({})), streams);
        busy.push(http2);
    }
    assert_eq!(open.rest(), "", "`idle_timeout` is an hour");
}

#[test]
fn the_largest_reply_of_unknown_length_passes_with_the_defaults() {
    let mut sandbox = Sandbox::start();
    let json = json!({ "rsp_code": "00000", "rsp_msg": "성공", "trans_list": [] }).to_string();
    let body = " ".repeat((4 << 20) - json.len()) + &json;
    let wire = format!(
        "HTTP/1.1 200 X\r\ntransfer-encoding: chunked\r\n\r\n400000\r\n{body}\r\n0\r\n\r\n"
    );
    let deposit = Deposit::new(&sandbox, &[]);
    let backend = Backend::start(move |_| Answer::Bytes(wire.clone().into_bytes()));
    sandbox.divert(BANK, &backend);
    capped(&mut sandbox, |_| {});
    deposit.call().send().data();
}
