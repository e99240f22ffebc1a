//! Providers that hang, disconnect or crash: which error each caller gets, and which calls are not
//! affected.

use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{Answer, BANK, Backend, Deposit, Message, Request, Sandbox, rows, wait_until};

/// An address at which nothing listens. The port stays reserved until the socket is dropped.
fn dead_address() -> (tokio::net::TcpSocket, String) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}", socket.local_addr().unwrap());
    (socket, url)
}

fn set_bank(sandbox: &mut Sandbox, settings: &Value) {
    sandbox.set_provider(BANK, settings);
}

fn any_reply(request: &Message) -> Answer {
    if request.line.starts_with("POST") {
        return rows(request);
    }
    Answer::data(json!({ "reg_date": "20200101", "account_list": [] }))
}

#[test]
fn one_slow_api_opens_only_its_own_breaker() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(any_reply));
    sandbox.divert(BANK, &backend);
    // The relay's own timeout, and then the timeout of the provider's front server.
    for (timeout, reply, code) in
        [("1s", "", "50003"), ("1m", "HTTP/1.1 504 X\r\ncontent-length: 0\r\n\r\n", "50005")]
    {
        let breaker = json!({ "failures": 1, "open_for": "1h" });
        set_bank(&mut sandbox, &json!({ "timeout": timeout, "breaker": breaker }));
        backend.script(move |request| {
            if request.body.is_empty() { any_reply(request) } else { Answer::Bytes(reply.into()) }
        });
        deposit.call().send().expect(500, code);
        deposit.list().send().data();
        deposit.call().send().expect(500, "50005");
        assert_eq!(backend.received().len(), 2);
        assert_eq!(sandbox.metric("provider_up", BANK), 1);
    }
    sandbox.wait_for_log("one API keeps timing out");
}

#[test]
fn one_hung_api_leaves_permits_for_the_other_apis() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    let backend = Backend::start(|request| {
        if request.body.is_empty() { any_reply(request) } else { Answer::Bytes(Vec::new()) }
    });
    sandbox.divert(BANK, &backend);
    set_bank(&mut sandbox, &json!({ "max_concurrent": 8, "max_queued": 2, "timeout": "5m" }));
    let _hung: Vec<_> = (0..12).map(|_| deposit.call().begin()).collect();
    wait_until("the queue overflows", || sandbox.metric("refusals_total", "provider_busy") == 3);
    backend.wait_for(7);
    deposit.list().send().data();
    assert_eq!(backend.received().len(), 8);
}

#[test]
fn calls_go_round_the_endpoints_that_are_up() {
    let mut sandbox = Sandbox::start();
    let (deposit, (_socket, dead)) = (Deposit::new(&sandbox, &[]), dead_address());
    let [first, second] = [(); 2].map(|()| Backend::start(any_reply));
    let endpoints = json!([dead, first.url(), second.url()]);
    set_bank(&mut sandbox, &json!({ "endpoints": endpoints, "health_interval": "0s" }));
    let shares = || {
        let posts = || {
            [&first, &second].map(|b| b.received().iter().filter(|r| !r.body.is_empty()).count())
        };
        let before = posts();
        (0..6).for_each(|_| _ = deposit.call().send().data());
        [0, 1].map(|n| posts()[n] > before[n])
    };
    assert_eq!(shares(), [true, true]);

    first.script(|_| Answer::http(503, "", ""));
    set_bank(&mut sandbox, &json!({ "health_interval": "100ms" }));
    sandbox.wait_for_log("HTTP 503");
    assert_eq!(shares(), [false, true]);
    first.script(any_reply);
    sandbox.wait_for_log("passes again");
    assert_eq!(shares(), [true, true]);

    set_bank(&mut sandbox, &json!({ "endpoints": [dead] }));
    deposit.call().send().expect(500, "50005");
    wait_until("the bank counts as down", || sandbox.metric("provider_up", BANK) == 0);
    assert!(sandbox.is_ready(), "the relay itself is well");

    let [from, until] =
        [-1, 1].map(|h| jiff::Timestamp::now() + jiff::SignedDuration::from_hours(h));
    set_bank(&mut sandbox, &json!({ "maintenance": [{ "from": from, "until": until }] }));
    let closed = deposit.call().send();
    closed.expect(500, "50008");
    assert!((3400..=3600).contains(&closed.retry_after()));
    let authorize = deposit.recipient.authorize(BANK, sandbox.ci(0), &[]).send();
    assert_eq!(authorize.parameter("error").unwrap(), "temporarily_unavailable");
}

