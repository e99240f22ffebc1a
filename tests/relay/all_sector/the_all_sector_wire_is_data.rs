//! An operator corrects `policies/all-sector`, or adds a sector, without recompiling.

use std::fs;

use serde_json::json;

use crate::harness::sector::{BY_CI, TOKEN_PATH};
use crate::harness::support::BY_NUMBER;
use crate::harness::{Answer, Backend, Sandbox, relay_command, run};

/// Copies a built-in file to the sandbox's `policies_dir`, and applies `changes`.
fn correct(sandbox: &Sandbox, name: &str, changes: &[(&str, &str)]) {
    let built_in = format!("{}/policies/all-sector/{name}", env!("CARGO_MANIFEST_DIR"));
    let mut text = fs::read_to_string(built_in).unwrap();
    for (old, new) in changes {
        assert!(text.contains(old), "{name} has no {old}");
        text = text.replace(old, new);
    }
    add(sandbox, name, &text);
}

fn add(sandbox: &Sandbox, name: &str, text: &str) {
    fs::create_dir_all(sandbox.path("policies/all-sector/apis")).unwrap();
    fs::write(sandbox.path(&format!("policies/all-sector/{name}")), text).unwrap();
    sandbox.edit("relay.toml", |config| config["policies_dir"] = json!(sandbox.path("policies")));
}

#[test]
fn the_relay_follows_a_changed_uri_field_name_and_code() {
    let mut sandbox = Sandbox::all_sector();
    let wire = [
        ("/oauth/2.0/revoke", "/v1/requests/withdraw"),
        ("\ncsi = \"csi\"", "\ncsi = \"trsm_req_id\""),
        ("keep_until = \"period\"", "keep_until = \"holding_period\""),
    ];
    correct(&sandbox, "wire.toml", &wire);
    correct(&sandbox, "codes.toml", &[("40107", "40377")]);
    correct(&sandbox, "apis/comms.toml", &[("\"/mobile-join\"", "\"/plan\"")]);
    sandbox.reconfigure(|_| {});

    let calls = sandbox.calls(0, BY_CI);
    let mut draft = calls.draft(&sandbox, &["comms.mobile-join"]);
    calls.submit(&sandbox, &draft).oauth_error("invalid_request", "holding_period");
    draft.content["consent"]["holding_period"] = draft.content["consent"]["period"].clone();
    let tokens = calls.submit(&sandbox, &draft).tokens();
    let id = tokens.reply["trsm_req_id"].as_str().unwrap();

    assert_eq!(calls.revoke(&tokens.access, id).send().outcome(), "404 40401");
    let fields = [("token", &*tokens.access), ("trsm_req_id", id)];
    calls.oauth("/v1/requests/withdraw", &fields).send().success();
    let ask = |resource| calls.ask(&tokens.access, resource, &json!({ "ctrt_mng_no": "C1" }));
    assert_eq!(ask("mobile-join").send().outcome(), "404 40401");
    assert_eq!(ask("plan").send().outcome(), "403 40377");
}

#[test]
fn the_support_apis_and_the_agencys_call_follow_their_corrections_too() {
    let mut sandbox = Sandbox::all_sector();
    let wire = [
        ("\"/v1/status\"", "\"/v2/state\""),
        ("availability = \"availability\"", "availability = \"oper_stts\""),
        ("\nup = \"01\"", "\nup = \"Y\""),
        ("result_not_held = \"02\"", "result_not_held = \"NONE\""),
    ];
    correct(&sandbox, "wire.toml", &wire);
    correct(
        &sandbox,
        "agency.toml",
        &[("/v1/ci/conversion", "/ci"), ("\"rrn\"", "\"jumin\""), ("40403", "E9")],
    );
    let agency = Backend::start(|asked| {
        Answer::json(&json!({ "rsp_code": "E9", "tx_id": asked.json()["tx_id"] }))
    });
    sandbox.reconfigure(|config| config["identity_agency"]["url"] = agency.url().into());

    let status = sandbox.platform().get(&format!("/v2/state?org_code={BY_CI}")).send();
    assert_eq!(status.success()["oper_stts"], "Y");
    let code = sandbox.window(0).enter(sandbox.number(0), &[]).parameter("code").unwrap();
    assert_eq!(sandbox.calls(0, BY_NUMBER).collect(&code).send().success()["result"], "NONE");
    let asked = &agency.received()[0];
    assert_eq!((asked.target(), &asked.json()["jumin"]), ("/ci", &json!(sandbox.number(0))));
}

