//! 개별인증-001 (ch. 5.1.1, 첨부1) and the web flow behind it (ch. 3.2.1.1).

use serde_json::{Value, json};

use crate::harness::{Answer, BANK, Backend, Browser, Clock, Reply, Request, Sandbox, text};

/// The error in `reply`'s redirect to the registered callback. The redirect must carry the state
/// and the transaction id of `call`.
#[track_caller]
fn callback_error(sandbox: &Sandbox, call: &Request, reply: &Reply) -> String {
    let callback = format!("{}?", sandbox.recipient(0).field("redirect_uri"));
    assert!(reply.status == 302 && reply.location().as_str().starts_with(&callback), "{reply:?}");
    assert_eq!(reply.parameter("state").as_deref(), Some("S1"));
    assert_eq!(reply.parameter("api_tran_id"), Some(call.tran_id()));
    assert_eq!(reply.parameter("code"), None);
    reply.parameter("error").unwrap()
}

fn refusals(sandbox: &Sandbox) -> Vec<Value> {
    let events = sandbox.history().into_iter().filter(|record| record["kind"] == "consent_refused");
    events.map(|event| json!([event["cause"], event["reason"]])).collect()
}

#[test]
fn authorize_redirects_an_error_only_to_a_registered_callback() {
    let sandbox = Sandbox::start();
    let (recipient, other) = (sandbox.recipient(0), sandbox.recipient(1));
    let with = |name, value| recipient.authorize(BANK, sandbox.ci(0), &[(name, value)]);
    let usual = || recipient.authorize(BANK, sandbox.ci(0), &[]);

    let longer = format!("{}/x", recipient.field("redirect_uri"));
    for (call, description) in [
        (with("client_id", ""), "invalid_client_id"),
        (with("client_id", "nobody"), "invalid_client_id"),
        (with("redirect_uri", ""), "invalid_redirection"),
        (with("redirect_uri", &longer), "invalid_redirection"),
        (with("redirect_uri", other.field("redirect_uri")), "invalid_redirection"),
        (usual().edited("?", "?redirect_uri=https://evil.example&"), "invalid_redirection"),
    ] {
        let expected = json!({
            "error": "invalid_request", "error_description": description,
            "state": "S1", "api_tran_id": call.tran_id(),
        });
        let reply = call.send();
        assert_eq!(reply.expect(400, "invalid_request"), expected);
        assert_eq!(reply.header("content-type"), Some("application/json; charset=UTF-8"));
    }
    assert_eq!(
        usual().edited("GET", "POST").send().expect(405, "method_not_allowed")["state"],
        "S1"
    );

    let mut impostor = other.clone();
    impostor.party = recipient.party.clone();
    for (call, error) in [
        (with("response_type", "token"), "unsupported_response_type"),
        (with("response_type", ""), "invalid_request"),
        (with("org_code", ""), "invalid_request"),
        (with("org_code", "NOBODY0001"), "invalid_request"),
        (with("app_scheme", ""), "invalid_request"),
        (with("app_scheme", other.field("app_scheme")), "invalid_request"),
        (usual().edited("?", &format!("?org_code={BANK}&")), "invalid_request"),
        (usual().without("x-user-ci"), "invalid_request"),
        (usual().header("x-user-ci", "not base64!"), "invalid_request"),
        (usual().header("x-user-ci", &"A".repeat(104)), "invalid_request"),
        (usual().also("x-user-ci", sandbox.ci(1)), "invalid_request"),
        (impostor.authorize(BANK, sandbox.ci(0), &[]), "unauthorized_client"),
    ] {
        assert_eq!(callback_error(&sandbox, &call, &call.send()), error);
    }
    let too_long = "s".repeat(41);
    for call in [with("state", ""), with("state", &too_long), usual().without("x-api-tran-id")] {
        assert_eq!(call.send().parameter("error").unwrap(), "invalid_request");
    }

    for call in [usual(), usual().edited("/oauth", "/v2/oauth"), with("state", &too_long[1..])] {
        let reply = call.send();
        assert_eq!((reply.status, reply.header("x-api-tran-id")), (302, Some(&*call.tran_id())));
        assert!(reply.location().as_str().starts_with(sandbox.node("pages_url")));
    }
}

