//! What RFC 9110, RFC 9113 and RFC 6750 require of a server.

use std::process::Command;

use serde_json::json;

use crate::harness::sector::{BY_CI, Calls, RELAY};
use crate::harness::{Answer, BANK, Backend, Client, Deposit, Http2, Sandbox, run, snapshot, text};

const PLAIN: &str = r#"Bearer realm="mydata""#;
const PROTOCOL_ERROR: u32 = 1;

/// A client and a path that it may GET, for each listener.
fn listeners(sandbox: &Sandbox) -> [(Client, String); 3] {
    let recipient = sandbox.recipient(0);
    let apis = format!("/bank/apis?org_code={BANK}&client_id={}", recipient.field("client_id"));
    let browser = recipient.clone().at(sandbox.node("pages_url"));
    [(recipient, apis), (browser, "/style.css".into()), (sandbox.operator(), "/healthz".into())]
}

/// The reply's heads, 1xx included, and its body, as curl prints them.
fn curl(sandbox: &Sandbox, client: &Client, target: &str, options: &[&str]) -> String {
    run(Command::new("curl")
        .args(["-q", "--silent", "--show-error", "--include", "--noproxy", "*", "--max-time", "60"])
        .args(["--cacert", text(&sandbox.manifest["tls_ca"]["cert"])])
        .args(["--cert", client.field("cert"), "--key", client.field("key")])
        .args(["--header", &format!("x-api-tran-id: {}", client.new_tran_id())])
        .args(options)
        .arg(format!("https://{}{target}", client.address)))
}

fn header<'a>(printed: &'a str, name: &str) -> Option<&'a str> {
    printed.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

fn with_error(error: &str) -> String {
    format!(r#"{PLAIN}, error="{error}""#)
}

#[test]
fn every_401_has_a_challenge_that_says_whether_the_token_is_at_fault() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    let backend = Backend::start(|_| Answer::json(&json!({ "rsp_code": "40101" })));
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|_| {});
    let (token, other) = (&deposit.tokens.access, sandbox.recipient(1));
    let authorized = |value: &str| deposit.call().header("authorization", value);
    let terms = deposit.recipient.get(&format!("/v1/bank/consents?org_code={BANK}")).token(token);
    terms.header("authorization", &format!("bEARER  {token}")).send().data();

    for (request, outcome, challenge) in [
        (deposit.call().without("authorization"), "401 40101", PLAIN.to_owned()),
        (authorized("Basic YTpi"), "401 40101", PLAIN.to_owned()),
        (authorized("Bearer a.b.c"), "401 40101", with_error("invalid_token")),
        (deposit.call().token(&deposit.tokens.refresh), "401 40101", with_error("invalid_token")),
        (deposit.call().also("authorization", "x"), "400 40002", with_error("invalid_request")),
        (
            deposit.call_with(&json!({ "account_num": "1" })),
            "401 40105",
            with_error("insufficient_scope"),
        ),
        (deposit.call().scheduled(), "403 40301", with_error("insufficient_scope")),
        (deposit.call().header("x-api-tran-id", &other.new_tran_id()), "401 40103", PLAIN.into()),
        // The provider's own 401.
        (deposit.call(), "401 40101", PLAIN.to_owned()),
    ] {
        let reply = request.send();
        let found = (&*reply.outcome(), reply.header("www-authenticate"));
        assert_eq!(found, (outcome, Some(&*challenge)), "{}", reply.body);
    }

    let sandbox = Sandbox::all_sector();
    let (tokens, calls) = (sandbox.tokens(BY_CI, &[]), sandbox.calls(0, BY_CI));
    calls.revoke(&tokens.access, tokens.csi()).send().success();
    let reply = calls.contracts(&tokens.access).send();
    reply.expect(401, "40107");
    assert_eq!(reply.header("www-authenticate"), Some(&*with_error("invalid_token")));
}

#[test]
fn every_route_names_its_methods_in_a_405() {
    for regime in ["finance", "all-sector"] {
        let sandbox = Sandbox::start_with(|up| up.args(["--regime", regime]));
        let provider = sandbox.provider(text(&sandbox.manifest["providers"][0]["org_code"]));
        let [recipient, browser, operator] = listeners(&sandbox).map(|(client, _)| client);
        let mut callers = [
            ("partner", recipient),
            ("partner", sandbox.portal()),
            ("partner", provider),
            ("pages", browser),
            ("admin", operator),
        ]
        .map(|(listener, client)| {
            (listener, client.connect().unwrap(), Calls { client, to: RELAY })
        });

        let routes = snapshot::read(&format!("{regime}-routes"));
        for route in &routes {
            let [listener, _, path] = route.split(' ').collect::<Vec<_>>()[..] else { panic!() };
            let is_listed = |method: &&str| routes.contains(&format!("{listener} {method} {path}"));
            let mut methods: Vec<_> = ["GET", "POST"].into_iter().filter(is_listed).collect();
            if listener == "admin" || path == "/style.css" {
                methods.push("HEAD");
            }
            let path = path.replace("{session}", &"0".repeat(32)).replace(['{', '}'], "");
            let mut allowed = Vec::new();
            for (_, connection, calls) in callers.iter_mut().filter(|it| it.0 == listener) {
                let request = calls.client.request("DELETE", &path);
                let request = if regime == "finance" { request } else { calls.addressed(request) };
                let reply = connection.send(&request).unwrap();
                assert_eq!(reply.status == 401, reply.header("www-authenticate").is_some());
                if reply.status == 405 {
                    allowed.push(reply.header("allow").map(str::to_owned));
                }
            }
            allowed.dedup();
            assert_eq!(allowed, [Some(methods.join(", "))], "{regime}: {route}");
        }
    }
}