#[test]
fn a_file_needs_only_the_keys_that_it_changes_and_check_lists_them() {
    let mut sandbox = Sandbox::all_sector();
    add(&sandbox, "wire.toml", "names.csi = 'trsm_req_id'");
    let codes = [
        ("40107", "40377"),
        ("\n40101 =", "\n# 40101 ="),
        ("\ntoken_invalid", "\n# token_invalid"),
    ];
    correct(&sandbox, "codes.toml", &codes);
    correct(&sandbox, "agency.toml", &[]);
    correct(&sandbox, "apis/comms.toml", &[("\"/mobile-join\"", "\"/plan\"")]);
    let listed = sandbox.operate(&["check"]);
    for lines in [
        "wire.toml\n  changes `names.csi` from \"csi\" to \"trsm_req_id\"\n",
        "codes.toml\n  adds `errors.40377`\n  removes `errors.40101`\n",
        "  changes `refusals.consent_withdrawn` from \"40107\" to \"40377\"\n",
        "agency.toml\n  changes nothing\n",
        ".resource` from \"/mobile-join\" to \"/plan\"\n",
    ] {
        assert!(listed.contains(lines), "{lines} is not in {listed}");
    }

    sandbox.reconfigure(|_| {});
    let calls = sandbox.calls(0, BY_CI);
    let tokens = calls.submit(&sandbox, &calls.draft(&sandbox, &["comms.mobile-join"])).tokens();
    assert!(tokens.reply["trsm_req_id"].is_string());
    // This refusal keeps the built-in code and wording.
    let refused = calls.ask("no-token", "plan", &json!({ "ctrt_mng_no": "C1" })).send();
    assert_eq!(refused.outcome(), "401 40101");
    assert!(refused.json()["rsp_msg"].as_str().unwrap().starts_with("접근토큰이 유효하지"));
}

#[test]
fn a_faulty_correction_is_named() {
    let sandbox = Sandbox::all_sector();
    for (name, old, new, words) in [
        ("wire.toml", "\nca_code =", "\nca_cd =", "`names.ca_cd` is not a key"),
        ("wire.toml", "\nrevoke =", "\nrevok =", "line 13: unknown variant `revok`"),
        ("wire.toml", "\"/oauth/2.0/revoke\"", "\"oauth/revoke\"", "is not a path"),
        ("wire.toml", "/oauth/2.0/revoke", TOKEN_PATH, "does not tell them apart"),
        ("codes.toml", "late = \"50401\"", "late = \"50402\"", "not in `errors`"),
        ("codes.toml", "\nlate =", "\nlat =", "`refusals.lat` is not a key"),
        ("apis/health.toml", "application/fhir+json", "FHIR", "is a media type"),
    ] {
        correct(&sandbox, name, &[(old, new)]);
        let error = sandbox.refused(&["check"]);
        assert!(error.contains(name) && error.contains(words), "{words}: {error}");
        correct(&sandbox, name, &[]);
    }
}

#[test]
fn the_sector_in_the_docs_is_served_and_its_sensitive_field_needs_its_opt_in() {
    let page = include_str!("../../../docs/reference/add-a-sector.md");
    let catalogue = page.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let order = json!({ "order_ymd": "2025-03-01", "order_amt": "9900", "goods_nm": "책" });
    let reply = json!({ "rsp_code": "20001", "rsp_msg": "성공", "order_list": [order] });
    let backend = Backend::start(move |_| Answer::json(&reply));
    let mut sandbox = Sandbox::all_sector();
    let calls = sandbox.calls(0, BY_CI);
    add(&sandbox, "apis/ecommerce.toml", catalogue);
    sandbox.register(calls.credential("client_id"), "api_groups", json!(["ecommerce.orders"]));
    sandbox.divert(BY_CI, &backend);
    sandbox.reconfigure(|config| config["providers"][BY_CI]["industry"] = "ecommerce".into());

    for agrees in [false, true] {
        let mut draft = calls.draft(&sandbox, &["ecommerce.orders"]);
        draft.content["consent"]["is_consent_goods_nm"] = agrees.into();
        let token = calls.submit(&sandbox, &draft).tokens().access;
        let orders = calls.post("/v1/ecommerce/orders", &json!({ "limit": 1 })).token(&token);
        let order = &orders.send().success()["order_list"][0];
        assert_eq!(
            (&order["order_amt"], order.get("goods_nm").is_some()),
            (&json!("9900"), agrees)
        );
    }
}

#[test]
fn a_saved_reply_is_normalised_and_a_mapping_must_have_room_for_a_uuid() {
    let sandbox = Sandbox::all_sector();
    fs::write(
        sandbox.path("reply.json"),
        r#"{"rsp_code":20001,"rsp_msg":"ok","plan_nm":"가","x":1}"#,
    )
    .unwrap();
    let mut normalise = relay_command();
    normalise.args(["normalise", "--api", "CM02", "--industry", "comms"]);
    let reply = run(normalise.arg(sandbox.path("reply.json")));
    assert_eq!(reply.trim(), r#"{"rsp_code":"20001","rsp_msg":"ok","plan_nm":"가"}"#);

    let mapping = sandbox.path("mappings/COMMS00004.toml");
    let narrow = fs::read_to_string(&mapping).unwrap().replace("width = 36", "width = 25");
    fs::write(mapping, narrow).unwrap();
    assert!(sandbox.refused(&["check"]).contains("$tran_id is too long"));
}
