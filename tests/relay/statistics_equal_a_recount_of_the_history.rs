use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use jiff::ToSpan;
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::portal::{compact, failure, sunday};
use crate::harness::signing::Draft;
use crate::harness::{BANK, Sandbox, run, text, wait_until};

/// By type, date, client, and then API, slot and outcome, or the kind of consent count.
type Counts = BTreeMap<String, u64>;

/// From the export alone, by the words of 지원-005's table and 첨부11.
fn recount(history: &[Value]) -> Counts {
    let mut counts = Counts::new();
    for record in history.iter().filter(|record| record["provider"] == BANK) {
        let time = text(&record["time"]);
        let (date, hour) = (time[..10].replace('-', ""), &time[11..13]);
        let kind = if record["api_type"] == "scheduled" { 1 } else { 2 };
        let what = match (text(&record["kind"]), record["api_code"].as_str()) {
            ("consent_granted" | "consent_changed", _) => "consent_new".to_owned(),
            ("consent_withdrawn", _) => "consent_revoke".to_owned(),
            ("call", Some(api)) if !api.starts_with("MG") => {
                let slot = if ("09".."18").contains(&hour) { "00" } else { "01" };
                let is_good = ["00000", "00001"].contains(&text(&record["rsp_code"]));
                format!("{api} {slot} {}_api_cnt", if is_good { "success" } else { "fail" })
            }
            _ => continue,
        };
        let client = text(&record["client_id"]);
        *counts.entry(format!("{kind} {date} {client} {what}")).or_default() += 1;
    }
    counts
}

fn reported(bodies: &[Value]) -> Counts {
    let mut counts = Counts::new();
    let items = |object: &Value, name: &str| object[name].as_array().unwrap().clone();
    for body in bodies {
        for day in items(body, "stat_date_list") {
            for service in items(&day, "mydata_svc_list") {
                let place = [&body["type"], &day["stat_date"], &service["client_id"]].map(text);
                let mut note = |what: String, count: &Value| {
                    let count = count.as_str().map_or(0, |count| count.parse().unwrap());
                    counts.extend(
                        (count > 0).then(|| (format!("{} {what}", place.join(" ")), count)),
                    );
                };
                for name in ["consent_new", "consent_revoke"] {
                    note(name.into(), &service[name]);
                }
                for api in items(&service, "api_type_list") {
                    for slot in items(&api, "tm_slot_list") {
                        let (api, code) = (text(&api["api_type"]), text(&slot["tm_slot"]));
                        for name in ["success_api_cnt", "fail_api_cnt"] {
                            note(format!("{api} {code} {name}"), &slot[name]);
                        }
                    }
                }
            }
        }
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
            // A push saves the figures so far, so some are stored and some are only in the history.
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
