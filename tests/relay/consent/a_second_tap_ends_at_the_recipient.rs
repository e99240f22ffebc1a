//! The browser that began a login may repeat any step of it. No other browser may.

use serde_json::json;
use url::{Position, Url};

use crate::harness::sector::claims;
use crate::harness::{
    Answer, BANK, Backend, Browser, Chromium, Database, Reply, Request, Sandbox, Tokens, text,
    wait_until,
};

fn redeem(sandbox: &Sandbox, back: &Reply) -> Tokens {
    sandbox.recipient(0).redeem(BANK, &back.parameter("code").unwrap()).send().tokens()
}

fn opens(sandbox: &Sandbox, tokens: &Tokens) -> bool {
    sandbox.list_accounts(tokens).send().status == 200
}

fn events(sandbox: &Sandbox) -> Vec<String> {
    let events = sandbox.history().into_iter().filter(|record| record["kind"] != "call");
    events.map(|event| text(&event["kind"]).replace("consent_", "")).collect()
}

/// Follows the relay's redirects, up to a page or a redirect to another party.
fn follow(sandbox: &Sandbox, browser: &mut Browser, url: &Url) -> Reply {
    let reply = browser.open(url);
    let stays =
        reply.header("location").is_some_and(|it| it.starts_with(sandbox.node("pages_url")));
    if stays { follow(sandbox, browser, &reply.location()) } else { reply }
}

fn on_both_stores(test: impl Fn(&Sandbox)) {
    test(&Sandbox::start());
    let database = Database::start();
    test(&Sandbox::start_with(|up| up.args(["--postgres", &database.url()])));
}

#[test]
fn simultaneous_copies_of_each_step_give_one_consent() {
    on_both_stores(|sandbox| {
        let mut browser = Browser::new(sandbox);
        let back = browser.log_in(&sandbox.recipient(0).authorize(BANK, sandbox.ci(0), &[]), 0);
        let (pages, cookie) =
            (sandbox.recipient(0).at(sandbox.node("pages_url")), browser.cookie.clone().unwrap());
        let race = |request: Request| Request::race(&vec![request.header("cookie", &cookie); 3]);

        let returns = race(pages.get(&back[Position::BeforePath..]));
        let shown: Vec<_> =
            returns.iter().map(|it| follow(sandbox, &mut browser, &it.location())).collect();
        assert!(shown.iter().all(|page| page.status == 200 && page.body == shown[0].body));

        let mut form = Browser::filled_in(&shown[0]);
        form.push(("action", "agree"));
        let taps = race(pages.post_form("/consent", &form));
        assert!(taps.iter().all(|tap| tap.location() == taps[0].location()));
        assert!(opens(sandbox, &redeem(sandbox, &taps[0])));
        assert_eq!(events(sandbox), ["granted"]);
    });
}

#[test]
fn every_step_can_be_repeated_after_the_code_was_used() {
    on_both_stores(|sandbox| {
        let (mut browser, mut other) = (Browser::new(sandbox), Browser::new(sandbox));
        let authorize = sandbox.recipient(0).authorize(BANK, sandbox.ci(0), &[]);
        other.open(&authorize.send().location());
        let back = browser.log_in(&authorize, 0);
        let (address, mut start) = (browser.open(&back).location(), back.clone());
        start.set_path("/consent/start");
        let page = browser.open(&address);
        let mut spent = browser.submit(&page, &[]);
        let first = redeem(sandbox, &spent);

        for step in [Some(&start), Some(&back), Some(&address), None] {
            let repeat = |browser: &mut Browser| match step {
                Some(url) => follow(sandbox, browser, url),
                None => browser.submit(&page, &[]),
            };
            assert_eq!(
                [repeat(&mut other).status, repeat(&mut Browser::new(sandbox)).status],
                [403; 2]
            );
            let again = repeat(&mut browser);
            let reused = sandbox.recipient(0).redeem(BANK, &spent.parameter("code").unwrap());
            reused.send().expect(400, "invalid_grant");
            assert!(opens(sandbox, &redeem(sandbox, &again)) && opens(sandbox, &first));
            spent = again;
        }
        assert_eq!(events(sandbox), ["granted"]);

        // An old page does not bring back a consent that has been withdrawn.
        let token = [("token", &*first.access)];
        sandbox.recipient(0).oauth("/oauth/2.0/revoke", BANK, &token).send().data();
        for changes in [&[][..], &[("asset", "0")]] {
            assert_eq!(browser.submit(&page, changes).parameter("error").unwrap(), "access_denied");
        }
        assert_eq!(events(sandbox), ["granted", "withdrawn"]);
    });
}