#[test]
fn a_login_that_gives_no_consent_tells_the_recipient_why_and_is_recorded() {
    let mut sandbox = Sandbox::start();
    let (recipient, mut browser) = (sandbox.recipient(0), Browser::new(&sandbox));
    let calls = [(); 7].map(|()| recipient.authorize(BANK, sandbox.ci(0), &[]));

    let someone_else = browser.log_in(&calls[0], 1);
    let mut outcomes = vec![browser.open(&someone_else)];
    let page = browser.consent_page(&calls[1], 0);
    outcomes.push(browser.submit(&page, &[("action", "cancel")]));
    let again = browser.submit(&page, &[]).location();
    assert_eq!(again, outcomes[1].location(), "a cancelled login stays cancelled");
    let return_with = |browser: &mut Browser, call: &Request, parameter: &str| {
        let back = browser.open(&call.send().location()).parameter("return_url").unwrap();
        browser.open(&format!("{back}&{parameter}").parse().unwrap())
    };
    outcomes.push(return_with(&mut browser, &calls[2], "error=access_denied"));
    outcomes.push(return_with(&mut browser, &calls[3], "ticket=madeup"));

    let ci = sandbox.ci(0).to_owned();
    let link = Backend::start(|_| Answer::http(200, "", ""));
    sandbox.reconfigure(|config| config["providers"][BANK]["endpoints"] = json!([link.url()]));
    let mut browser = Browser::new(&sandbox);
    for (call, result) in calls[4..].iter().zip([
        json!({ "ci": ci, "under_age": true }),
        json!({ "ci": ci, "rsp_code": "50001" }),
        json!({}),
    ]) {
        link.script(move |_| Answer::json(&result));
        outcomes.push(return_with(&mut browser, call, "ticket=t"));
    }

    let expected = [
        ("unauthorized_user", "wrong_subject"),
        ("access_denied", "cancelled"),
        ("access_denied", "cancelled"),
        ("access_denied", "login_failed"),
        ("unauthorized_user", "under_age"),
        ("server_error", "provider_refused"),
        ("server_error", "unconvertible"),
    ];
    let events = refusals(&sandbox);
    assert_eq!(events.len(), expected.len());
    for (n, (error, reason)) in expected.into_iter().enumerate() {
        assert_eq!(callback_error(&sandbox, &calls[n], &outcomes[n]), error);
        assert_eq!(events[n], json!([calls[n].tran_id(), reason]));
    }
}

#[test]
fn only_the_browser_that_logged_in_can_decide_and_only_on_what_was_offered() {
    let sandbox = Sandbox::start();
    let call = sandbox.recipient(0).authorize(BANK, sandbox.ci(0), &[]);
    let (mut browser, mut thief) = (Browser::new(&sandbox), Browser::new(&sandbox));

    let start = call.send().location();
    let cookie = thief.open(&start).header("set-cookie").unwrap().to_owned();
    for attribute in ["__Host-", "; Secure", "; HttpOnly", "; SameSite=Lax", "; Path=/"] {
        assert!(cookie.contains(attribute), "{cookie}");
    }
    assert_eq!(browser.open(&start).status, 403, "the first browser keeps a login");

    let back = browser.log_in(&call, 0);
    assert_eq!(thief.open(&back).status, 403);
    let address = browser.open(&back).location();
    assert_eq!(browser.open(&back).location(), address, "the back button does no harm");
    assert_eq!(thief.open(&address).status, 403);
    let page = browser.open(&address);
    let policy = page.header("content-security-policy").unwrap();
    assert!(policy.contains("default-src 'none'") && policy.contains("frame-ancestors 'none'"));
    assert!(!policy.contains("script-src") && !page.body.contains("<script"));
    assert_eq!(page.header("cache-control"), Some("no-store"));
    assert_eq!(page.header("referrer-policy"), Some("no-referrer"));

    assert_eq!(thief.submit(&page, &[]).status, 403);
    assert_eq!(Browser::new(&sandbox).submit(&page, &[]).status, 403);
    for (name, value, status) in [
        ("csrf", "", 403),
        ("csrf", "guess", 403),
        ("asset", "999", 400),
        ("scope", "bank.deposit", 400),
        ("opt_in", "is_consent_trans_category", 400),
        ("end_date", "29991231", 400),
        ("end_date", "20200101", 400),
        ("period", "20200101", 400),
        ("is_scheduled", "maybe", 400),
        ("action", "", 400),
    ] {
        assert_eq!(browser.submit(&page, &[(name, value)]).status, status, "{name}={value}");
    }

    let granted = browser.submit(&page, &[]);
    let callback = granted.location();
    let names: Vec<_> = callback.query_pairs().map(|(name, _)| name).collect();
    assert_eq!(
        (granted.status, names),
        (302, vec!["code".into(), "state".into(), "api_tran_id".into()])
    );
    assert_eq!(granted.parameter("api_tran_id"), Some(call.tran_id()));
    assert!(granted.parameter("code").unwrap().len() <= 128);
    assert_eq!(browser.submit(&page, &[]).location(), callback, "one login gives one consent");
}

