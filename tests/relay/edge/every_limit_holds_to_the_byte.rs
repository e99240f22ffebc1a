//! Each size and depth at its limit and just past it, with the relay under a memory cap.

use std::io::Write;

use serde_json::{Value, json};

use crate::harness::portal::entry;
use crate::harness::saved::{
    JSON, MEMORY_CAP, XML, assert_refused, korean, outcome, with_file, xml_reply,
};
use crate::harness::sector::BY_ID_TOKEN;
use crate::harness::signing::Draft;
use crate::harness::{Answer, BANK, Backend, Deposit, Http2, Request, Sandbox, rows};

/// Asserts that `attempt` returns `Ok` at `limit`, and an error with `cause` just above `limit`.
#[track_caller]
fn holds(limit: usize, cause: &str, attempt: impl Fn(usize) -> Result<String, String>) {
    attempt(limit).unwrap_or_else(|error| panic!("at {limit}: {error:.500}"));
    assert_refused(attempt(limit + 1), cause);
}

fn answered(request: &Request) -> Result<String, String> {
    let reply = request.try_send().map_err(|error| format!("closed: {error}"))?;
    if reply.status == 200 {
        Ok(String::new())
    } else {
        Err(format!("{} {}", reply.status, reply.body))
    }
}

fn capped(sandbox: &mut Sandbox, change: impl FnOnce(&mut Value)) {
    sandbox.edit("relay.toml", |config| {
        config["workers"] = 1.into();
        change(config);
    });
    sandbox.restart_through(&MEMORY_CAP);
}

fn padded(json: &Value, bytes: usize) -> String {
    let text = json.to_string();
    " ".repeat(bytes - text.len()) + &text
}

#[test]
fn what_a_recipient_sends() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    capped(&mut sandbox, |config| config["edge"] = json!({ "body_timeout": "1h" }));
    let wire = String::from_utf8(deposit.call().bytes()).unwrap();
    let (head, body) = wire.split_at(wire.find('{').unwrap());
    let (headers, body) = (head.lines().count() - 2, body.parse().unwrap());

    holds(65_536, "too large", |bytes| {
        answered(&deposit.call().body("application/json", &padded(&body, bytes)))
    });
    holds(16_384, "431", |bytes| {
        answered(&deposit.call().header("x", &"x".repeat(bytes - head.len() - "x: \r\n".len())))
    });
    holds(100, "431", |count| {
        answered(&(headers..count).fold(deposit.call(), |it, _| it.also("x", "1")))
    });
    holds(64, "64 fields", |count| {
        answered(&deposit.call_with(&(5..count).map(|it| (format!("f{it}"), 1)).collect()))
    });
    holds(500, "from 1 to 500", |limit| answered(&deposit.call_with(&json!({ "limit": limit }))));
    holds(256, "reset", |streams| {
        let mut http2 = Http2::connect(&deposit.recipient);
        for _ in 1..streams {
            http2.stall_in_body(&deposit.call());
        }
        let last = http2.start(&deposit.call());
        if http2.is_refused(last) { Err("reset".into()) } else { Ok(String::new()) }
    });

    // Line breaks lengthen base64 without changing it.
    let signed = |name: &'static str, bytes: usize| {
        let mut form = Draft::new(&sandbox).sign(&sandbox);
        let value = format!("{:\n<bytes$}", form.0[name]);
        if name.ends_with("nonce") {
            form.set(name, value);
        } else {
            form.set_measured(name, value);
        }
        answered(&form.request(&sandbox))
    };
    for (name, limit) in [
        ("password", 10_000),
        ("signed_person_info_req", 10_000),
        ("consent_nonce", 30),
        ("ucpid_nonce", 100),
    ] {
        holds(limit, &format!("{name} is longer"), |bytes| signed(name, bytes));
    }

    capped(&mut sandbox, |config| config["dmz"] = json!({ "partner_balancers": ["127.0.0.1"] }));
    holds(4096, "closed", |bytes| {
        let mut header = b"\r\n\r\n\0\r\nQUIT\n\x21\x11".to_vec();
        header.extend([&bytes.to_be_bytes()[6..], &[127, 0, 0, 1], &vec![0; bytes - 4]].concat());
        let mut connection = sandbox.recipient(0).connect().unwrap();
        connection.0.get_mut().sock.write_all(&header).ok();
        let reply = connection.send(&deposit.recipient.bank_apis()).map_err(|_| "closed")?;
        Ok(reply.data().to_string())
    });
}

