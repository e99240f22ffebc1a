use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use jiff::ToSpan;
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::portal::{compact, failure, sunday};
use crate::harness::recount::{Counts, counted_as, reported};
use crate::harness::signing::Draft;
use crate::harness::{BANK, Sandbox, run, wait_until};

fn recount(history: &[Value]) -> Counts {
    let mut counts = Counts::new();
    for key in history.iter().filter(|record| record["provider"] == BANK).filter_map(counted_as) {
        *counts.entry(key).or_default() += 1;
    }
    counts
}

#[test]
fn after_kills_in_the_midst_of_calls_and_counting() {
    let mut sandbox = Sandbox::start();
    Draft::new(&sandbox).sign(&sandbox).granted(&sandbox);
    let signed = reported(&[sandbox.statistics(BANK, sunday(0), "2")]);
    assert!(signed.keys().any(|key| key.contains("AU11")), "{signed:?}");
    assert_eq!(signed, recount(&sandbox.history()));

    let (monday, week) = (sunday(0) + 1.day(), sunday(1));
    sandbox.set_relay_clock(monday, 8, 0);
    sandbox.restart_on_relay_clock(Signal::TERM);
    let tokens =
        [0, 1].map(|n| sandbox.tokens(BANK, &["--scheduled", "--recipient", &n.to_string()]));
    let shown = |sandbox: &Sandbox| {
        [(sunday(0), "2"), (week, "1"), (week, "2")]
            .map(|(week, kind)| sandbox.statistics(BANK, week, kind))
    };
    let push = ["stats", "push", "--provider", BANK, "--inquiry-date", &compact(week)];

    for (days, hour) in [(0, 8), (0, 17), (2, 18), (5, 23)] {
        sandbox.set_relay_clock(monday + days.days(), hour, 30);
        let answered = AtomicUsize::new(0);
        thread::scope(|scope| {
            for (number, tokens) in tokens.iter().enumerate() {
                let (recipient, answered) = (sandbox.recipient(number), &answered);
                scope.spawn(move || {
                    let mut random = fastrand::Rng::with_seed(number as u64);
                    let mut connection = recipient.connect().unwrap();
                    for _ in 0..100_000 {
                        let path = ["accounts", "irps", "consents"][random.usize(..3)];
                        let token = if random.u8(..5) == 0 { "useless" } else { &tokens.access };
                        let api_type = ["scheduled", "user-refresh"][random.usize(..2)];
                        let call =
                            recipient.get(&format!("/v1/bank/{path}?org_code={BANK}&limit=1"));
                        if connection
                            .send(&call.token(token).header("x-api-type", api_type))
                            .is_err()
                        {
                            break;
                        }
                        answered.fetch_add(1, Ordering::Relaxed);
                    }
                });
            }
            // A push stores the current counts. So some counts are stored, and later calls are only
            // in the history.
            wait_until("calls flow", || answered.load(Ordering::Relaxed) > 40);
            run(&mut sandbox.command(&push));
            let so_far = answered.load(Ordering::Relaxed);
            wait_until("more flow", || answered.load(Ordering::Relaxed) > so_far + 40);
            sandbox.stop_relay(Signal::KILL);
        });
        assert_eq!(reported(&shown(&sandbox)), recount(&sandbox.history()), "stopped");
        sandbox.start_relay(&mut sandbox.on_relay_clock(&["serve"]));
    }

    let portal = sandbox.portal();
    let status = portal.get(&format!("/mgmts/status?org_code={BANK}"));
    status.header("authorization", &portal.manage_token()).send().data();
    let revoke =
        sandbox.recipient(0).oauth("/oauth/2.0/revoke", BANK, &[("token", &tokens[0].access)]);
    revoke.send().data();
    revoke.send().expect(200, "99999");
    let expected = recount(&sandbox.history());
    assert!(expected.len() > 50 && expected.values().sum::<u64>() > 320, "{expected:?}");
    assert_eq!(reported(&shown(&sandbox)), expected, "running");
    run(&mut sandbox.command(&push));
    assert_eq!(sandbox.reports().last_chunk::<2>(), shown(&sandbox).last_chunk());
}

#[test]
fn a_wrong_date_or_provider_is_explained() {
    let sandbox = Sandbox::start();
    let show = |provider, date| {
        sandbox.command(&[
            "stats",
            "show",
            "--provider",
            provider,
            "--inquiry-date",
            date,
            "--type",
            "2",
        ])
    };
    let output = show(BANK, "20210908").output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(said.contains("is not a Sunday; the week of that day is 20210912"), "{said}");
    assert_eq!(output.status.code(), Some(2));
    assert!(failure(&mut show("TYPO", "20210912")).contains("is not in `providers`"));

    sandbox.portal_faults(&["down"]);
    let said = failure(&mut sandbox.command(&["stats", "push", "--provider", BANK]));
    assert!(said.contains("stay in the outbox") && said.contains("50001"), "{said}");
}
