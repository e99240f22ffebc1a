use crate::harness::{BANK, Clock, Sandbox, day, text, wait_until};

#[test]
fn a_day_is_archived_kept_for_three_years_and_removed_with_the_seals_holding() {
    let mut sandbox = Sandbox::start();
    let tokens = sandbox.tokens(BANK, &[]);
    let old = sandbox.transfer(&tokens);
    let consent = sandbox.record(&old)["consent_id"].clone();
    sandbox.operate(&["consent", "revoke", text(&consent), "--reason", "asked"]);
    let seal = sandbox.path("kept.seals");
    std::fs::write(&seal, sandbox.operate(&["history", "seal"])).unwrap();
    sandbox.reconfigure(|_| {});
    sandbox.operate(&["consent", "show", text(&consent)]);
    let verify = ["history", "verify", "--checkpoints", seal.to_str().unwrap()];

    let noon_in = |days| format!("{}T12:00", day(days).parse::<jiff::civil::Date>().unwrap());
    Clock::start(&mut sandbox, &noon_in(3 * 365 - 1));
    wait_until("the day is archived", || sandbox.volumes("history").is_empty());
    assert!(!sandbox.volumes("archive").is_empty());
    assert_eq!(sandbox.find(&["--tran-id", &old]).len(), 1);
    sandbox.operate(&["consent", "show", text(&consent)]);
    assert!(!sandbox.operate(&verify).contains("removed"));
    let expiring = sandbox.volumes("archive");

    Clock::start(&mut sandbox, &noon_in(3 * 365 + 3));
    wait_until("the day is removed", || expiring.iter().all(|path| !path.exists()));
    wait_until("the consent is removed", || {
        !sandbox.command(&["consent", "show", text(&consent)]).output().unwrap().status.success()
    });
    assert!(sandbox.refused(&["consent", "show", text(&consent)]).contains("there is no consent"));
    assert!(sandbox.find(&["--tran-id", &old]).is_empty());
    let younger = sandbox.find(&["--kind", "operator"]);
    assert!(text(&younger[0]["reason"]).contains(&old), "{younger:?}");
    assert!(sandbox.operate(&verify).contains("removed when their retention ended"));
}

#[test]
fn retention_cannot_be_set_below_the_law() {
    let sandbox = Sandbox::start();
    sandbox.edit("relay.toml", |config| {
        config["history"] = serde_json::json!({ "retention_years": 2 });
    });
    assert!(sandbox.refused(&["check"]).contains("`history.retention_years` is less than the 3"));
}
