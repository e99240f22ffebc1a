//! Ch. 3.3, tested by setting the relay's clock. The chapter's examples use Wednesday, 1 December
//! 2021.

use jiff::ToSpan;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::portal::sunday;
use crate::harness::scripted::{Caller, Scripted, new_subject};
use crate::harness::{Answer, BANK, Backend, Browser, Clock, Deposit, Message, Request, Sandbox};
use crate::harness::{Database, day, rows, text, wait_until};

const NOON: &str = "2021-12-01T12:00";

fn november(deposit: &Deposit, changes: &Value) -> Request {
    let mut fields = json!({ "from_date": "20211101", "to_date": "20211130" });
    fields.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    deposit.call_with(&fields)
}

/// Three pages. The request for the first page has no `next_page`.
fn pages(request: &Message) -> Answer {
    let next_page = match request.json()["next_page"].as_str() {
        None => "two",
        Some("two") => "three",
        Some(_) => "",
    };
    Answer::data(json!({ "trans_list": [], "next_page": next_page }))
}

#[test]
fn periods_hours_and_the_end_date_are_korean_whatever_the_hosts_zone() {
    let mut sandbox = Sandbox::start();
    sandbox.edit("registry.toml", |registry| {
        let mut all = registry["institutions"].as_array_mut().unwrap().iter_mut();
        let bank = all.find(|institution| institution["org_code"] == BANK).unwrap();
        bank["np_times"] = json!(["2200:0600", "1200:1300"]);
    });
    // In UTC it is still November.
    let clock = Clock::start(&mut sandbox, "2021-12-01T00:30");
    let deposit = Deposit::new(&sandbox, &["--scheduled"]);
    for (api_type, kind, from, to, outcome) in [
        ("user-consent", "deposit", "20201202", "20211201", "200 00000"),
        ("user-consent", "deposit", "20201201", "20211201", "400 40004"),
        ("user-refresh", "deposit", "20201202", "20211201", "200 00000"),
        ("user-refresh", "deposit", "20201201", "20201231", "400 40004"),
        ("user-search", "deposit", "20161202", "20211201", "200 00000"),
        ("user-search", "deposit", "20161201", "20201201", "403 40304"),
        ("scheduled", "deposit", "20211031", "20211201", "400 40004"),
        ("scheduled", "deposit", "20211101", "20211201", "200 00000"),
        ("scheduled", "loan", "20210901", "20211201", "400 40004"),
        ("scheduled", "loan", "20210902", "20211201", "200 00000"),
    ] {
        let overdraft =
            json!({ "account_num": deposit.number(1), "from_date": from, "to_date": to });
        let call =
            deposit.call_with(&overdraft).edited("deposit", kind).header("x-api-type", api_type);
        assert_eq!(call.send().outcome(), outcome, "{api_type} {kind} {from}");
    }

    // Each call is in a different week, so that the weekly cycle refuses no call.
    for (time, outcome) in [
        ("2021-12-05T21:58", "500 50009"),
        ("2021-12-12T22:00", "200 00000"),
        ("2021-12-19T00:00", "200 00000"),
        ("2021-12-26T05:58", "200 00000"),
        ("2022-01-02T06:00", "500 50009"),
        ("2022-01-09T12:30", "200 00000"),
    ] {
        clock.set(time);
        assert_eq!(november(&deposit, &json!({})).scheduled().send().outcome(), outcome, "{time}");
        november(&deposit, &json!({})).send().data();
    }

    let recipient = &deposit.recipient;
    let authorize = recipient.authorize(BANK, sandbox.ci(0), &[]);
    let code = Browser::new(&sandbox)
        .code(&authorize, &[("end_date", "20220209"), ("is_scheduled", "false")]);
    let tokens = recipient.redeem(BANK, &code).send().json();
    let call = november(&deposit, &json!({})).token(text(&tokens["access_token"]));
    call.clone().scheduled().send().expect(403, "40301");
    clock.set("2022-02-09T23:58");
    call.send().data();
    clock.set("2022-02-10T00:00");
    call.send().expect(401, "40106");
    call.edited("deposit", "invest").send().expect(401, "40106");
}

