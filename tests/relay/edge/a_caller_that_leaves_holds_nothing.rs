//! A call that is never answered keeps no semaphore permit, and the caller has a defined way to
//! continue.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{BANK, Backend, Deposit, Sandbox, rows, text, wait_until};

#[test]
fn its_place_at_the_provider_its_turn_at_the_asset_and_its_weekly_slot_are_free_again() {
    let mut sandbox = Sandbox::start();
    let (deposit, backend) = (Deposit::new(&sandbox, &["--scheduled"]), Backend::start(rows));
    sandbox.divert(BANK, &backend);
    sandbox.reconfigure(|config| {
        config["limits"]["concurrent_per_asset"] = 1.into();
        let bank = &mut config["providers"][BANK];
        (bank["max_concurrent"], bank["max_queued"], bank["timeout"]) =
            (1.into(), 0.into(), json!("1h"));
    });
    backend.hold();
    let left = deposit.call().scheduled();
    let connection = left.begin();
    backend.wait_for(1);
    assert_eq!([deposit.call(), deposit.list()].map(|call| call.send().status), [429, 429]);
    drop(connection);
    wait_until("it is recorded", || sandbox.metric("calls_total", "") == 3);

    let mut next = deposit.call().scheduled().begin();
    backend.wait_for(2);
    backend.release();
    next.reply().data();
    assert_eq!(sandbox.record(&left.tran_id())["reason"], "abandoned");
}

#[test]
fn a_lost_refresh_can_be_repeated_after_a_crash() {
    let mut sandbox = Sandbox::start();
    let mut deposit = Deposit::new(&sandbox, &[]);
    for reissues in ["false", "true"] {
        let fields = [
            ("grant_type", "refresh_token"),
            ("refresh_token", &deposit.tokens.refresh),
            ("is_refresh_token_reissue", reissues),
        ];
        let refresh = deposit.recipient.oauth("/v2/oauth/2.0/token", BANK, &fields);
        let _unread = refresh.begin();
        wait_until("the old token has ended", || deposit.call().send().status == 401);
        sandbox.stop_relay(Signal::KILL);
        sandbox.start_relay(&mut sandbox.command(&["serve"]));
        deposit.tokens.access = text(&refresh.send().expect(200, "")["access_token"]).to_owned();
        deposit.call().send().data();
    }
}