#[test]
fn both_versions_send_a_date_answer_head_without_a_body_and_say_continue() {
    let mut sandbox = Sandbox::start();
    for (client, path) in listeners(&sandbox) {
        for (option, version) in [("--http1.1", "HTTP/1.1"), ("--http2", "HTTP/2")] {
            let ask =
                |options: &[&str]| curl(&sandbox, &client, &path, &[&[option], options].concat());
            let (get, head) = (ask(&[]), ask(&["--head"]));
            assert!(get.starts_with(&format!("{version} 200")), "{get}");
            let date = jiff::fmt::rfc2822::parse(header(&get, "date").unwrap()).unwrap();
            assert_eq!(
                header(&get, "date").unwrap(),
                date.strftime("%a, %d %b %Y %T GMT").to_string()
            );
            if path.starts_with("/bank") {
                assert!(head.starts_with(&format!("{version} 405")), "{head}");
                assert_eq!(header(&head, "content-length"), None);
            } else {
                assert!(head.starts_with(&format!("{version} 200")), "{head}");
                assert_eq!(header(&head, "content-length"), header(&get, "content-length"));
            }

            let expect =
                ["--header", "Expect: 100-Continue", "--expect100-timeout", "60", "--data"];
            let small = ask(&[&expect[..], &["a=1"]].concat());
            assert!(small.starts_with(&format!("{version} 100")), "{small}");
            assert!(small.contains(&format!("{version} 405")), "{small}");
            let large = ask(&[&expect[..], &[&"a".repeat(70_000)]].concat());
            assert!(large.contains(&format!("{version} 405")), "{large}");
            assert_eq!(large.starts_with(&format!("{version} 100")), version == "HTTP/2");
        }
        let head = client.request("HEAD", &path);
        let mut http2 = Http2::connect(&client);
        let stream = http2.start(&head);
        assert_eq!(http2.first_data(stream), "");
        assert!(head.header("connection", "close").begin().rest().ends_with("\r\n\r\n"));
    }

    sandbox.reconfigure(|config| config["edge"]["http2"] = false.into());
    for (client, path) in listeners(&sandbox) {
        assert!(curl(&sandbox, &client, &path, &["--http2"]).starts_with("HTTP/1.1 200"));
    }
}

#[test]
fn a_request_names_exactly_one_valid_host() {
    let sandbox = Sandbox::start();
    for (client, path) in listeners(&sandbox) {
        let (get, host) = (|| client.get(&path), |host| client.get(&path).header("host", host));
        for (request, status) in [
            (host("relay_1.example"), 200),
            (host("[::1]:8443"), 200),
            (client.get(&format!("https://relay.example{path}")), 200),
            (get().without("host").edited("HTTP/1.1", "HTTP/1.0"), 200),
            (get().without("host"), 400),
            (get().also("host", &client.address), 400),
            (host(""), 400),
            (host("a b"), 400),
            (host("a/b"), 400),
            (host("a:b"), 400),
            (host("user@a"), 400),
        ] {
            let reply = request.send();
            assert_eq!(reply.status, status, "{}", String::from_utf8_lossy(&request.bytes()));
            assert!(reply.header("date").is_some());
        }

        let (mut http2, id) = (Http2::connect(&client), client.new_tran_id());
        let (target, authority) = ((":path", &*path), (":authority", "a"));
        for (fields, reset) in [
            (&[target, authority][..], None),
            (&[target, ("host", "a")], None),
            (&[target, authority, ("host", "A:443")], None),
            (&[target], Some(PROTOCOL_ERROR)),
            (&[("host", "a")], Some(PROTOCOL_ERROR)),
            (&[target, authority, ("host", "b")], Some(PROTOCOL_ERROR)),
            (&[target, (":authority", "user@a")], Some(PROTOCOL_ERROR)),
            (&[target, authority, ("x", "padded ")], Some(PROTOCOL_ERROR)),
            (&[target, authority, ("connection", "close")], Some(PROTOCOL_ERROR)),
            (&[target, authority, ("te", "gzip")], Some(PROTOCOL_ERROR)),
            (&[target, authority, ("content-length", "1")], Some(PROTOCOL_ERROR)),
        ] {
            let start = [(":method", "GET"), (":scheme", "https")];
            let stream = http2.start_fields(&[&start, fields, &[("x-api-tran-id", &id)]].concat());
            assert_eq!(http2.reset_code(stream), reset, "{fields:?}");
        }
    }
}

#[test]
fn a_coded_body_is_refused_and_never_read_as_plain() {
    let sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    deposit.call().header("content-encoding", "Identity").send().data();
    let coded = deposit.call().header("content-encoding", "gzip");
    let reply = coded.send();
    assert!(text(&reply.expect(400, "40002")["rsp_msg"]).contains("content-encoding"));
    assert_eq!(reply.header("accept-encoding"), Some("identity"));
    assert_eq!(sandbox.record(&coded.tran_id())["reason"], "bad_header");

    let chunked = deposit.call().body("application/json", "2\r\n{}\r\n0\r\n\r\n");
    let chunked = chunked.without("content-length").header("transfer-encoding", "gzip, chunked");
    chunked.send().expect(400, "40002");
}
