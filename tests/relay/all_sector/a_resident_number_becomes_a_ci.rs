//! 전송요구-008 and 009: the window, the provider's check, the conversion, and the one-time code.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::sector::{BY_CI, BY_ID_TOKEN, HOSPITAL};
use crate::harness::stored::files;
use crate::harness::support::{BY_NUMBER, Window};
use crate::harness::{
    Answer, Backend, Browser, Chromium, Clock, Database, Reply, Request, Sandbox, text, wait_until,
};

/// A well-formed resident number that belongs to no subject.
const UNKNOWN_NUMBER: &str = "8501019000001";

fn result(sandbox: &Sandbox, back: &Reply) -> Value {
    assert_eq!(back.parameter("state").unwrap(), "S1");
    let collect = sandbox.calls(0, BY_NUMBER).collect(&back.parameter("code").unwrap());
    collect.send().success()["result"].take()
}

fn is_member(sandbox: &Sandbox, subject: usize) -> bool {
    let ask =
        sandbox.support_of(0).post("/v1/user/verify", &json!({ "user_id": sandbox.ci(subject) }));
    ask.header("X-Dst-Inst-Cd", BY_NUMBER).send().success()["is_member"] == "true"
}

/// The window's events. Each is shown as its `reason`, or as its kind if it has no reason.
fn steps(sandbox: &Sandbox) -> String {
    let mut events = sandbox.history();
    events.retain(|it| it["kind"] == "number_consented" || it["kind"] == "ci_conversion");
    let names = events.iter().map(|it| it["reason"].as_str().unwrap_or(text(&it["kind"])));
    names.collect::<Vec<_>>().join(" ")
}

#[test]
fn the_provider_learns_the_ci_and_the_code_works_once_for_its_own_credential() {
    let mut sandbox = Sandbox::all_sector();
    assert!(!is_member(&sandbox, 0));
    let code = sandbox.window(0).enter(sandbox.number(0), &[]).parameter("code").unwrap();
    let late = sandbox.window(1).enter(sandbox.number(1), &[]).parameter("code").unwrap();
    assert!(is_member(&sandbox, 0) && !is_member(&sandbox, 2));
    assert_eq!(steps(&sandbox), ["number_consented generated delivered"; 2].join(" "));

    let clock = Clock::of(&sandbox);
    clock.shift(0);
    clock.restart(&mut sandbox, Signal::KILL);
    let (calls, session) = (sandbox.calls(0, BY_NUMBER), &code[..64]);
    assert_eq!(sandbox.calls(1, BY_NUMBER).collect(&code).send().outcome(), "400 40001");
    for guess in [session, &format!("{session}{:032}", 0), "한".repeat(32).as_str()] {
        assert_eq!(calls.collect(guess).send().outcome(), "400 40001");
    }
    let mut replies = Request::race(&[(); 10].map(|()| calls.collect(&code)));
    replies.retain(|reply| reply.status == 200);
    assert_eq!(replies.iter().map(|it| it.success()["result"].take()).collect::<Vec<_>>(), ["01"]);

    clock.shift(601);
    assert_eq!(calls.collect(&late).send().outcome(), "400 40001");
}

#[test]
fn membership_is_told_only_to_a_recipient_that_may_go_on_to_ask() {
    let sandbox = Sandbox::all_sector();
    let (support, data) = (sandbox.support_of(1), sandbox.tokens(BY_CI, &["--recipient", "1"]));
    let ask = |provider| {
        let request = support.post("/v1/user/verify", &json!({ "user_id": sandbox.ci(0) }));
        request.header("X-Dst-Inst-Cd", provider)
    };
    assert_eq!(ask(BY_CI).send().success()["is_member"], "true");
    assert_eq!(ask(BY_CI).token(&data.access).send().outcome(), "401 40101");
    assert_eq!(ask(HOSPITAL).send().outcome(), "401 40104");
    assert_eq!(ask(BY_ID_TOKEN).send().outcome(), "404 40401");
    sandbox.sync(|lists| {
        let credentials = lists["credentials"].as_array_mut().unwrap();
        credentials.retain(|it| it["client_id"] != "planpick-comms00001");
    });
    assert_eq!(ask(BY_CI).send().outcome(), "401 40104");
}

