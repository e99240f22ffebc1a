use jiff::ToSpan;
use jiff::civil::Date;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::portal::{compact, sunday};
use crate::harness::{BANK, Sandbox, run, text, wait_until};

/// Two reports for each provider.
fn reports_a_week(sandbox: &Sandbox) -> usize {
    2 * sandbox.manifest["providers"].as_array().unwrap().len()
}

fn reports_of(sandbox: &Sandbox, week: Date) -> Vec<Value> {
    sandbox.reports().into_iter().filter(|it| it["inquiry_date"] == *compact(week)).collect()
}

fn wait_for_week(sandbox: &Sandbox, week: Date) {
    wait_until("the week arrives", || reports_of(sandbox, week).len() >= reports_a_week(sandbox));
}

/// The days of the bank's report, each as its service's consent counts and its calls.
fn days(sandbox: &Sandbox, week: Date, kind: &str) -> Vec<String> {
    let mut reports = reports_of(sandbox, week);
    reports.retain(|it| it["org_code"] == BANK && it["type"] == kind);
    assert_eq!(reports, [sandbox.statistics(BANK, week, kind)]);
    let day = |day: &Value| {
        let service = &day["mydata_svc_list"][0];
        let counts =
            ["consent_new", "consent_revoke", "consent_own"].map(|it| service[it].as_str());
        let mut words = vec![counts.into_iter().flatten().collect::<Vec<_>>().join("/")];
        for api in service["api_type_list"].as_array().into_iter().flatten() {
            let slot = |n: usize| {
                ["success_api_cnt", "fail_api_cnt"]
                    .map(|it| text(&api["tm_slot_list"][n][it]))
                    .join("-")
            };
            words.push(format!("{} {},{}", text(&api["api_type"]), slot(0), slot(1)));
        }
        words.join(" ").trim().to_owned()
    };
    reports[0]["stat_date_list"].as_array().unwrap().iter().map(day).collect()
}

#[test]
fn a_whole_week_goes_on_monday_and_not_before() {
    let mut sandbox = Sandbox::start();
    let (first_day, week) = (sunday(0), sunday(1));
    sandbox.set_relay_clock(first_day, 0, 0);
    sandbox.restart_on_relay_clock(Signal::TERM);
    let at = |day: i8, hour, minute| sandbox.set_relay_clock(first_day + day.days(), hour, minute);
    let recipient = sandbox.recipient(0);
    let accounts = |token: &str, api_type| {
        let call = recipient.get(&format!("/v1/bank/accounts?org_code={BANK}&limit=500"));
        call.token(token).header("x-api-type", api_type).send()
    };

    let (kept, changed) =
        (sandbox.tokens(BANK, &["--scheduled"]), sandbox.tokens(BANK, &["--subject", "1"]));
    at(1, 9, 0);
    accounts(&kept.access, "scheduled").data();
    accounts(&kept.access, "scheduled").expect(429, "42901");
    at(2, 17, 58);
    let withdrawn = sandbox.tokens(BANK, &["--subject", "1"]);
    at(2, 18, 0);
    accounts(&changed.access, "user-refresh").expect(401, "40101");
    at(4, 8, 58);
    recipient.oauth("/oauth/2.0/revoke", BANK, &[("token", &withdrawn.access)]).send().data();
    at(6, 23, 58);
    accounts(&kept.access, "user-refresh").data();
    let refresh = [("grant_type", "refresh_token"), ("refresh_token", &*kept.refresh)];
    assert_eq!(recipient.oauth("/oauth/2.0/token", BANK, &refresh).send().status, 200);
    at(7, 0, 0);
    accounts("useless", "user-refresh").expect(401, "40101");

    // The daily registry sync proves that the relay read its clock on Monday, before the reporting
    // hour.
    wait_for_week(&sandbox, first_day);
    let syncs = sandbox.portal_calls("지원-003").len();
    at(8, 0, 30);
    wait_until("the relay syncs", || sandbox.portal_calls("지원-003").len() > syncs);
    let next = format!("the next statistics to be queued are those for {}", compact(week));
    assert!(run(&mut sandbox.command(&["outbox"])).contains(&next));
    at(8, 1, 0);
    wait_for_week(&sandbox, week);

    assert_eq!(days(&sandbox, week, "1"), ["", "BA01 1-1,0-0", "", "", "", "", ""]);
    assert_eq!(
        days(&sandbox, week, "2"),
        [
            "2/0/2 AU01 0-0,2-0 AU02 0-0,2-0",
            "0/0/2",
            "1/0/2 AU01 1-0,0-0 AU02 1-0,0-0 BA01 0-0,0-1",
            "0/0/2",
            "0/1/1 AU04 0-0,1-0",
            "0/0/1",
            "0/0/1 AU03 0-0,1-0 BA01 0-0,1-0",
        ]
    );
    assert!(sandbox.portal_calls("지원-005").iter().all(|call| call["status"] == 200));
}

#[test]
fn mondays_missed_by_the_relay_or_the_portal_are_made_up_once() {
    let mut sandbox = Sandbox::start();
    sandbox.set_relay_clock(sunday(0), 12, 0);
    sandbox.restart_on_relay_clock(Signal::TERM);
    sandbox.tokens(BANK, &[]);
    sandbox.stop_relay(Signal::KILL);

    // The relay is down on three Mondays. When the relay restarts, the portal is down.
    sandbox.portal_faults(&["down"]);
    sandbox.set_relay_clock(sunday(2) + 3.days(), 12, 0);
    sandbox.start_relay(&mut sandbox.on_relay_clock(&["serve"]));
    let owed = 3 * reports_a_week(&sandbox);
    wait_until("a delivery has failed", || sandbox.metric("outbox_deliveries_total", "failed") > 0);
    sandbox.set_relay_clock(sunday(2) + 4.days(), 13, 0);
    sandbox.restart_on_relay_clock(Signal::KILL);
    wait_until("the metrics show it", || sandbox.metric("outbox_letters", "portal") == owed as u64);
    assert!(sandbox.metric("outbox_lag_seconds", "portal") > 86_400);

    sandbox.portal_faults(&[]);
    wait_until("all is sent", || run(&mut sandbox.command(&["outbox"])).contains("is empty"));
    sandbox.restart_on_relay_clock(Signal::TERM);
    assert_eq!(sandbox.reports().len(), owed);
    assert_eq!(days(&sandbox, sunday(1), "2")[..2], ["1/0/1 AU01 1-0,0-0 AU02 1-0,0-0", "0/0/1"]);
    assert_eq!(days(&sandbox, sunday(2), "2"), ["0/0/1"; 7]);
}

#[test]
fn a_consent_stops_counting_after_its_end_date() {
    let sandbox = Sandbox::start();
    let tokens = sandbox.tokens(BANK, &[]);
    let terms = sandbox.recipient(0).get(&format!("/v1/bank/consents?org_code={BANK}"));
    let terms = terms.token(&tokens.access).send().data();
    let end_date = Date::strptime("%Y%m%d", text(&terms["end_date"])).unwrap();
    sandbox.set_relay_clock(end_date + 1.month(), 12, 0);
    for (date, in_force) in [(end_date, json!("1")), (end_date + 1.day(), Value::Null)] {
        let week = date.nth_weekday(1, jiff::civil::Weekday::Sunday).unwrap();
        let position = usize::try_from(date.weekday().to_sunday_zero_offset()).unwrap();
        let day = &sandbox.statistics(BANK, week, "2")["stat_date_list"][position];
        assert_eq!(day["mydata_svc_list"][0]["consent_own"], in_force, "{day}");
    }
}
