//! Every flow of the finance regime, in both success and failure.

use serde_json::{Value, json};

use super::witness::Witness;
use crate::harness::scripted::{parameter, signed, terms};
use crate::harness::sector::TOKEN_PATH;
use crate::harness::signing::Draft;
use crate::harness::{BANK, Browser, Client, Request, TRANSACTIONS, Tokens, day, text};

const APP: &str = "CARD000002";

pub fn run(witness: &mut Witness) {
    let (sandbox, recipient) = (witness.sandbox, witness.sandbox.recipient(0));
    // One provider for each adapter: telegram (전문), XML and JSON.
    let lists =
        [("BANK000002", "bank/accounts"), ("CAPITAL002", "capital/loans"), (BANK, "bank/accounts")];
    let [.., (tokens, list)] = lists.map(|(provider, list)| {
        let tokens = on_the_web(witness, provider);
        let list = recipient.get(&format!("/v1/{list}?org_code={provider}&limit=50"));
        let list = witness.send(&list.token(&tokens.access)).data();
        (tokens, list)
    });
    let account = text(&list["account_list"][0]["account_num"]);
    witness.samples.extend([account.to_owned(), tokens.refresh.clone()]);
    let asked = json!({
        "org_code": BANK, "account_num": account, "from_date": day(-7), "to_date": day(0), "limit": "5", "next_page": "",
    });
    let call = |fields: &Value| recipient.post(TRANSACTIONS, fields).token(&tokens.access);
    witness.send(&call(&asked)).data();
    witness.send(&call(&asked).scheduled());
    let mut made_up = asked.clone();
    made_up["next_page"] = "row1".into();
    witness.send(&call(&made_up).scheduled()).expect(429, "42901");
    witness.misplace(&asked, call);
    in_the_app(witness);

    let mut draft = Draft::new(sandbox);
    draft.choose(&json!([{ "asset": account }]));
    let joint = draft.sign(sandbox);
    witness.note(&joint.0["password"]);
    let document = terms(&draft.content["consent"]["target_info"], &day(9), false);
    let simple = signed(&recipient, BANK, sandbox.ci(0), &document);
    let parties =
        ["/providers/BANK000001/endpoints/0", "/signatures/simple_cas/SIMPLECA01/endpoint"];
    witness.among_parrots(&parties, |witness| {
        assert_ne!(witness.send(&call(&asked)).status, 200);
        assert_ne!(witness.send(&joint.request(sandbox)).status, 200);
        let mut browser = Browser::new(sandbox);
        let back = browser.log_in(&recipient.authorize(BANK, sandbox.ci(0), &[]), 0);
        witness.note(&parameter(&back.as_str().into(), "ticket"));
        witness.see(browser.open(&back));
        let elsewhere = signed(&recipient, "BANK000002", sandbox.ci(0), &document);
        assert_ne!(
            witness.send(&oauth(&recipient, "BANK000002", TOKEN_PATH, &elsewhere)).status,
            200
        );
    });

    let tokens = witness.send(&joint.request(sandbox)).tokens();
    let refresh = json!({ "grant_type": "refresh_token", "refresh_token": tokens.refresh, "is_refresh_token_reissue": "true" });
    let renewed = witness.send(&oauth(&recipient, BANK, "/v2/oauth/2.0/token", &refresh)).tokens();
    let revoke = json!({ "token": renewed.access, "client_id": recipient.field("client_id"), "client_secret": recipient.field("client_secret") });
    witness.send(&oauth(&recipient, BANK, "/oauth/2.0/revoke", &revoke)).data();
    for (path, fields) in [
        (TOKEN_PATH, json!(joint.0)),
        (TOKEN_PATH, simple),
        ("/v2/oauth/2.0/token", refresh),
        ("/oauth/2.0/revoke", revoke),
    ] {
        witness.misplace(&fields, |fields| oauth(&recipient, BANK, path, fields));
    }

    let portal = sandbox.portal();
    let token = witness.send(&portal.manage_token_request(&[])).json()["access_token"].take();
    witness.send(&portal.get(&format!("/mgmts/status?org_code={BANK}")).token(text(&token))).data();
    witness.send(&call(&asked).token(text(&token))).expect(401, "40101");
}

fn oauth(recipient: &Client, provider: &str, path: &str, fields: &Value) -> Request {
    let fields =
        fields.as_object().unwrap().iter().map(|(name, it)| (&**name, it.as_str().unwrap_or("1")));
    recipient.oauth(path, provider, &fields.collect::<Vec<_>>())
}

fn on_the_web(witness: &mut Witness, provider: &str) -> Tokens {
    let (sandbox, recipient) = (witness.sandbox, witness.sandbox.recipient(0));
    let (authorize, mut browser) =
        (recipient.authorize(provider, sandbox.ci(0), &[]), Browser::new(sandbox));
    let as_another = browser.log_in(&authorize, 1);
    assert!(witness.see(browser.open(&as_another)).parameter("error").is_some());

    let page = browser.consent_page(&authorize, 0);
    witness.note(Browser::filled_in(&page)[1].1);
    witness.note(browser.cookie.as_ref().unwrap());
    witness.see(browser.submit(&page, &[("asset", sandbox.ci(0))]));
    let code = browser
        .submit(&page, &[("asset", "0"), ("is_scheduled", "true")])
        .parameter("code")
        .unwrap();
    redeem(witness, provider, &code)
}

fn in_the_app(witness: &mut Witness) {
    let (sandbox, ci) = (witness.sandbox, witness.sandbox.ci(2));
    let opened = witness.send(&sandbox.recipient(0).authorize(APP, ci, &[])).json();
    let path =
        format!("/link/v1/sessions/{}/consent", parameter(&opened["app_scheme_ios"], "session"));
    let (provider, card) = (sandbox.provider(APP), "5409260087134821");
    witness.note(card);
    let targets = json!([{ "scope": "card.list" }, { "scope": "card.card", "asset_list": [{ "asset": card }] }]);
    let consent = |terms: &Value| provider.post(&path, &json!({ "ci": ci, "terms": terms }));
    let mut wrong = terms(&targets, &day(9), true);
    wrong["target_info"][1]["scope"] = card.into();
    witness.misplace(&wrong, consent);
    let granted = witness.send(&consent(&terms(&targets, &day(9), true))).data();
    redeem(witness, APP, &parameter(&granted["redirect_url"], "code"));
}

fn redeem(witness: &mut Witness, provider: &str, code: &str) -> Tokens {
    witness.note(code);
    let redeem = |recipient| witness.sandbox.recipient(recipient).redeem(provider, code);
    let [by_another, once, twice] = [1, 0, 0].map(redeem);
    witness.send(&by_another).expect(400, "invalid_grant");
    let tokens = witness.send(&once).tokens();
    witness.send(&twice).expect(400, "invalid_grant");
    tokens
}
