use openssl::sha::sha256;
use serde_json::{Value, json};

use crate::harness::signing::{Draft, Form, post};
use crate::harness::{Answer, Backend, Sandbox, text};

fn url(sandbox: &Sandbox, ca: usize, path: &str) -> String {
    format!("{}{path}", text(&sandbox.manifest["simple_cas"][ca]["url"]))
}

fn set_faults(sandbox: &Sandbox, faults: &[&str]) {
    let state = json!({ "faults": faults }).to_string();
    assert_eq!(post(&url(sandbox, 0, "/state"), "", &state).status, 200);
}

/// Calls 통합인증-101, 102 and 103 as a recipient does. Returns the form to send to the relay.
pub fn signed(sandbox: &Sandbox, ca: usize) -> Form {
    let Draft { content, fields: mut form, .. } = Draft::new(sandbox);
    let [code, id, secret] = ["org_code", "client_id", "client_secret"]
        .map(|key| text(&sandbox.manifest["simple_cas"][ca][key]));
    form.set_ca(code);
    let trace = format!("x-api-tran-id: {}\r\n", sandbox.recipient(0).new_tran_id());
    let credential =
        format!("grant_type=client_credentials&scope=ca&client_id={id}&client_secret={secret}");
    let token = post(&url(sandbox, ca, "/oauth/2.0/token"), &trace, &credential).json();
    let headers = format!("{trace}authorization: Bearer {}\r\n", text(&token["access_token"]));
    let call =
        |path, body: Value| post(&url(sandbox, ca, path), &headers, &body.to_string()).data();

    let consent = content["consent"].to_string();
    let list =
        json!([{ "consent": hex::encode(sha256(consent.as_bytes())), "tx_id": form.0["tx_id"] }]);
    let asked = json!({ "sign_tx_id": "1", "user_ci": form.0["username"], "consent_list": list });
    let signing = call("/ca/sign_request", asked);
    assert_eq!(post(text(&signing["sign_web_url"]), "", "").status, 200);
    let result =
        call("/ca/sign_result", json!({ "sign_tx_id": "1", "cert_tx_id": signing["cert_tx_id"] }));

    form.0.retain(|name, _| !name.ends_with("_nonce"));
    form.set("auth_type", "1");
    form.set("consent_type", "1");
    form.set("cert_tx_id", text(&signing["cert_tx_id"]));
    form.set_measured("consent", consent);
    form.set_measured("password", text(&result["signed_consent_list"][0]["signed_consent"]).into());
    form
}

#[test]
fn only_the_signed_consent_of_the_named_subject_earns_tokens_and_only_once() {
    let sandbox = Sandbox::start();
    let good = signed(&sandbox, 0);
    let changed = |change: &dyn Fn(&mut Form)| {
        let mut form = good.clone();
        change(&mut form);
        form
    };
    let reworded = |old, new| {
        changed(&|form| form.set_measured("consent", good.0["consent"].replace(old, new)))
    };
    let named = |ci: &str| changed(&|form| form.set("username", ci));
    for (form, description, reason) in [
        (reworded("조회", "판매"), "SIGN_100", "ca_rejected_signature"),
        (
            changed(&|form| form.edit("password", |cms| cms.truncate(99))),
            "SIGN_100",
            "ca_rejected_signature",
        ),
        (changed(&|form| form.set_ca("SIMPLECA02")), "SIGN_100", "ca_rejected_signature"),
        (changed(&|form| form.set_ca("JOINTCA001")), "SIGN_901", "unknown_ca"),
        (reworded("RECIP00001", "RECIP00002"), "SIGN_910", "consent_for_other_recipient"),
        (named(text(&sandbox.manifest["subjects"][1]["ci"])), "SIGN_002", "ci_mismatch"),
        (named("c3RyYW5nZXI="), "SIGN_001", "not_a_member"),
    ] {
        form.refused(&sandbox, description, reason);
    }
    assert_eq!(good.granted(&sandbox)["scope"], "bank.list");
    good.refused(&sandbox, "SIGN_908", "replayed");
    signed(&sandbox, 0).granted(&sandbox);
}

#[test]
fn one_cas_outage_is_not_the_subjects_fault_nor_the_other_cas() {
    let mut sandbox = Sandbox::start();
    sandbox.reconfigure(|config| {
        config["signatures"]["simple_cas"]["SIMPLECA01"]["calls"] =
            json!({ "timeout": "2s", "breaker": { "failures": 2, "open_for": "1h" } });
    });
    let [first, second] = [0, 0].map(|ca| signed(&sandbox, ca));
    for (fault, reason) in
        [("issues_no_token", "ca_refused_credentials"), ("other_tx_id", "ca_malformed")]
    {
        set_faults(&sandbox, &[fault]);
        first.put_off(&sandbox, reason);
    }
    set_faults(&sandbox, &["forgets_tokens"]);
    first.granted(&sandbox);

    // The last attempt finds the circuit breaker open.
    for faults in [&["down"][..], &["silent"], &[]] {
        set_faults(&sandbox, faults);
        second.put_off(&sandbox, "ca_unreachable");
    }
    signed(&sandbox, 1).granted(&sandbox);
}

#[test]
fn the_token_is_kept_and_the_wire_format_follows_the_policy_file() {
    let mut sandbox = Sandbox::start();
    let policy = include_str!("../../../policies/finance/signatures.toml")
        .replace("/v1/ca/sign_verification", "/verify")
        .replace("signed_consent =", "signed_data =")
        .replace("replayed = \"908\"", "replayed = \"123\"");
    std::fs::create_dir_all(sandbox.path("policies/finance")).unwrap();
    std::fs::write(sandbox.path("policies/finance/signatures.toml"), policy).unwrap();
    let ci = sandbox.manifest["subjects"][0]["ci"].clone();
    let ca = Backend::start(move |request| {
        Answer::json(&match request.target() {
            "/verify" => json!({
                "tx_id": request.json()["tx_id"], "rsp_code": "00000", "result": "true", "user_ci": ci,
            }),
            _ => json!({ "access_token": "kept", "expires_in": 3600 }),
        })
    });
    sandbox.reconfigure(|config| {
        config["policies_dir"] = "policies".into();
        config["signatures"]["simple_cas"]["SIMPLECA01"]["endpoint"] = ca.url().into();
    });
    signed(&sandbox, 0).granted(&sandbox);
    let form = signed(&sandbox, 0);
    form.granted(&sandbox);
    form.refused(&sandbox, "SIGN_123", "replayed");

    let calls = ca.received();
    let targets: Vec<_> = calls.iter().map(|call| call.target().to_owned()).collect();
    assert_eq!(targets, ["/oauth/2.0/token", "/verify", "/verify"]);
    assert_eq!(calls[2].header("authorization"), Some("Bearer kept"));
    assert_eq!(calls[2].json()["signed_data"], form.0["password"]);
    assert_eq!(calls[2].json()["consent"], hex::encode(sha256(form.0["consent"].as_bytes())));
}