#[test]
fn anothers_number_looks_like_one_that_is_not_held_and_attempts_run_out() {
    let mut sandbox = Sandbox::all_sector();
    sandbox.reconfigure(|config| {
        let agency = &mut config["identity_agency"];
        (agency["attempts_per_subject"], agency["attempts_per_service"]) = (2.into(), 3.into());
        agency["miss_time"] = "400ms".into();
    });
    for number in [UNKNOWN_NUMBER, sandbox.number(1)] {
        let (mut window, started) = (sandbox.window(0), Instant::now());
        let back = window.enter(number, &[]);
        assert!(started.elapsed() >= Duration::from_millis(400));
        // The window is already used, so the correct number now changes nothing.
        assert_eq!(window.enter(sandbox.number(0), &[]).location(), back.location());
        assert_eq!(result(&sandbox, &back), "02");
    }
    assert!(!is_member(&sandbox, 0) && !is_member(&sandbox, 1));
    assert_eq!(steps(&sandbox), "number_consented not_held number_consented generated discarded");

    sandbox.stop_relay(Signal::KILL);
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    let enter = |subject| sandbox.window(subject).enter(sandbox.number(subject), &[]);
    assert_eq!(enter(0).parameter("error_description").unwrap(), "too_many_attempts");
    assert_eq!(result(&sandbox, &enter(1)), "01");
    assert_eq!(enter(2).parameter("error_description").unwrap(), "too_many_attempts");
    assert!(!is_member(&sandbox, 0) && !is_member(&sandbox, 2));

    Clock::of(&sandbox).shift(24 * 3600);
    Clock::of(&sandbox).restart(&mut sandbox, Signal::TERM);
    assert_eq!(result(&sandbox, &sandbox.window(0).enter(sandbox.number(0), &[])), "01");
}

#[test]
fn nothing_is_asked_without_agreement_a_whole_number_and_the_browser_that_came_first() {
    let sandbox = Sandbox::all_sector();
    let (calls, ci, number) = (sandbox.calls(0, BY_NUMBER), sandbox.ci(0), sandbox.number(0));
    for (request, outcome) in [
        (sandbox.calls(0, BY_CI).open_window(ci), "404 40401"),
        (calls.open_window(ci).edited("callback", "elsewhere"), "400 40001"),
        (calls.open_window(ci).edited("client_secret=", "client_secret=0"), "400 40001"),
        (calls.open_window("not a CI"), "400 40002"),
    ] {
        assert_eq!(request.send().outcome(), outcome);
    }

    let mut window = sandbox.window(0);
    let mut stranger = Browser::new(&sandbox);
    assert_eq!(stranger.open(&window.url).status, 403);
    assert_eq!(stranger.post(&window.url, &Window::form(&window.page, number, &[])).status, 403);
    assert_eq!(window.enter(number, &[("csrf", "0")]).status, 403);
    for (change, words) in [
        (("agreed", ""), "동의해 주세요"),
        (("front", "881315"), "다시 확인해 주세요"),
        (("back", "900001"), "다시 확인해 주세요"),
    ] {
        let page = window.enter(number, &[change]);
        assert!(page.status == 400 && page.body.contains(words), "{}", page.body);
        assert!(!page.body.contains(&format!("\"{}\"", &number[..6])));
    }
    let back = window.enter(number, &[("action", "cancel")]);
    assert_eq!(
        (back.parameter("error").unwrap(), back.parameter("code")),
        ("access_denied".into(), None)
    );
    assert_eq!(steps(&sandbox), "");
}