#[test]
fn a_scheduled_transfer_happens_once_a_week_with_all_its_pages() {
    let mut sandbox = Sandbox::start();
    let clock = Clock::start(&mut sandbox, NOON);
    let earlier = Deposit::new(&sandbox, &["--scheduled"]);
    november(&earlier, &json!({ "account_num": earlier.number(3) })).scheduled().send().data();
    let deposit = Deposit::new(&sandbox, &["--scheduled"]);
    let neighbour = Deposit::new(&sandbox, &["--scheduled", "--subject", "1"]);
    let backend = Backend::start(|_| Answer::HangUp);
    sandbox.divert(BANK, &backend);
    clock.restart(&mut sandbox, Signal::TERM);
    let call = |changes: Value| november(&deposit, &changes).scheduled();
    let (first, page) = (|| call(json!({})), |marker| call(json!({ "next_page": marker })));

    // Neither a failed call nor a disconnected caller uses up the week's transfer.
    first().send().expect(500, "50005");
    backend.script(|_| Answer::json(&json!({ "rsp_code": "50002" })));
    first().send().expect(500, "50002");
    backend.script(pages);
    backend.hold();
    let left = first().begin();
    backend.wait_for(1);
    first().send().expect(429, "42901");
    drop(left);
    wait_until("it is recorded", || sandbox.metric("calls_total", "50002") == 2);
    backend.release();

    backend.hold();
    let mut winner = first().begin();
    backend.wait_for(1);
    assert!(Request::race(&[(); 8].map(|()| first())).iter().all(|rival| rival.status == 429));
    backend.release();
    winner.reply().data();

    clock.restart(&mut sandbox, Signal::KILL);
    for (case, call, status) in [
        ("under a new consent", call(json!({ "account_num": deposit.number(3) })), 429),
        ("a made-up page", page("three"), 429),
        (
            "the page of another period",
            call(json!({ "next_page": "two", "from_date": "20211102" })),
            429,
        ),
        ("the next page", page("two"), 200),
        ("that page again", page("two"), 200),
        ("a new start", first(), 200),
        ("the next page of the new start", page("two"), 200),
        ("the last page", page("three"), 200),
        ("the last page again", page("three"), 200),
        ("an earlier page of the finished transfer", page("two"), 429),
        ("a second transfer", first(), 429),
        ("in another version", first().edited("/v1/", "/v2/"), 429),
        ("beyond it", page("four"), 429),
        ("a person's call", november(&deposit, &json!({})), 200),
        ("another account", call(json!({ "account_num": deposit.number(1) })), 200),
        ("another API", deposit.list().edited("accounts", "consents").scheduled(), 200),
        ("another subject", november(&neighbour, &json!({})).scheduled(), 200),
    ] {
        assert_eq!(call.send().status, status, "{case}");
    }

    let until_sunday = (3 * 24 + 12) * 3600;
    assert!((until_sunday - 120..=until_sunday + 1).contains(&first().send().retry_after()));
    clock.restart(&mut sandbox, Signal::KILL);
    clock.set("2021-12-04T23:58");
    first().send().expect(429, "42901");
    clock.set("2021-12-05T00:00");
    first().send().data();

    // Ten repeats are answered. A provider's failure is not counted, and the transfer can still finish.
    for _ in 0..10 {
        first().send().data();
    }
    first().send().expect(429, "42901");
    for retry in [first(), page("two")] {
        backend.script(|_| Answer::HangUp);
        page("two").send().expect(500, "50005");
        backend.script(pages);
        page("four").send().expect(429, "42901");
        retry.send().data();
        first().send().expect(429, "42901");
    }
    page("three").send().data();
}

#[test]
fn a_single_page_is_answered_again_under_its_own_id_and_a_changed_cycle_applies_at_once() {
    let database = Database::start();
    for (regime, database) in [("finance", Some(&database)), ("all-sector", None)] {
        let began = sunday(1).at(12, 0, 0, 0);
        let relay = Scripted::start(regime, database, |sandbox| {
            sandbox.portal_faults(&["down"]);
            Clock::of(sandbox).set(&began.to_string());
        });
        let (recipient, ci) = (Caller::new(relay.sandbox.recipient(0)), new_subject());
        let transfer_under = |cycle: &str| {
            let mut terms = relay.list_terms();
            (terms["cycle"], terms["fnd_cycle"]) = (cycle.into(), cycle.into());
            let tokens = relay.grant(&recipient, relay.provider(), &ci, &terms).tokens();
            relay.list(&recipient, &tokens.access).scheduled()
        };
        let first = transfer_under("1/4w");
        assert_eq!([first.send().status, first.send().status], [200; 2]);
        assert_eq!(transfer_under("1/w").send().status, 429);

        Clock::of(&relay.sandbox).set(&(began + 8.days()).to_string());
        assert_eq!(transfer_under("1/2w").send().status, 429);
        assert_eq!(transfer_under("1/w").send().status, 200);
        Clock::of(&relay.sandbox).set(&(began + 15.days()).to_string());
        assert_eq!(transfer_under("1/4w").send().status, 429);
    }
}

#[test]
fn a_period_cannot_be_split_into_simultaneous_calls() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|config| config["limits"]["concurrent_per_asset"] = 1.into());
    backend.hold();
    let leaving = deposit.call().begin();
    let mut other_account = deposit.call_with(&json!({ "account_num": deposit.number(1) })).begin();
    backend.wait_for(2);
    let split = deposit.call_with(&json!({ "from_date": day(-1) }));
    let refused = split.send();
    assert!(refused.outcome() == "429 42901" && refused.retry_after() >= 1);

    drop(leaving);
    wait_until("its place is free", || sandbox.metric("refusals_total", "abandoned") == 1);
    backend.release();
    split.send().data();
    other_account.reply().data();
}
