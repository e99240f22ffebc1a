//! A host that speaks EBCDIC with packed decimals, wants a sign-on, polls, and refuses a repeated 전문번호.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::{fs, thread};

use parking_lot::Mutex;
use rustix::process::Signal;
use serde_json::json;

use crate::harness::{BANK, Clock, Cluster, Database, Deposit, Sandbox};

const MAPPING: &str = r#"
adapter = "telegram"
encoding = "ibm-933"
framing = { prefix = "ebcdic", width = 3, offset = 4, counts_itself = true, stx = true, etx = true }
results = { "00" = "00000" }
poll = [{ value = "0800", answer = "0810", width = 4 }, { width = 2 }]
[sign_on]
request = [{ value = "0100", width = 4 }, { field = "$sequence", width = 3 }]
reply = [{ value = "0110", width = 4 }, { echo = "$sequence", width = 3 }, { field = "rsp_code", width = 2 }]
[sign_off]
request = [{ value = "0900", width = 4 }, { field = "$sequence", width = 3 }]
reply = [{ value = "0910", width = 4 }, { echo = "$sequence", width = 3 }, { field = "rsp_code", width = 2 }]
[apis.BA04]
request = [
  { value = "0200", width = 4 }, { field = "$sequence", width = 3 }, { field = "$ci", width = 88 },
  { field = "account_num", width = 20 },
  { field = "from_date", width = 5, packed = true }, { field = "to_date", width = 5, packed = true },
]
reply = [
  { value = "0210", width = 4 }, { echo = "$sequence", width = 3 }, { field = "rsp_code", width = 2 },
  { field = "$count", width = 1 }, { rows = [{ width = 3 }] },
  { field = "trans_cnt", width = 1, packed = true },
  { field = "trans_list", rows = [
    { field = "trans_dtime", width = 5, packed = true }, { field = "trans_type", value = "03" },
    { field = "trans_class", width = 8 }, { field = "trans_amt", width = 3, decimals = 1, packed = true },
    { sign_of = "balance_amt", width = 1 }, { field = "balance_amt", width = 2 },
  ] },
]"#;

/// Two notices that the standard lacks, and one row: 20260301, 입금, 1234.5, and a balance of -70.
const BODY: &[u8] = b"\xf2\xc1\xc1\xc1\xc2\xc2\xc2\x1c\x02\x02\x60\x30\x1f\x0e\xb7\xb3\x8b\x71\x0f\x40\x40\x12\x34\x5c\x60\xf7\xf0";

/// The kind and the number of each telegram that the host received.
type Seen = Arc<Mutex<Vec<(String, String)>>>;

fn digits(text: &str) -> Vec<u8> {
    text.bytes().map(|digit| digit | 0xf0).collect()
}

fn frame(kind: &str, rest: &[u8]) -> Vec<u8> {
    [&[2], &*digits(&format!("{kind}{:03}", 7 + rest.len())), rest, &[3]].concat()
}

fn receive(stream: &mut TcpStream) -> Option<(String, Vec<u8>)> {
    let mut head = [0; 8];
    stream.read_exact(&mut head).ok()?;
    let text: String = head[1..].iter().map(|byte| char::from(byte & 0x3f)).collect();
    let mut rest = vec![0; text[4..].parse::<usize>().unwrap() - 7 + 1];
    stream.read_exact(&mut rest).ok()?;
    assert_eq!((head[0], rest.pop()), (2, Some(3)));
    Some((text[..4].to_owned(), rest))
}

