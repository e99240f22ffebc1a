//! Every flow of the all-sector regime, in both success and failure.

use serde_json::{Value, json};

use super::witness::Witness;
use crate::harness::sector::{
    BY_CI, BY_ID_TOKEN, BY_TELEGRAM, Calls, HOSPITAL, RELAY, TOKEN_PATH, claims,
};
use crate::harness::support::BY_NUMBER;
use crate::harness::{Request, text};

pub fn run(witness: &mut Witness) {
    let (sandbox, calls) = (witness.sandbox, witness.sandbox.calls(0, BY_CI));
    for (number, is_own) in
        [(sandbox.number(1), false), ("8813329000017", false), (sandbox.number(0), true)]
    {
        convert(witness, number, is_own);
    }
    let [by_id_token, .., tokens] = [BY_ID_TOKEN, BY_NUMBER, BY_TELEGRAM, BY_CI].map(|provider| {
        let options: &[&str] =
            if provider == BY_ID_TOKEN { &["--simple"] } else { &["--scheduled"] };
        let tokens = sandbox.tokens(provider, options);
        witness.note_members(&tokens.reply);
        let list = witness.send(&sandbox.calls(0, provider).contracts(&tokens.access)).success();
        (tokens, list["ctrt_list"][0]["ctrt_mng_no"].clone())
    });
    note_id_token(witness, by_id_token.0.csi());
    let (health, (tokens, contract)) = (sandbox.tokens(HOSPITAL, &[]), tokens);
    witness.note_members(&health.reply);
    let medication =
        sandbox.calls(0, HOSPITAL).post("/v1/health/medication-request", &json!({ "limit": 5 }));
    assert_eq!(witness.send(&medication.token(&health.access)).status, 200);

    witness.samples.extend([text(&contract).to_owned(), tokens.refresh.clone()]);
    let asked = json!({ "ctrt_mng_no": contract, "user_id": "", "search_timestamp": "" });
    let call = |fields: &Value| calls.ask(&tokens.access, "mobile-join", fields);
    witness.send(&call(&asked)).success();
    witness.send(&call(&asked).scheduled());
    witness.send(&call(&asked).scheduled()).expect(429, "42901");
    witness.misplace(&asked, call);

    let (support, platform) = (sandbox.support_of(0), sandbox.platform());
    let about = json!({ "ci": sandbox.ci(0), "user_id": sandbox.ci(0), "csi": tokens.csi(), "limit": 9, "next_page": "" });
    let verify =
        |fields: &Value| support.post("/v1/user/verify", fields).header("X-Dst-Inst-Cd", BY_CI);
    witness.send(&verify(&about)).success();
    for (path, holder) in [("/v1/consents", &platform), ("/v1/third-party-consent", &support)] {
        witness.note(&holder.token);
        witness.misplace(&about, |fields| holder.post(path, fields));
    }

    let joint = calls.draft(sandbox, &["comms.member"]).sign(sandbox);
    witness.note(&joint.0["password"]);
    witness.among_parrots(
        &["/providers/COMMS00001/endpoints/0", "/identity_agency/url"],
        |witness| {
            for request in [calls.contracts(&tokens.access), verify(&about), calls.signed(&joint)] {
                assert_ne!(witness.send(&request).status, 200);
            }
            let back = witness.see(sandbox.window(2).enter(sandbox.number(2), &[]));
            assert!(back.parameter("error").is_some());
        },
    );

    let first = witness.send(&calls.signed(&joint)).tokens();
    let second = witness.send(&calls.refresh(&first.refresh)).tokens();
    let third = witness.send(&calls.refresh(&second.refresh)).tokens();
    witness.send(&calls.refresh(&first.refresh)).oauth_error("invalid_grant", "used before");
    let provider = Calls { client: sandbox.provider(BY_CI), to: RELAY };
    let stop = json!({ "consent_id": third.csi(), "action": "refuse", "ground": "7" });
    witness.send(&provider.post("/link/v1/stop", &stop)).success();
    witness.misplace(&stop, |fields| provider.post("/link/v1/stop", fields));
    witness.send(&sandbox.calls(0, HOSPITAL).revoke(&health.access, health.csi())).success();
    let revoke = json!({ "token": third.access, "csi": third.csi() });
    for (path, fields) in [(TOKEN_PATH, json!(joint.0)), ("/oauth/2.0/revoke", revoke)] {
        witness.misplace(&fields, |fields| oauth(&calls, path, fields));
    }
}

fn oauth(calls: &Calls, path: &str, fields: &Value) -> Request {
    let fields =
        fields.as_object().unwrap().iter().map(|(name, it)| (&**name, it.as_str().unwrap_or("1")));
    calls.oauth(path, &fields.collect::<Vec<_>>())
}

/// Enters `number` in the first subject's resident number window.
fn convert(witness: &mut Witness, number: &str, is_own: bool) {
    let (sandbox, mut window) = (witness.sandbox, witness.sandbox.window(0));
    witness.note(number);
    witness.note(window.browser.cookie.as_ref().unwrap());
    let back = witness.see(window.enter(number, &[]));
    if back.status != 400 {
        let code = back.parameter("code").unwrap();
        witness.note(&code);
        let collect = sandbox.calls(0, BY_NUMBER).collect(&code);
        assert_eq!(witness.send(&collect).success()["result"] == "01", is_own);
        assert_eq!(witness.send(&collect).status, 400);
    }
}

/// A consent's evidence is the signed content, so only the evidence may contain the ID token and
/// its `sub`.
fn note_id_token(witness: &mut Witness, csi: &str) {
    let evidence = witness.sandbox.operate(&["signature", "export", csi]);
    let id_token = evidence.split(r#"id_token\":\""#).nth(1).unwrap().split('\\').next().unwrap();
    witness.note(id_token);
    witness.note(text(&claims(id_token)["sub"]));
}