#[test]
fn the_subjects_last_answer_counts() {
    let sandbox = Sandbox::start();
    let mut browser = Browser::new(&sandbox);
    let page = browser.consent_page(&sandbox.recipient(0).authorize(BANK, sandbox.ci(0), &[]), 0);
    let wide = redeem(&sandbox, &browser.submit(&page, &[("asset", "0")]));
    let narrow = redeem(&sandbox, &browser.submit(&page, &[]));
    assert_eq!(claims(&narrow.access)["scope"], "bank.list");
    assert!(!opens(&sandbox, &wide) && opens(&sandbox, &narrow));

    // One login cannot store consents without end.
    let statuses =
        ["0", "1", "0", "1", "0"].map(|asset| browser.submit(&page, &[("asset", asset)]).status);
    assert_eq!(statuses, [302, 302, 302, 302, 400]);
    let last = redeem(&sandbox, &browser.submit(&page, &[("asset", "1")]));

    sandbox.operate(&["registry", "block", "--institution", BANK, "--reason", "breach"]);
    let cancelled = browser.submit(&page, &[("action", "cancel")]);
    assert_eq!(cancelled.parameter("error").unwrap(), "access_denied");
    sandbox.operate(&["registry", "unblock", "--institution", BANK]);
    assert!(!opens(&sandbox, &last));
    assert_eq!(events(&sandbox)[5..], ["changed", "withdrawn", "refused"]);
}

#[test]
fn a_lost_cookie_does_not_lose_the_login() {
    let sandbox = Sandbox::start();
    let start = sandbox.recipient(0).authorize(BANK, sandbox.ci(0), &[]).send().location();
    let pages = sandbox.recipient(0).at(sandbox.node("pages_url"));
    let open = pages.get(&start[Position::BeforePath..]).header("accept", "text/html,*/*;q=0.8");
    let [_lost, arrived] = [(); 2].map(|()| open.send());
    let mut browser = Browser::new(&sandbox);
    browser.cookie = arrived.header("set-cookie").unwrap().split(';').next().map(str::to_owned);
    let login = browser.open(&arrived.location());
    assert!(login.parameter("return_url").is_some());
    let mut too_early = start.clone();
    too_early.set_path("/consent");
    assert_eq!(follow(&sandbox, &mut browser, &too_early).location(), login.location());
    assert_eq!(open.send().status, 403);
}

#[test]
fn two_taps_in_chromium_end_with_a_code_that_works() {
    let mut sandbox = Sandbox::start();
    // A "204 No Content" leaves the page on the screen, as a reply that is still on its way does.
    let service = Backend::start(|_| Answer::http(204, "", ""));
    let (mut recipient, callback) = (sandbox.recipient(0), format!("{}/callback", service.url()));
    recipient.party["redirect_uri"] = callback.as_str().into();
    sandbox.edit("registry.toml", |file| file["services"][0]["redirect_uris"] = json!([callback]));
    sandbox.reconfigure(|_| {});
    let (chromium, subject) = (Chromium::start(), &sandbox.manifest["subjects"][0]);
    let start = recipient.authorize(BANK, sandbox.ci(0), &[]).send().location();
    chromium.post("/url", &json!({ "url": start.as_str() }));
    chromium.type_in("[name=login]", text(&subject["login"]));
    chromium.type_in("[name=password]", text(&subject["password"]));
    chromium.click("[value=login]");

    chromium.click("[value=agree]");
    service.wait_for(1);
    service.script(|_| Answer::http(200, "content-type: text/html\r\n", "<title>back</title>"));
    chromium.click("[value=agree]");
    wait_until("the browser is back", || chromium.get("/title") == "back");
    let back: Url = text(&chromium.get("/url")).parse().unwrap();
    let (_, code) = back.query_pairs().find(|(name, _)| name == "code").unwrap();
    assert!(opens(&sandbox, &recipient.redeem(BANK, &code).send().tokens()));
    assert_eq!(events(&sandbox), ["granted"]);
}