fn serve(mut stream: TcpStream, seen: &Seen) -> Option<()> {
    let mut is_signed_on = false;
    loop {
        let (kind, rest) = receive(&mut stream)?;
        let number = &rest[..3];
        seen.lock()
            .push((kind.clone(), number.iter().map(|byte| char::from(byte & 0x3f)).collect()));
        is_signed_on |= kind == "0100";
        let result = digits(if is_signed_on { "00" } else { "91" });
        let mut body = &[][..];
        if kind == "0200" {
            stream.write_all(&frame("0800", &digits("42"))).ok()?;
            assert_eq!(receive(&mut stream)?, ("0810".to_owned(), digits("42")));
            assert!(hex::encode(&rest[111..116]).starts_with("020") && rest[115] & 0xf == 0xf);
            body = BODY;
        }
        stream
            .write_all(&frame(&format!("{}10", &kind[..2]), &[number, &result, body].concat()))
            .ok()?;
    }
}

/// Serves at most 20 connections.
fn connect_host(sandbox: &Sandbox, config_files: &[&str]) -> Seen {
    let (listener, seen) = (TcpListener::bind("127.0.0.1:0").unwrap(), Seen::default());
    fs::write(sandbox.path("host.toml"), MAPPING).unwrap();
    for file in config_files {
        sandbox.edit(file, |config| {
            let bank = &mut config["providers"][BANK];
            (bank["adapter"], bank["apis"]) = ("telegram".into(), json!(["BA04"]));
            bank["mapping_file"] = json!(sandbox.path("host.toml"));
            bank["data_endpoints"] = json!([format!("tcp://{}", listener.local_addr().unwrap())]);
        });
    }
    let own = Arc::clone(&seen);
    thread::spawn(move || {
        for stream in listener.incoming().take(20).flatten() {
            let seen = Arc::clone(&own);
            thread::spawn(move || serve(stream, &seen));
        }
    });
    seen
}

#[test]
fn the_link_signs_on_answers_polls_and_never_repeats_a_number_in_a_day() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    let seen = connect_host(&sandbox, &["relay.toml"]);
    sandbox.edit("relay.toml", |config| config["workers"] = 1.into());
    let (clock, tomorrow) =
        (Clock::of(&sandbox), |days| format!("{}T120000", crate::harness::day(days)));
    clock.set(&tomorrow(1));
    let taken = || {
        std::mem::take(&mut *seen.lock())
            .into_iter()
            .map(|(kind, number)| kind + " " + &number)
            .collect::<Vec<_>>()
    };

    clock.restart(&mut sandbox, Signal::TERM);
    let expected = json!([{
        "trans_dtime": "20260301", "trans_type": "03", "trans_class": "입금", "trans_amt": "1234.5", "balance_amt": "-70",
    }]);
    for _ in 0..2 {
        assert_eq!(deposit.call().send().data()["trans_list"], expected);
    }
    clock.restart(&mut sandbox, Signal::TERM);
    assert_eq!(taken(), ["0100 002", "0200 001", "0200 003", "0900 004"]);

    // Each start takes a new block of 100 numbers, until three digits have no more.
    for block in 1..10 {
        deposit.call().send().data();
        assert_eq!(taken()[1], format!("0200 {block}01"));
        clock.restart(&mut sandbox, Signal::KILL);
    }
    deposit.call().send().expect(500, "50005");
    sandbox.wait_for_log("numbers for $sequence are used up");
    clock.set(&tomorrow(2));
    deposit.call().send().data();
    assert_eq!(taken(), ["0100 002", "0200 001"]);
}

#[test]
fn the_nodes_of_a_cluster_share_no_number() {
    let database = Database::start();
    let cluster = Cluster::start(&database.url(), 2);
    let (sandbox, deposit) = (&cluster.sandbox, Deposit::new(&cluster.sandbox, &[]));
    let files = [0, 1].map(|node| crate::harness::text(&sandbox.manifest["nodes"][node]["config"]));
    let seen = connect_host(sandbox, &files);
    for node in [0, 1] {
        cluster.operate(node, &["reload"]);
    }
    for node in [0, 1, 0, 1] {
        cluster.at(node, deposit.call()).send().data();
    }
    let seen = seen.lock();
    assert!(
        seen.len() >= 6 && seen.iter().map(|it| &it.1).collect::<BTreeSet<_>>().len() == seen.len()
    );
}
