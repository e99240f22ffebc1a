//! Many subjects over pooled connections to providers that misbehave in every way.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::json;

use crate::harness::rogue::Conduct;
use crate::harness::workload::{Host, Plan, Workload};
use crate::harness::{Answer, BANK, Backend, Deposit, Message, Sandbox, endure, rows, text};

const HOSTS: &[Host] = &[Host::Json, Host::MuteJson, Host::Xml, Host::Telegram];

#[test]
fn whatever_providers_and_callers_do_each_reply_is_the_calls_own() {
    let mut sandbox = Sandbox::start();
    let plan = Plan {
        callers: endure::scale(16, 96),
        subjects_each: endure::scale(4, 20),
        hosts: HOSTS,
        mischief_per_cent: endure::scale(50, 10),
        ..Plan::SMALL
    };
    let mut workload = Workload::gather(&mut sandbox, plan);
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    workload.during(|load| {
        while load.acknowledged.load(SeqCst) < endure::scale(2000, 1_100_000) {
            load.goes_on(100);
        }
    });
    let ledger = workload.judge(&mut sandbox);
    println!("{ledger}");

    assert!(ledger.count(&["abandoned"]) > 0);
    for host in HOSTS {
        for conduct in host.conducts() {
            let words = [format!("{host:?}"), format!("{conduct:?}")];
            let [served, failed] =
                ["200", "500"].map(|it| ledger.count(&[&words[0], &words[1], it]));
            let holds = match conduct {
                Conduct::Honest => served > failed,
                Conduct::Late => served + failed > 0,
                _ if Conduct::HARMLESS.contains(&conduct) => served > 0,
                _ => served == 0 && failed > 0,
            };
            assert!(holds, "{words:?}: {served} served, {failed} failed");
        }
    }
}

/// A sandbox with two subjects and one worker, so that there is one connection pool to `backend`.
fn two_subjects(backend: &Backend) -> (Sandbox, [Deposit; 2]) {
    let mut sandbox = Sandbox::start();
    let deposits = ["0", "1"].map(|subject| Deposit::new(&sandbox, &["--subject", subject]));
    sandbox.divert(BANK, backend);
    sandbox.reconfigure(|config| config["workers"] = json!(1));
    (sandbox, deposits)
}

fn reply_to(request: &Message) -> String {
    let Answer::Bytes(bytes) = rows(request) else { unreachable!() };
    String::from_utf8(bytes).unwrap()
}

#[test]
fn a_connection_that_is_one_reply_behind_is_not_used_again_nor_is_one_that_could_be() {
    thread_local! {
        /// Each connection has its own thread.
        static OWED: std::cell::Cell<Option<String>> = const { std::cell::Cell::new(None) };
    }
    /// A connection's first request is answered twice. Each later request gets the previous
    /// request's reply.
    fn one_behind(reply: String) -> Answer {
        Answer::Bytes(OWED.replace(Some(reply.clone())).unwrap_or(reply).into())
    }
    let backend = Backend::start(|request| {
        let echo = format!("\r\nx-api-tran-id: {}\r\n", request.header("x-api-tran-id").unwrap());
        one_behind(reply_to(request).replacen("\r\n", &echo, 1))
    });
    let (sandbox, [first, second]) = two_subjects(&backend);
    let codes = [&first, &second, &second].map(|deposit| deposit.call().send().code());
    assert_eq!(codes, ["00000", "50007", "00000"]);

    // Without an echoed transaction id, the relay cannot detect a wrong reply. So after one extra
    // reply, the relay stops reusing connections.
    let calls = AtomicUsize::new(0);
    backend.script(move |request| match calls.fetch_add(1, SeqCst) {
        0 => Answer::Bytes(reply_to(request).repeat(2).into()),
        _ => one_behind(reply_to(request)),
    });
    for deposit in [&first, &second, &first, &second] {
        assert_eq!(
            text(&deposit.call().send().data()["trans_list"][0]["trans_memo"]),
            deposit.number(0)
        );
    }
    sandbox.wait_for_log("has sent a reply that nobody asked for");
}

#[test]
fn a_document_without_data_is_refused_too_if_it_echoes_another_call() {
    let (mut sandbox, org_code) = (Sandbox::start(), Host::Xml.org_code());
    let (token, backend) = (sandbox.tokens(org_code, &[]).access, Backend::start(rows));
    sandbox.divert(org_code, &backend);
    sandbox.reconfigure(|_| {});
    let list = sandbox.recipient(0).get(&format!("/v1/capital/loans?org_code={org_code}&limit=1"));
    for (id, code) in [("", "40403"), (&list.tran_id(), "40403"), ("ANOTHER", "50007")] {
        let body = format!(r#"<Response id="{id}"><Result>NOCUST</Result></Response>"#);
        backend.script(move |_| Answer::http(200, "", &body));
        assert_eq!(list.clone().token(&token).send().code(), code, "{id}");
    }
}