#[test]
fn the_breaker_opens_on_a_provider_that_keeps_failing_and_closes_when_it_is_back() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    let breaker = json!({ "failures": 2, "open_for": "1h" });
    let settings = json!({ "timeout": "1s", "breaker": breaker });
    set_bank(&mut sandbox, &settings);
    backend.script(|_| Answer::http(500, "", r#"{"rsp_code": "50002"}"#));
    (0..3).for_each(|_| _ = deposit.call().send().expect(500, "50002"));

    backend.hold();
    let late = [deposit.call(), deposit.call()];
    assert!(Request::race(&late).iter().all(|reply| reply.outcome() == "500 50003"));
    deposit.call().send().expect(500, "50005");
    assert_eq!(backend.received().len(), 2);
    let record = sandbox.record(&late[0].tran_id());
    assert!(record["stage"] == "provider" && record["provider_micros"].as_u64() >= Some(1_000_000));
    backend.release();

    // A 502 from the provider's front server counts as a failure, like no reply at all.
    set_bank(&mut sandbox, &settings);
    backend.script(|_| Answer::http(502, "", "Bad Gateway"));
    (0..3).for_each(|_| _ = deposit.call().send().expect(500, "50005"));
    assert_eq!(backend.received().len(), 2);

    set_bank(&mut sandbox, &json!({ "breaker": { "failures": 1, "open_for": "200ms" } }));
    deposit.call().send().expect(500, "50005");
    assert_eq!(sandbox.metric("provider_up", BANK), 0);
    backend.script(rows);
    wait_until("a trial succeeds", || deposit.call().send().status == 200);
    assert_eq!(sandbox.metric("provider_up", BANK), 1);
}

#[test]
fn a_hung_provider_holds_its_own_places_only_and_scheduled_calls_are_shed_first() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &["--scheduled"]), Backend::start(rows));
    let card = sandbox.tokens("CARD000001", &[]).access;
    sandbox.divert(BANK, &backend);
    set_bank(&mut sandbox, &json!({ "max_concurrent": 4, "max_queued": 2, "timeout": "5m" }));
    backend.hold();
    let mut waiting: Vec<_> = (0..3).map(|_| deposit.call().begin()).collect();
    backend.wait_for(3);
    let shed = deposit.call().scheduled().send();
    assert!(shed.outcome() == "429 42901" && shed.retry_after() >= 1);

    // One more call gets a permit, two calls queue, and two calls are refused.
    waiting.extend((0..5).map(|_| deposit.call().begin()));
    wait_until("the queue overflows", || sandbox.metric("refusals_total", "provider_busy") == 3);
    let cards = deposit.recipient.get("/v1/card/cards?org_code=CARD000001&limit=5").token(&card);
    (0..10).for_each(|_| _ = cards.send().data());
    backend.wait_for(4);
    assert_eq!(backend.received().len(), 4);

    backend.release();
    let served = waiting.iter_mut().map(|call| call.reply().status).filter(|status| *status == 200);
    assert_eq!(served.count(), 6);
    deposit.call().scheduled().send().data();
}

#[test]
fn no_subject_ever_gets_anothers_data() {
    let mut sandbox = Sandbox::start();
    let deposits = ["0", "1", "2"].map(|subject| Deposit::new(&sandbox, &["--subject", subject]));
    // The backend does not echo the transaction id, so only the connection pool prevents mixed-up
    // replies.
    let backend = Backend::start(|request| {
        match request.json()["next_page"].as_str().unwrap() {
            "late" => thread::sleep(Duration::from_millis(550)),
            "slow" => thread::sleep(Duration::from_millis(20)),
            "broken" => return Answer::HangUp,
            _ => {}
        }
        rows(request)
    });
    sandbox.divert(BANK, &backend);
    set_bank(&mut sandbox, &json!({ "timeout": "500ms", "breaker": { "failures": 1_000_000 } }));

    let caller = |seed: usize| {
        let (mut random, mut served) = (fastrand::Rng::with_seed(seed as u64), 0);
        let deposit = &deposits[seed % deposits.len()];
        let mut connection = deposit.recipient.connect().unwrap();
        for _ in 0..30 {
            let kinds = ["late", "broken", "slow", "slow", "slow"];
            let kind = kinds.get(random.usize(..15)).unwrap_or(&"prompt");
            let call = deposit.call_with(&json!({ "next_page": kind }));
            if random.u8(..10) == 0 {
                connection.write(&call.bytes()).unwrap();
                connection = deposit.recipient.connect().unwrap();
                continue;
            }
            let reply = connection.send(&call).unwrap();
            assert_eq!(reply.header("x-api-tran-id"), Some(&*call.tran_id()));
            if reply.status == 200 {
                assert_eq!(reply.json()["trans_list"][0]["trans_memo"], deposit.number(0));
                served += 1;
            } else {
                assert!(["50003", "50005"].contains(&&*reply.code()), "{}", reply.body);
            }
        }
        served
    };
    let served: u32 = thread::scope(|scope| {
        let callers: Vec<_> = (0..24).map(|seed| scope.spawn(move || caller(seed))).collect();
        callers.into_iter().map(|caller| caller.join().unwrap()).sum()
    });
    assert!(served > 200 && sandbox.metric("refusals_total", "provider_late") > 0, "{served}");
    for request in backend.received() {
        let is_holder = |deposit: &Deposit| request.json()["account_num"] == deposit.number(0);
        let holder = deposits.iter().position(is_holder).unwrap();
        assert_eq!(request.header("x-user-ci"), Some(sandbox.ci(holder)));
    }
}
