//! 앱방식 개별인증 (ch. 3.2.1.1, 1-나), completed over the provider link.

use serde_json::{Value, json};
use url::Url;

use crate::harness::sector::claims;
use crate::harness::{BANK, Reply, Sandbox, day, text};

const APP: &str = "CARD000002";

fn parameter(url: &Value, name: &str) -> String {
    let url: Url = text(url).parse().unwrap();
    url.query_pairs().find(|(given, _)| given == name).unwrap().1.into_owned()
}

fn begin(sandbox: &Sandbox) -> String {
    let reply = sandbox.recipient(0).authorize(APP, sandbox.ci(0), &[]).send();
    parameter(&reply.json()["app_scheme_android"], "session")
}

fn tell(sandbox: &Sandbox, session: &str, step: &str, body: &Value) -> Reply {
    sandbox.provider(APP).post(&format!("/link/v1/sessions/{session}/{step}"), body).send()
}

fn terms() -> Value {
    json!({
        "is_scheduled": "true", "fnd_cycle": "1/w", "add_cycle": "1/2w", "end_date": day(30),
        "purpose": "통합조회", "period": "99991231", "is_consent_merchant_name_regno": "false",
        "target_info": [
            { "scope": "card.list" },
            { "scope": "card.point" },
            { "scope": "card.card", "asset_list": [{ "asset": "C1" }] },
        ],
    })
}

#[test]
fn the_app_flow_ends_in_a_code_a_refusal_or_a_cancellation() {
    let sandbox = Sandbox::start();
    let (recipient, ci) = (sandbox.recipient(0), sandbox.ci(0));
    let back_to_app = |result| format!("{}?rsp_code={result}", recipient.field("app_scheme"));

    let call = recipient.authorize(APP, ci, &[]);
    let reply = call.send();
    let session = parameter(&reply.json()["app_scheme_android"], "session");
    let expected = json!({
        "org_code": APP,
        "app_scheme_ios": format!("mydataProviderApp01://consent?session={session}"),
        "install_url_ios": "https://store.example/ios/appcard",
        "app_scheme_android": format!("appcard://consent?session={session}"),
        "install_url_android": "https://store.example/android/appcard",
    });
    assert_eq!((reply.status, reply.json()), (200, expected));
    let unregistered = recipient.authorize(APP, ci, &[("app_scheme", "other://consent")]);
    assert_eq!(unregistered.send().parameter("error").unwrap(), "invalid_request");

    // Only the requested provider may continue the session, and only in the app flow.
    let (consent, path) =
        (json!({ "ci": ci, "terms": terms() }), format!("/link/v1/sessions/{session}/consent"));
    recipient.post(&path, &consent).send().expect(401, "40104");
    sandbox.provider(BANK).post(&path, &consent).send().expect(404, "40402");
    let on_the_web = recipient.authorize(BANK, ci, &[]).send().parameter("session").unwrap();
    let shortcut = sandbox.provider(BANK).post(&path, &consent).edited(&session, &on_the_web);
    shortcut.send().expect(404, "40402");

    assert!(tell(&sandbox, &session, "login", &json!({ "ci": ci })).data()["earlier"].is_null());
    for (name, value) in [
        ("end_date", json!(day(370))),
        ("end_date", json!(day(-2))),
        ("fnd_cycle", json!("1/d")),
        ("purpose", json!("")),
        ("target_info", json!([{ "scope": "card.point" }])),
        ("target_info", json!([{ "scope": "card.list" }, { "scope": "bank.deposit" }])),
        ("target_info", json!([{ "scope": "card.list" }, { "scope": "card.card" }])),
    ] {
        let mut wrong = consent.clone();
        wrong["terms"][name] = value;
        assert_eq!(tell(&sandbox, &session, "consent", &wrong).outcome(), "400 40001", "{wrong}");
    }
    let granted = tell(&sandbox, &session, "consent", &consent).data();
    assert_eq!(granted["app_return_url"], back_to_app("01"));
    assert_eq!(parameter(&granted["redirect_url"], "api_tran_id"), call.tran_id());
    assert_eq!(tell(&sandbox, &session, "consent", &consent).data(), granted);
    let mut other_terms = consent.clone();
    other_terms["terms"]["is_scheduled"] = "false".into();
    tell(&sandbox, &session, "consent", &other_terms).expect(404, "40402");
    tell(&sandbox, &session, "cancel", &json!({})).expect(404, "40402");
    let code = parameter(&granted["redirect_url"], "code");
    assert_eq!(
        recipient.redeem(APP, &code).send().json()["scope"],
        "card.list card.point card.card"
    );

    // The recipient's reply was lost, so the app asks again.
    let again = tell(&sandbox, &session, "consent", &consent).data();
    recipient.redeem(APP, &code).send().expect(400, "invalid_grant");
    let tokens = recipient.redeem(APP, &parameter(&again["redirect_url"], "code")).send().tokens();
    assert_eq!(claims(&tokens.access)["csi"], granted["consent_id"]);

    let change = tell(&sandbox, &begin(&sandbox), "login", &json!({ "ci": ci })).data();
    assert_eq!(change["earlier"], terms());
    let someone_else = json!({ "ci": sandbox.ci(1), "terms": terms() });
    for (step, body, error, result) in [
        ("login", &someone_else, "unauthorized_user", "02"),
        ("consent", &someone_else, "unauthorized_user", "02"),
        ("cancel", &json!({}), "access_denied", "03"),
    ] {
        let session = begin(&sandbox);
        let ended = tell(&sandbox, &session, step, body).data();
        assert_eq!(parameter(&ended["redirect_url"], "error"), error);
        assert_eq!(
            (text(&ended["app_return_url"]), &ended["earlier"]),
            (&*back_to_app(result), &Value::Null)
        );
        for (step, body) in [(step, body), ("consent", &consent)] {
            assert_eq!(tell(&sandbox, &session, step, body).data(), ended);
        }
    }
}

#[test]
fn a_link_that_the_standards_reply_cannot_carry_loads_and_doctor_warns_of_it() {
    let sandbox = Sandbox::start();
    let doctor =
        || String::from_utf8(sandbox.command(&["doctor"]).output().unwrap().stdout).unwrap();
    for (key, most) in [("install_url_ios", 100), ("app_scheme_android", 400)] {
        let set = |length| {
            let link = format!("{:x<length$}", "https://").into();
            sandbox.edit("relay.toml", |config| config["providers"][APP]["login"][key] = link);
        };
        set(most + 1);
        sandbox.operate(&["check"]);
        assert!(doctor().contains(&format!("login.{key}: is not a link of up to {most} ASCII")));
        set(most);
        assert!(!doctor().contains(key));
    }
}