#[test]
fn a_change_shows_the_earlier_choices_and_consents_reports_them() {
    let mut sandbox = Sandbox::start();
    let clock = Clock::start(&mut sandbox, "2021-12-01T12:00");
    let (recipient, mut browser) = (sandbox.recipient(0), Browser::new(&sandbox));
    let call = recipient.authorize(BANK, sandbox.ci(0), &[]);
    let page = browser.consent_page(&call, 0);
    let first = [("is_scheduled", "false"), ("end_date", "20221201"), ("period", "99991231")];
    assert_eq!(Browser::filled_in(&page)[2..], first, "nothing is ticked for the subject");

    let chosen = [
        ("asset", "1"),
        ("asset", "2"),
        ("opt_in", "is_consent_trans_memo"),
        ("is_scheduled", "true"),
        ("end_date", "20220301"),
        ("period", "end_date"),
    ];
    let code = browser.submit(&page, &chosen).parameter("code").unwrap();
    let tokens = recipient.redeem(BANK, &code).send().json();
    assert_eq!(tokens["scope"], "bank.list bank.deposit bank.loan", "the second is an overdraft");
    let consents = recipient.get(&format!("/v1/bank/consents?org_code={BANK}"));
    let expected = json!({
        "rsp_code": "00000", "rsp_msg": "성공", "is_scheduled": "true", "fnd_cycle": "1/w",
        "add_cycle": "1/w", "end_date": "20220301", "period": "20220301",
        "purpose": "전송요구를 통한 본인신용정보 통합조회 서비스의 이용", "is_consent_trans_memo": "true",
    });
    assert_eq!(consents.token(text(&tokens["access_token"])).send().data(), expected);

    clock.set("2021-12-20T12:00");
    let page = browser.consent_page(&call, 0);
    assert!(page.body.contains("전송요구 변경"));
    assert_eq!(Browser::filled_in(&page)[2..], chosen);
    let others = browser.consent_page(&sandbox.recipient(1).authorize(BANK, sandbox.ci(0), &[]), 0);
    assert!(!others.body.contains("전송요구 변경"), "choices belong to one service");

    clock.set("2021-12-20T12:20");
    assert_eq!(browser.submit(&page, &[]).status, 403, "a login does not wait for ever");
}

#[test]
fn outside_text_stays_text_and_a_list_that_fails_is_owned_up_to() {
    const MARKUP: &str = r#""><img src=x>"#;
    let mut sandbox = Sandbox::start();
    let backend = Backend::start(|request| {
        if !request.target().starts_with("/v1/bank/accounts?") {
            return Answer::http(500, "", "");
        }
        let is_last = request.target().contains("next_page=2");
        let account = json!({
            "account_num": if is_last { "222" } else { "111" }, "prod_name": format!("통장{MARKUP}"),
            "account_type": "1001", "account_status": "01",
        });
        Answer::data(json!({
            "reg_date": "20200101", "account_list": [account],
            "next_page": if is_last { "" } else { "2" },
        }))
    });
    sandbox.divert(BANK, &backend);
    sandbox.edit("registry.toml", |registry| {
        registry["services"][0]["name"] = MARKUP.into();
        registry["institutions"][0]["name"] = MARKUP.into();
    });
    sandbox.reconfigure(|_| {});
    let state = "a&code=b#<c>";
    let call = sandbox.recipient(0).authorize(BANK, sandbox.ci(0), &[("state", state)]);
    let mut browser = Browser::new(&sandbox);
    let page = browser.consent_page(&call, 0);
    assert!(!page.body.contains("<img") && page.body.contains("img src=x"), "{}", page.body);
    assert_eq!(page.body.matches("name=\"asset\"").count(), 2, "every page of the list is read");
    assert!(page.body.contains("일부 상품을 불러오지 못했습니다"));
    assert_eq!(browser.submit(&page, &[]).parameter("state").unwrap(), state);
}
