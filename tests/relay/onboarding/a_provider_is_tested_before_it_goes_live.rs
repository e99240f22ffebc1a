//! `provider test` passes the sandbox's providers, and catches a planted fault of each kind.

use std::fs;
use std::process::Command;

use openssl::sha::sha256;
use rustix::process::Signal;
use serde_json::json;

use super::customers::{test_command, with_files};
use super::faulty_bank::{self, ACCOUNTS, AMOUNT, Fault, MEMO};
use crate::harness::saved::{assert_refused, outcome};
use crate::harness::sector::{BY_CI, BY_ID_TOKEN, BY_TELEGRAM, HOSPITAL};
use crate::harness::{BANK, Backend, Sandbox, free_address, run, text};

/// The exit status and the report.
fn graded(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    let [report, log] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    for secret in [ACCOUNTS.as_flattened(), &[AMOUNT, MEMO]].concat() {
        assert!(!report.contains(secret) && !log.contains(secret), "{report}{log}");
    }
    assert!(!report.is_empty(), "{log}");
    (output.status.code().unwrap(), report)
}

#[track_caller]
fn assert_finding(report: &str, section: u8, verdict: &str, words: &str) {
    let lines = report.split("\n\n").find(|it| it.starts_with(&format!("{section}. "))).unwrap();
    let mut findings = lines.split("\n  [");
    assert!(findings.any(|it| it.starts_with(verdict) && it.contains(words)), "{words}:\n{report}");
}

#[test]
fn every_finance_provider_of_the_sandbox_passes() {
    let sandbox = Sandbox::start();
    for provider in sandbox.manifest["providers"].as_array().unwrap() {
        let (status, report) = graded(&mut test_command(&sandbox, text(&provider["org_code"])));
        assert!(status == 0 && report.contains("판정: 적합"), "{report}");
        for section in [1, 2, 3, 6, 7] {
            assert_finding(&report, section, "통과", "");
        }
    }
}

#[test]
fn the_all_sector_providers_of_the_sandbox_pass() {
    let sandbox = Sandbox::all_sector();
    for provider in [BY_CI, BY_TELEGRAM] {
        let report = run(&mut test_command(&sandbox, provider));
        assert_finding(&report, 4, "통과", "CM01");
        assert_finding(&report, 5, "통과", "CM05");
        assert_finding(&report, 7, "통과", "40305");
    }
    assert_finding(&run(&mut test_command(&sandbox, HOSPITAL)), 4, "통과", "HE02");

    let [first, other] = [0, 1].map(|subject| {
        let login = text(&sandbox.manifest["subjects"][subject]["login"]);
        format!("member-{}", hex::encode(&sha256(format!("{BY_ID_TOKEN}/{login}").as_bytes())[..6]))
    });
    let report = run(&mut with_files(&sandbox, BY_ID_TOKEN, "user-id", [&first, &other]));
    assert!(report.contains("주의 0, 실패 0") && !report.contains(&first), "{report}");
}

#[test]
fn a_planted_fault_of_each_kind_is_caught_and_no_customer_data_is_shown() {
    let (sandbox, backend) = (Sandbox::start(), Backend::start(|_| unreachable!()));
    sandbox.edit("relay.toml", |config| {
        let (url, apis) = (backend.url(), ["BA01", "BA04"]);
        config["providers"][BANK] = json!({ "industry": "bank", "endpoints": [url], "apis": apis });
    });
    for (fault, section, verdict, words) in [
        (Fault::None, 5, "통과", "BA04"),
        (Fault::Unhealthy, 1, "실패", "HTTP 503"),
        (Fault::DeniesMembers, 2, "실패", "true여야"),
        (Fault::AdmitsEveryone, 2, "실패", "false여야"),
        (Fault::BadAmount, 3, "실패", "trans_list[0].trans_amt"),
        (Fault::LacksAnApi, 3, "실패", "40401"),
        (Fault::HasNoDeposit, 3, "실패", "호출하지 못했습니다"),
        (Fault::UnknownAccountType, 3, "주의", "자산 1건"),
        (Fault::NeverEnds, 3, "실패", "100페이지"),
        (Fault::IgnoresLimit, 4, "실패", "한 페이지에 9건"),
        (Fault::LosesARow, 4, "실패", "누락 2건"),
        (Fault::RepeatsARow, 4, "실패", "추가 3건"),
        (Fault::RepeatsAPage, 4, "실패", "같은 next_page"),
        (Fault::IgnoresThePeriod, 5, "실패", "밖의 내역이 8건"),
        (Fault::ExcludesTheLastDay, 5, "실패", "빠졌습니다"),
        (Fault::WrongEcho, 6, "실패", "다른 값"),
        (Fault::NoEcho, 6, "주의", "x-api-tran-id"),
        (Fault::ServesAnyAccount, 7, "실패", "성공으로 응답"),
        (Fault::CrashesOnAnothersAccount, 7, "실패", "50001"),
        (Fault::ListsOneCustomerForAll, 7, "실패", "같은 자산"),
    ] {
        let customers = [0, 1].map(|subject| sandbox.ci(subject).to_owned());
        backend.script(move |request| faulty_bank::answer(fault, &customers, request));
        let (status, report) = graded(&mut test_command(&sandbox, BANK));
        assert_finding(&report, section, verdict, words);
        assert_eq!(status, i32::from(verdict == "실패"), "{fault:?}: {report}");
        assert!(!report.contains(sandbox.ci(0)) && !report.contains(sandbox.ci(1)));
    }
}

