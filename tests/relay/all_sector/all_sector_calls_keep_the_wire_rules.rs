//! The all-sector data APIs: headers, fields, codes, adapters, the deadline and pass-through.

use serde_json::{Value, json};

use crate::harness::sector::{BY_CI, BY_ID_TOKEN, BY_TELEGRAM, Calls, HOSPITAL, month};
use crate::harness::{Answer, Backend, Certified, Sandbox, Shape, text};

#[test]
fn each_header_and_field_is_checked() {
    let sandbox = Sandbox::all_sector();
    let (calls, token) = (sandbox.calls(0, BY_CI), sandbox.tokens(BY_CI, &[]).access);
    let good = || calls.contracts(&token);
    let member = |body: Value| calls.ask(&token, "member", &body);
    let bills = |contract: &str, from: &str| {
        let body = json!({ "ctrt_mng_no": contract, "bgng_ym": from, "end_ym": month(0) });
        calls.ask(&token, "mobile-bills", &body)
    };
    for (request, outcome) in [
        (good(), "200 20001"),
        (good().without("X-Api-Tx-Id"), "400 40003"),
        (good().header("X-Api-Tx-Id", "018f8401-55ac-4ba4-b3f6-45ca5fa453e4"), "400 40003"),
        (good().without("X-Src-Inst-Cd"), "400 40003"),
        (good().header("X-Src-Inst-Cd", "RECIP00002"), "401 40103"),
        (sandbox.calls(1, BY_CI).contracts(&token), "401 40103"),
        (good().without("X-Dst-Inst-Cd"), "400 40003"),
        (good().header("X-Dst-Inst-Cd", BY_ID_TOKEN), "401 40101"),
        (good().header("X-Dst-Inst-Cd", "NOBODY0001"), "403 40303"),
        (good().without("x-api-type"), "400 40003"),
        (good().scheduled(), "403 40306"),
        (good().without("authorization"), "401 40101"),
        (good().edited("POST", "PUT"), "405 40501"),
        (good().edited("member", "members"), "404 40401"),
        (member(json!({ "limit": 501 })), "400 40002"),
        (member(json!({ "limit": 1, "next_page": null })), "400 40002"),
        (member(json!({ "limit": 1, "next_page": "a".repeat(1001) })), "400 40002"),
        (bills("C1", &month(0).replace('-', "")), "400 40002"),
        (bills("C1", &month(-13)), "403 40304"),
        (bills("C1", &month(0)), "403 40305"),
    ] {
        let reply = request.send();
        assert_eq!(reply.outcome(), outcome, "{}", String::from_utf8_lossy(&request.bytes()));
    }

    let tx_id = "019a0000-0000-7000-8000-000000000001";
    let reply = good().header("X-Api-Tx-Id", tx_id).send();
    let echoed = ["x-api-tx-id", "x-src-inst-cd", "x-dst-inst-cd"].map(|it| reply.header(it));
    assert_eq!(echoed, [tx_id, "RECIP00001", BY_CI].map(Some));
    let record = sandbox.record(tx_id);
    assert_eq!([&record["api_code"], &record["rsp_code"]], ["CM01", "20001"]);
}

#[test]
fn the_five_comms_apis_answer_from_json_and_from_a_telegram() {
    let sandbox = Sandbox::all_sector();
    for provider in [BY_CI, BY_ID_TOKEN, BY_TELEGRAM] {
        let calls = sandbox.calls(0, provider);
        let token = sandbox.tokens(provider, &["--simple"]).access;
        let ask = |resource, body: Value| calls.ask(&token, resource, &body).send().success();
        let first = ask("member", json!({ "limit": 2 }));
        let last = ask("member", json!({ "limit": 2, "next_page": first["next_page"] }));
        assert_eq!([&first["ctrt_cnt"], &last["ctrt_cnt"]], ["2", "1"]);
        assert!(last.get("next_page").is_none(), "{last}");

        let contract = &first["ctrt_list"][0]["ctrt_mng_no"];
        assert_eq!(
            ask("mobile-join", json!({ "ctrt_mng_no": contract }))["plan_nm"],
            "예시 5G 넉넉"
        );
        for (resource, list, field, expected) in [
            ("mobile-usage", "usage_list", "use_ym", month(-1)),
            ("mobile-bills", "bill_list", "pay_due_ymd", month(-1) + "-25"),
            ("mobile-payments", "pay_list", "pay_ym", month(-1)),
        ] {
            let body =
                json!({ "ctrt_mng_no": contract, "bgng_ym": month(-3), "end_ym": month(-1) });
            assert_eq!(ask(resource, body)[list][2][field], expected, "{provider} {resource}");
        }
    }
}