#[test]
fn two_taps_convert_once_and_an_agency_that_fails_is_never_taken_for_an_answer() {
    let mut sandbox = Sandbox::all_sector();
    let (ci, agency) = (sandbox.ci(0).to_owned(), Backend::start(|_| Answer::HangUp));
    sandbox.reconfigure(|config| config["identity_agency"]["url"] = agency.url().into());
    for reply in [
        json!({ "rsp_code": "50001", "ci": ci }),
        json!({ "rsp_code": "20001", "ci": ci, "tx_id": "another" }),
        json!({ "rsp_code": "20001" }),
    ] {
        agency.script(move |asked| {
            let mut reply = reply.clone();
            reply.as_object_mut().unwrap().entry("tx_id").or_insert(asked.json()["tx_id"].take());
            Answer::json(&reply)
        });
        let back = sandbox.window(0).enter(sandbox.number(0), &[]);
        assert_eq!(back.parameter("error").unwrap(), "temporarily_unavailable");
    }
    assert!(!is_member(&sandbox, 0));

    agency.script(move |asked| {
        Answer::json(&json!({ "rsp_code": "20001", "ci": ci, "tx_id": asked.json()["tx_id"] }))
    });
    let (window, mut client) = (sandbox.window(0), sandbox.recipient(0));
    window.url.authority().clone_into(&mut client.address);
    let form = Window::form(&window.page, sandbox.number(0), &[]);
    let tap = client.post_form(window.url.path(), &form);
    let taps =
        Request::race(&vec![tap.header("cookie", window.browser.cookie.as_ref().unwrap()); 4]);
    assert!(taps.iter().all(|tap| tap.location() == taps[0].location()));
    assert_eq!((result(&sandbox, &taps[0]), agency.received().len()), ("01".into(), 1));
}

#[test]
fn the_same_browser_gets_a_new_code_after_the_result_was_lost() {
    let sandbox = Sandbox::all_sector();
    let (calls, mut window) = (sandbox.calls(0, BY_NUMBER), sandbox.window(0));
    let mut backs = vec![window.enter(sandbox.number(0), &[])];
    for is_reload in [true, false] {
        let spent = backs.last().unwrap();
        assert_eq!(result(&sandbox, spent), "01");
        let collect = calls.collect(&spent.parameter("code").unwrap());
        let url = window.url.clone();
        assert_eq!(Browser::new(&sandbox).open(&url).status, 403);
        backs.push(if is_reload {
            window.browser.open(&url)
        } else {
            window.enter(sandbox.number(0), &[])
        });
        assert_eq!(collect.send().outcome(), "400 40001", "a code works once");
    }
    assert_eq!(result(&sandbox, &backs[2]), "01");
    assert_eq!(steps(&sandbox), "number_consented generated delivered");
}

#[test]
fn no_number_is_in_the_data_folder_the_log_the_metrics_or_the_history() {
    let mut sandbox = Sandbox::all_sector();
    sandbox.reconfigure(|config| config["log"]["level"] = "trace".into());
    let numbers =
        [sandbox.number(0), sandbox.number(1), UNKNOWN_NUMBER, "8813019000002"].map(str::to_owned);
    for number in &numbers {
        sandbox.window(0).enter(number, &[]);
    }
    let echo = Backend::start(|asked| Answer::http(500, "", &asked.body));
    let mut seen = sandbox.admin("/metrics").unwrap().body.clone().into_bytes();
    // Read before a restart, while the data is still uncompressed in the write-ahead log.
    seen.extend(files(&sandbox.path("data")).into_values().flatten());
    for party in ["/identity_agency/url", "/providers/COMMS00003/endpoints/0"] {
        sandbox.reconfigure(|config| *config.pointer_mut(party).unwrap() = echo.url().into());
        sandbox.window(0).enter(&numbers[0], &[]);
        seen.extend(files(&sandbox.path("data")).into_values().flatten());
    }
    assert!(steps(&sandbox).ends_with("agency_failed number_consented provider_failed"));
    seen.extend(sandbox.operate(&["history", "export"]).bytes());
    sandbox.stop_relay(Signal::TERM);
    seen.extend(files(&sandbox.path("data")).into_values().flatten());
    seen.extend(sandbox.log().bytes());

    let holds = |text: &str| memchr::memmem::find(&seen, text.as_bytes()).is_some();
    assert!(holds("a resident registration number was not converted") && holds("discarded"));
    for number in &numbers {
        let (front, back) = number.split_at(6);
        for form in [
            number.clone(),
            format!("front={front}"),
            format!("back={back}"),
            format!("\"{back}\""),
        ] {
            assert!(!holds(&form), "{form}");
        }
    }
}

