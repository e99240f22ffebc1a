//! Under overload, the relay refuses some calls and keeps serving.

use serde_json::json;

use crate::harness::{BANK, Backend, Deposit, Http2, Sandbox, rows, wait_until};

#[test]
fn a_worker_that_is_behind_sheds_some_data_calls_and_records_them() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    // No task is scheduled within 1 ns, so the worker always counts as lagging.
    sandbox.reconfigure(|config| config["limits"]["max_lag"] = json!("1ns"));
    let mut connection = deposit.recipient.connect().unwrap();
    let (mut served, mut shed) = (0, Vec::new());
    while shed.len() < 10 {
        let call = deposit.call();
        let reply = connection.send(&call).unwrap();
        if reply.code() == "00000" {
            served += 1;
            assert!(served < 10_000, "nothing is shed");
        } else {
            reply.expect(503, "50001");
            assert_eq!(reply.retry_after(), 1);
            shed.push(call.tran_id());
        }
    }
    assert!(served > 0);
    assert_eq!(backend.received().len(), served, "a call that is shed reaches no provider");
    let history = sandbox.history();
    let recorded =
        history.iter().filter(|it| it["reason"] == "overloaded" && it["provider"] == BANK);
    assert_eq!(recorded.map(|it| it["tran_id"].clone()).collect::<Vec<_>>(), shed);

    let refresh = [("grant_type", "refresh_token"), ("refresh_token", &*deposit.tokens.refresh)];
    for _ in 0..100 {
        let call = deposit.recipient.oauth("/oauth/2.0/token", BANK, &refresh);
        assert!(connection.send(&call).unwrap().json()["access_token"].is_string());
    }
}

#[test]
fn calls_beyond_the_cap_are_refused_at_once_and_the_places_come_back() {
    const CAP: u64 = 16_384;
    const STREAMS: u64 = 256;
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &[]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|config| {
        let bank = &mut config["providers"][BANK];
        (bank["max_concurrent"], bank["max_queued"]) = (json!(1), json!(2 * CAP));
        bank["timeout"] = json!("10m");
        config["log"]["level"] = json!("warn");
    });
    backend.hold();
    let call = deposit.call();
    let fill = |_| {
        let mut http2 = Http2::connect(&deposit.recipient);
        (0..STREAMS).for_each(|_| _ = http2.start(&call));
        http2.flush();
        http2
    };
    let waiting: Vec<_> = (0..=CAP / STREAMS).map(fill).collect();
    wait_until("the excess is refused", || sandbox.metric("unrecorded_total", "") >= STREAMS);
    deposit.call().send().expect(503, "50001");

    drop(waiting);
    wait_until("the others are recorded", || sandbox.metric("refusals_total", "abandoned") == CAP);
    assert_eq!(sandbox.metric("unrecorded_total", ""), STREAMS + 1);
    backend.release();
    deposit.call().send().data();
}