#[test]
fn the_subject_comes_from_the_consent_and_no_null_or_unlisted_field_leaves() {
    let backend = Backend::start(|_| {
        let plan = "가".repeat(51);
        let reply = json!({ "rsp_code": "20001", "rsp_msg": "성공", "plan_nm": plan, "search_timestamp": null, "rrn": "1" });
        Answer::json(&reply)
    });
    let sandbox =
        Sandbox::start_with(|up| up.args(["--regime", "all-sector", "--backend", &backend.url()]));
    let (calls, tokens) = (sandbox.calls(0, BY_CI), sandbox.tokens(BY_CI, &[]));
    let body = json!({ "user_id": sandbox.ci(1), "ctrt_mng_no": "C1" });
    let reply = calls.ask(&tokens.access, "mobile-join", &body).send().success();
    // `plan_nm` is cut to 150 bytes.
    assert_eq!(
        reply,
        json!({ "rsp_code": "20001", "rsp_msg": "성공", "plan_nm": "가".repeat(50) })
    );

    let asked = &backend.received()[0];
    assert_eq!(asked.json(), json!({ "user_id": sandbox.ci(0), "ctrt_mng_no": "C1" }));
    let headers = ["x-user-ci", "x-consent-id", "authorization"].map(|name| asked.header(name));
    assert_eq!(headers, [Some(sandbox.ci(0)), Some(tokens.csi()), None]);
}

#[test]
fn a_call_ends_at_the_deadline_whatever_the_providers_timeout() {
    let backend = Backend::start(|_| Answer::HangUp);
    let mut sandbox = Sandbox::all_sector();
    let (calls, token) = (sandbox.calls(0, BY_CI), sandbox.tokens(BY_CI, &[]).access);
    sandbox.divert(BY_CI, &backend);
    // Longer than the harness's own timeout of one minute.
    sandbox.reconfigure(|config| config["providers"][BY_CI]["timeout"] = "10m".into());
    backend.hold();
    assert_eq!(calls.contracts(&token).send().outcome(), "504 50401");
}

#[test]
fn a_providers_full_queue_is_not_the_callers_fault() {
    let (mut sandbox, backend) = (Sandbox::all_sector(), Backend::start(|_| Answer::HangUp));
    let (calls, token) = (sandbox.calls(0, BY_CI), sandbox.tokens(BY_CI, &[]).access);
    sandbox.divert(BY_CI, &backend);
    sandbox.reconfigure(|config| {
        config["providers"][BY_CI]["max_concurrent"] = 1.into();
        config["providers"][BY_CI]["max_queued"] = 0.into();
    });
    backend.hold();
    let _held = calls.contracts(&token).begin();
    backend.wait_for(1);
    assert_eq!(calls.contracts(&token).send().outcome(), "503 50301");
}

#[test]
fn fhir_passes_through_unchanged_but_checked_and_recorded() {
    const BUNDLE: &str = "{ \"resourceType\": \"Bundle\",\n  \"total\": 1.50, \"entry\": [] }";
    const FHIR: &str = "content-type: application/fhir+json; charset=utf-8\r\n";
    let backend = Backend::start(|request| {
        let more = if request.body.contains("p2") { "" } else { "x-next-page: p2\r\n" };
        Answer::http(200, &format!("{FHIR}{more}set-cookie: a=b\r\n"), BUNDLE)
    });
    let sandbox =
        Sandbox::start_with(|up| up.args(["--regime", "all-sector", "--backend", &backend.url()]));
    let calls = sandbox.calls(0, HOSPITAL);
    let token = sandbox.tokens(HOSPITAL, &["--scheduled", "--no-sensitive"]).access;
    let ask = |resource: &str, body: Value| {
        calls.post(&format!("/v1/health/{resource}"), &body).token(&token)
    };
    let first = || ask("organization", json!({ "limit": 5 }));

    let reply = first().scheduled().send();
    assert_eq!((reply.status, &*reply.body), (200, BUNDLE));
    let headers = ["content-type", "x-next-page", "set-cookie"].map(|name| reply.header(name));
    assert_eq!(headers, [Some("application/fhir+json; charset=utf-8"), Some("p2"), None]);
    let record = sandbox.record(reply.header("x-api-tx-id").unwrap());
    assert_eq!([text(&record["api_code"]), text(&record["rsp_code"])], ["HE01", "20001"]);

    let second = ask("organization", json!({ "limit": 5, "next_page": "p2" }));
    assert_eq!(second.scheduled().send().status, 200);
    assert_eq!(first().scheduled().send().outcome(), "429 42901");
    assert_eq!(ask("medication-request", json!({ "limit": 5 })).send().outcome(), "401 40105");
    assert_eq!(backend.received().len(), 2);

    backend.script(|_| Answer::http(200, "content-type: text/html\r\n", "<p>login</p>"));
    assert_eq!(first().send().outcome(), "500 50007");
    backend.script(|_| Answer::http(404, "", r#"{"rsp_code":"40403"}"#));
    assert_eq!(first().send().outcome(), "404 40403");
}

#[test]
fn a_certificate_without_a_serial_number_is_registered_by_its_fingerprint() {
    let mut sandbox = Sandbox::all_sector();
    let (token, root) = (sandbox.tokens(BY_CI, &[]).access, &sandbox.manifest["tls_ca"]);
    let shape = Shape { serial_numbers: Vec::new(), ..Shape::client("1") };
    let [own, twin] = [(); 2].map(|()| Certified::new(&shape, Some(&Certified::read(root))));
    let digest = openssl::sha::sha256(&own.chain[0].to_der().unwrap());
    sandbox.register("RECIP00001", "serial_num", format!("sha256:{}", hex::encode(digest)).into());
    sandbox.reconfigure(|_| {});
    for (certificate, outcome) in [(own, "200 20001"), (twin, "401 40103")] {
        let calls = Calls { client: certificate.as_recipient(&sandbox), to: BY_CI };
        assert_eq!(calls.contracts(&token).send().outcome(), outcome);
    }
}