#[test]
fn a_telegram_providers_dead_address_and_wrong_echo_are_caught() {
    const PROVIDER: &str = "BANK000002";
    let (sandbox, dead) = (Sandbox::start(), free_address().to_string());
    sandbox.edit("relay.toml", |config| {
        let provider = &mut config["providers"][PROVIDER];
        provider["apis"] = json!(["BA01"]);
        provider["data_endpoints"].as_array_mut().unwrap().push(format!("tcp://{dead}").into());
    });
    let (status, report) = graded(&mut test_command(&sandbox, PROVIDER));
    assert!(status == 1 && report.contains("실패 2)"), "{report}");
    assert_finding(&report, 1, "실패", &format!("{dead}: 회선시험"));
    assert_finding(&report, 1, "실패", &format!("{dead}: 정보 조회"));

    // The echo is now read from the place of the date.
    let path = sandbox.path("mappings/BANK000002.toml");
    let right = "{ echo = \"$sequence\", width = 6 },\n  { width = 14 },";
    let wrong = "{ width = 6 }, { echo = \"$sequence\", width = 6 }, { width = 8 },";
    fs::write(&path, fs::read_to_string(&path).unwrap().replace(right, wrong)).unwrap();
    assert_finding(&graded(&mut test_command(&sandbox, PROVIDER)).1, 6, "실패", "다른 값");
}

#[test]
fn a_test_is_recorded_with_the_relay_running_or_stopped_and_does_not_run_unrecorded() {
    let (mut sandbox, backend) = (Sandbox::start(), Backend::start(|_| unreachable!()));
    let customers = [0, 1].map(|subject| sandbox.ci(subject).to_owned());
    backend.script(move |request| faulty_bank::answer(Fault::None, &customers, request));
    sandbox.divert(BANK, &backend);
    sandbox.edit("relay.toml", |config| {
        let bank = &mut config["providers"][BANK];
        (bank["apis"], bank["versions"]) = (json!(["BA01"]), json!(["v1"]));
    });
    let passed = run(&mut test_command(&sandbox, BANK));
    sandbox.stop_relay(Signal::TERM);
    let (_, failed) = graded(&mut with_files(&sandbox, BANK, "ci", [sandbox.ci(0), "bm9ib2R5"]));

    let history = sandbox.operate(&["history", "export"]);
    assert_eq!(history.matches(&format!("provider test {BANK} subject=")).count(), 2);
    for (verdict, report) in [("passed failures=0", passed), ("failed failures=1", failed)] {
        let digest = hex::encode(sha256(report.as_bytes()));
        assert!(history.contains(&format!("{BANK} {verdict} report={digest}")), "{history}");
    }
    assert!(!history.contains(sandbox.ci(0)));

    backend.take_received();
    let refused = |provider, kind, customers, cause| {
        assert_refused(outcome(&mut with_files(&sandbox, provider, kind, customers)), cause);
    };
    refused(BANK, "ci", ["YQ==", "YQ=="], "the same customer");
    refused(BANK, "ci", ["a name", "YQ=="], "a CI of up to 100");
    refused(BANK, "user-id", ["a", "b"], "use --ci-file");
    refused("BANK999999", "ci", ["YQ==", "Yg=="], "has no `[providers.BANK999999]`");
    fs::rename(sandbox.path("data"), sandbox.path("moved")).unwrap();
    refused(BANK, "ci", ["YQ==", "Yg=="], "cannot be recorded");
    assert!(backend.received().is_empty());
}