#[test]
fn the_fields_of_a_signed_consent_in_both_regimes() {
    let finance = [("consent", 7000), ("cert_tx_id", 40)];
    let all_sector = [
        ("password", 20_000),
        ("consent", 10_000),
        ("cert_tx_id", 40),
        ("tx_id", 74),
        ("id_token", 3000),
    ];
    for (mut sandbox, limits) in
        [(Sandbox::start(), &finance[..]), (Sandbox::all_sector(), &all_sector)]
    {
        capped(&mut sandbox, |_| {});
        let mut form = Draft::new(&sandbox).fields;
        for name in ["auth_type", "consent_type", "cert_tx_id", "id_token"] {
            form.set(name, "1");
        }
        for name in ["password", "consent"] {
            form.set_measured(name, "1".into());
        }
        for &(name, limit) in limits {
            // The field has no valid signature, so a field within the limit is refused for another
            // reason.
            holds(limit, name, |bytes| {
                let mut form = form.clone();
                form.set(name, "1".repeat(bytes));
                let request = if limits == finance {
                    form.request(&sandbox)
                } else {
                    sandbox.calls(0, BY_ID_TOKEN).signed(&form)
                };
                let said = answered(&request).unwrap_err();
                if said.contains(&format!(" {limit} bytes")) { Err(said) } else { Ok(said) }
            });
        }
    }
}

#[test]
fn what_a_provider_answers() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    capped(&mut sandbox, |config| {
        let provider = &mut config["providers"][BANK];
        (provider["endpoints"], provider["health_interval"]) =
            (json!([backend.url()]), "0s".into());
        (provider["data_endpoints"], provider["timeout"]) = (json!([backend.url()]), "1m".into());
    });
    let answering = |headers: String, body: String| {
        backend.script(move |_| Answer::http(200, &headers, &body));
    };
    let empty = json!({ "rsp_code": "00000", "rsp_msg": "성공", "trans_list": [] });
    let call = |headers, bytes| {
        answering(headers, padded(&empty, bytes));
        answered(&deposit.call())
    };
    holds(4 << 20, "50007", |bytes| call(String::new(), bytes));
    holds(100, "50005", |count| call("x: 1\r\n".repeat(count - 1), 99));
    let others = "HTTP/1.1 200 X\r\nx: \r\ncontent-length: 99\r\n\r\n".len();
    holds(32 << 10, "50005", |bytes| call(format!("x: {}\r\n", "x".repeat(bytes - others)), 99));
    holds(64 << 10, "server_error", |bytes| {
        let reply = padded(&json!({ "is_member": true }), bytes - 3);
        answering(String::new(), format!("\u{feff}{reply}"));
        answered(&Draft::new(&sandbox).sign(&sandbox).request(&sandbox))
    });
}

#[test]
fn a_consent_takes_two_thousand_assets() {
    let backend = Backend::start(|request| {
        let (_, page) = request.target().split_once("next_page=").unwrap_or(("", "0"));
        let first: usize = page.split('&').next().unwrap().parse().unwrap();
        let account = |number| json!({ "account_num": number, "prod_name": "통장", "account_type": 1001, "account_status": "01" });
        let accounts: Value = (first..2001.min(first + 500)).map(account).collect();
        let next = Some(first + 500).filter(|next| *next < 2001);
        let is_accounts = request.target().starts_with("/v1/bank/accounts?");
        let list = json!({ "reg_date": "20200101", "next_page": next, "account_list": accounts });
        if is_accounts { Answer::data(list) } else { Answer::json(&json!({ "rsp_code": "40402" })) }
    });
    let mut sandbox = Sandbox::start();
    sandbox.divert(BANK, &backend);
    capped(&mut sandbox, |_| {});
    let deposit = Deposit::new(&sandbox, &[]);
    let is_consented = |first: usize| {
        let page = deposit.list().edited("limit=", &format!("next_page={first}&limit="));
        page.send().data()["account_list"][0]["is_consent"].take()
    };
    assert_eq!([1999, 2000].map(is_consented), ["true", "false"]);
}