#[test]
fn in_a_cluster_any_node_takes_the_next_step_and_counts_the_others_calls() {
    let database = Database::start();
    let cluster = ["--regime", "all-sector", "--postgres", &database.url(), "--nodes", "2"];
    let sandbox = Sandbox::start_with(|up| up.args(cluster));
    let second =
        |key: &str| text(&sandbox.manifest["nodes"][1][key]).trim_start_matches("https://");
    let (mut window, calls) = (sandbox.window(0), sandbox.calls(0, BY_NUMBER));
    window.url = format!("https://{}{}", second("pages_url"), window.url.path()).parse().unwrap();
    let collect = calls.collect(&window.enter(sandbox.number(0), &[]).parameter("code").unwrap());
    let replies = Request::race(&[collect.clone().at(second("partner_url")), collect]);
    assert_eq!(replies.iter().filter(|reply| reply.status == 200).count(), 1);

    let tokens = sandbox.tokens(BY_NUMBER, &[]);
    calls.contracts(&tokens.access).at(second("partner_url")).send().success();
    let counts = sandbox.platform().post("/v1/transfers", &json!({ "csi": tokens.csi() }));
    assert_eq!(counts.send().success()["api_list"][0]["success_cnt"], "1");
}

#[test]
fn a_number_goes_to_no_other_host_in_the_clear() {
    let sandbox = Sandbox::all_sector();
    sandbox.edit("relay.toml", |it| it["identity_agency"]["url"] = "http://agency.example".into());
    assert!(sandbox.refused(&["check"]).contains("must be https://"));
}

#[test]
fn the_window_works_on_a_phone_without_script() {
    let mut sandbox = Sandbox::all_sector();
    let service =
        Backend::start(|_| Answer::http(200, "content-type: text/html\r\n", "<title>back</title>"));
    let (mut calls, callback) =
        (sandbox.calls(0, BY_NUMBER), format!("{}/callback", service.url()));
    calls.client.party["redirect_uri"] = callback.as_str().into();
    sandbox.register(calls.credential("client_id"), "redirect_uris", json!([callback]));
    sandbox.reconfigure(|_| {});
    let chromium = Chromium::start();
    let come_back = |button| {
        chromium.click(button);
        wait_until("the browser is back", || chromium.get("/title") == "back");
        let back: url::Url = text(&chromium.get("/url")).parse().unwrap();
        back.query_pairs().next().unwrap().1.into_owned()
    };
    let open = || {
        let url = calls.open_window(sandbox.ci(0)).send().success()["window_url"].take();
        chromium.post("/url", &json!({ "url": url }));
    };

    open();
    assert_eq!(come_back("[value=cancel]"), "access_denied");
    open();
    let (front, back) = sandbox.number(0).split_at(6);
    chromium.click("label:has([name=agreed]) span");
    chromium.type_in("[name=front]", front);
    chromium.type_in("[name=back]", back);
    chromium.screenshot("resident-number");
    let layout = chromium.devtools("Page.getLayoutMetrics", &json!({}));
    assert_eq!(layout["cssContentSize"]["width"], Chromium::WIDTH, "it scrolls sideways");
    for control in chromium.find("input:not([type=hidden]), button") {
        assert_ne!(chromium.get(&format!("{control}/computedlabel")), "");
    }
    assert_eq!(calls.collect(&come_back("[value=agree]")).send().success()["result"], "01");
}
