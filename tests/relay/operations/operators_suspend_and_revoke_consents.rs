use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{BANK, Sandbox, text};

fn show(sandbox: &Sandbox, which: &[&str]) -> Value {
    serde_json::from_str(&sandbox.operate(&[&["consent", "show"], which].concat())).unwrap()
}

#[test]
fn a_suspension_stops_transfers_outlasts_a_new_consent_and_is_kept() {
    let sandbox = Sandbox::start();
    let tokens = sandbox.tokens(BANK, &[]);
    let record = sandbox.record(&sandbox.transfer(&tokens));
    let first = text(&record["consent_id"]);
    assert!(sandbox.refused(&["consent", "resume", first]).contains("is not suspended"));
    sandbox.operate(&["consent", "suspend", first, "--ground", "7"]);
    assert!(
        sandbox.refused(&["consent", "suspend", first, "--ground", "1"]).contains("improper_means")
    );
    let refused = sandbox.list_accounts(&tokens);
    refused.send().expect(403, "40301");
    assert_eq!(sandbox.record(&refused.tran_id())["reason"], "consent_suspended");

    let tokens = sandbox.tokens(BANK, &[]);
    sandbox.list_accounts(&tokens).send().expect(403, "40301");
    let both = show(&sandbox, &["--subject", text(&record["subject"])]);
    assert_eq!([0, 1].map(|n| text(&both[n]["state"])), ["replaced", "suspended"]);
    let second = text(&both[0]["replaced_by"]);
    sandbox.operate(&["consent", "resume", second]);
    sandbox.transfer(&tokens);

    let shown = &show(&sandbox, &[second])[0];
    assert_eq!((text(&shown["state"]), &shown["suspensions"][0]["item"]), ("in_force", &7.into()));
    assert!(shown["suspensions"][0]["lifted_at"].is_string());
    let accounts = sandbox.list_accounts(&tokens).send().data()["account_list"].clone();
    for secret in [&sandbox.manifest["subjects"][0]["ci"], &accounts[0]["account_num"]] {
        assert!(!shown.to_string().contains(text(secret)));
    }

    let event = &sandbox.find(&["--kind", "consent_suspended", "--consent", first])[0];
    assert_eq!(event["reason"], "improper_means");
    let command = &sandbox.find(&["--tran-id", text(&event["cause"])])[0];
    assert_eq!(text(&command["reason"]), format!("consent suspend {first} improper_means"));
}

#[test]
fn a_revocation_holds_whether_the_relay_was_running_or_not() {
    let mut sandbox = Sandbox::start();
    let tokens = ["0", "1"].map(|subject| sandbox.tokens(BANK, &["--subject", subject]));
    let ids =
        tokens.each_ref().map(|it| sandbox.record(&sandbox.transfer(it))["consent_id"].clone());
    let revoke = |n: usize, reason| ["consent", "revoke", text(&ids[n]), "--reason", reason];
    assert!(sandbox.refused(&revoke(0, "two\nlines")).contains("one line"));
    assert!(sandbox.refused(&["consent", "show", &"0".repeat(32)]).contains("there is no consent"));
    sandbox.operate(&revoke(0, "민원 2027-114"));
    sandbox.list_accounts(&tokens[0]).send().expect(401, "40101");
    assert!(sandbox.refused(&revoke(0, "again")).contains("has been withdrawn"));

    sandbox.stop_relay(Signal::TERM);
    sandbox.operate(&revoke(1, "court order"));
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    sandbox.list_accounts(&tokens[1]).send().expect(401, "40101");
    assert_eq!(
        show(&sandbox, &[text(&ids[0])])[0]["withdrawal_reason"],
        "revoked_by_operator: 민원 2027-114"
    );
}