#[test]
fn what_the_portal_answers_and_an_operator_asks() {
    let (mut sandbox, portal) = (Sandbox::start(), Backend::start(rows));
    capped(&mut sandbox, |_| {});
    holds(1000, "org_name is longer", |bytes| {
        let said =
            sandbox.sync(|it| entry(&mut it["orgs"], BANK)["org_name"] = "x".repeat(bytes).into());
        if said.contains("rejected") { Err(said) } else { Ok(said) }
    });
    holds(300, "up to 300 bytes", |bytes| {
        let block = ["registry", "block", "--institution", BANK, "--reason", &"x".repeat(bytes)];
        outcome(&mut sandbox.command(&block))
    });
    let find = |limit| sandbox.command(&["history", "find", "--limit", limit]).output().unwrap();
    assert_eq!(["10000", "10001"].map(|limit| find(limit).status.code()), [Some(0), Some(2)]);

    capped(&mut sandbox, |config| config["portal"]["url"] = portal.url().into());
    holds(16 << 20, "larger than", |bytes| {
        let refusal = padded(&json!({ "error": "read_to_its_end" }), bytes);
        portal.script(move |_| Answer::http(400, "", &refusal));
        let said = sandbox.refused(&["registry", "sync"]);
        if said.contains("read_to_its_end") { Ok(said) } else { Err(said) }
    });
}

#[test]
fn a_document_that_a_mapping_reads() {
    // Without `more`, the JSON has 4 values and a depth of 1. The XML has 11 values and a depth of
    // 2.
    let json = |more: String| {
        with_file(JSON, format!(r#"{{"result":{{"code":"SUCCESS"}},"lines":[],{more}}}"#))
    };
    let xml = |more: String| with_file(XML, korean(&xml_reply(&more)));
    let nested = |open: &str, close: &str, depth| open.repeat(depth) + "1" + &close.repeat(depth);
    holds(32, "too deeply", |depth| json(format!("\"x\":{}", nested("{\"x\":", "}", depth - 1))));
    holds(32, "too deeply", |depth| xml(nested("<x>", "</x>", depth - 2)));
    // Copying the name for each of its values would need 200 GB.
    let name = "x".repeat(1 << 20);
    holds(200_000, "too many", |count| json(format!("\"{name}\":[{}1]", "1,".repeat(count - 5))));
    holds(200_000, "too many", |count| xml("<x/>".repeat(count - 11)));
    holds(256, "too many attributes", |count| {
        xml(format!(
            "<x {}/>",
            (0..count).map(|it| format!("a{it}=''")).collect::<Vec<_>>().join(" ")
        ))
    });
    holds(400, "next_page is too long", |bytes| {
        xml(format!("<NextPage>{}</NextPage>", "k".repeat(bytes)))
    });
}

#[test]
fn a_file_and_its_asn1() {
    // The error "not a CMS ContentInfo" shows that the input passed the ASN.1 limits.
    let inspect = |ber: Vec<u8>| {
        let said = with_file("signature inspect", ber).unwrap_err();
        if said.contains("not a CMS ContentInfo") { Ok(said) } else { Err(said) }
    };
    let streamed = |depth, inside: Vec<u8>| {
        [b"\x30\x80".repeat(depth), inside, b"\0\0".repeat(depth)].concat()
    };
    holds(32, "too deeply", |depth| inspect(streamed(depth, vec![5, 0])));
    holds(256, "too many members", |count| inspect(streamed(1, [5, 0].repeat(count))));
    holds(64 << 20, "larger than", |bytes| {
        inspect([&[4, 0x84], &(bytes - 6).to_be_bytes()[4..], &vec![0; bytes - 6]].concat())
    });
}
