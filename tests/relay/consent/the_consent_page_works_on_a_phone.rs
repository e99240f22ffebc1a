//! The web flow in a real browser: a phone-sized screen, JavaScript off, and only taps and typing.

use serde_json::json;

use crate::harness::{Answer, BANK, Backend, Chromium, Sandbox, text, wait_until};

/// WCAG 2.2, success criterion 2.5.5.
const TARGET_PIXELS: f64 = 44.0;

#[test]
fn a_subject_logs_in_ticks_and_submits() {
    let mut sandbox = Sandbox::start();
    let page = "<title>script is off</title><script>document.title = 'script is on'</script>";
    let service = Backend::start(move |_| Answer::http(200, "content-type: text/html\r\n", page));
    let mut recipient = sandbox.recipient(0);
    let callback = format!("{}/callback", service.url());
    recipient.party["redirect_uri"] = callback.as_str().into();
    sandbox.edit("registry.toml", |file| file["services"][0]["redirect_uris"] = json!([callback]));
    sandbox.reconfigure(|_| {});
    let (chromium, subject) = (Chromium::start(), &sandbox.manifest["subjects"][0]);

    for (provider, taps, scope) in [
        (BANK, &["asset", "opt_in"][..], "bank.list bank.deposit"),
        ("CARD000001", &["asset", "scope"], "card.list card.card card.point"),
    ] {
        let start = recipient.authorize(provider, sandbox.ci(0), &[]).send().location();
        chromium.post("/url", &json!({ "url": start.as_str() }));
        chromium.type_in("[name=login]", text(&subject["login"]));
        chromium.type_in("[name=password]", text(&subject["password"]));
        chromium.click("[value=login]");
        for name in taps {
            chromium.click(&format!("label:has([name={name}]) span"));
        }
        chromium.type_in("[name=is_scheduled][value=true]", " ");
        chromium.screenshot(&format!("consent-{provider}"));

        let layout = chromium.devtools("Page.getLayoutMetrics", &json!({}));
        assert_eq!(layout["cssContentSize"]["width"], Chromium::WIDTH, "it scrolls sideways");
        for target in chromium.find("label, button") {
            let height = chromium.get(&format!("{target}/rect"))["height"].as_f64().unwrap();
            assert!(height >= TARGET_PIXELS, "{}", chromium.get(&format!("{target}/text")));
        }
        let tree = chromium.devtools("Accessibility.getFullAXTree", &json!({}));
        let mut controls = tree["nodes"].as_array().unwrap().clone();
        let roles = ["checkbox", "radio", "button", "group"];
        controls.retain(|node| roles.iter().any(|role| node["role"]["value"] == *role));
        assert!(controls.len() > 10 && controls.iter().all(|node| node["name"]["value"] != ""));

        chromium.click("[value=agree]");
        wait_until("the browser is back", || chromium.get("/title") == "script is off");
        let back: url::Url = text(&chromium.get("/url")).parse().unwrap();
        let (_, code) = back.query_pairs().find(|(name, _)| name == "code").unwrap();
        let tokens = recipient.redeem(provider, &code).send().json();
        assert_eq!(tokens["scope"], scope);
        let industry = scope.split('.').next().unwrap();
        let consents = recipient.get(&format!("/v1/{industry}/consents?org_code={provider}"));
        assert_eq!(
            consents.token(text(&tokens["access_token"])).send().data()["is_scheduled"],
            "true"
        );
    }
}
