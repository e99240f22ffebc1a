//! Each test breaks one thing in a valid request. Afterwards the valid request, with the same
//! nonces, must get its tokens. This shows that nothing else was wrong, and that the refusal did
//! not consume the nonces.

use serde_json::{Value, json};

use crate::harness::signing::{Draft, Form, JOINT_CA, Signer, base64};
use crate::harness::{Answer, BANK, Backend, Sandbox, day, text};

const USAGE: &str = "keyUsage=critical,digitalSignature,nonRepudiation";
const POLICY: &str = "certificatePolicies=critical,1.3.6.1.4.1.32473.1.1";

type Spoil<T> = fn(&mut T, &Sandbox);

fn check(before: Spoil<Draft>, after: Spoil<Form>, description: &str, reason: &str) {
    let sandbox = Sandbox::start();
    let good = Draft::new(&sandbox);
    let mut draft = good.clone();
    before(&mut draft, &sandbox);
    let mut form = draft.sign(&sandbox);
    after(&mut form, &sandbox);
    form.refused(&sandbox, description, reason);
    sandbox.set_joint_ca(&json!({}));
    good.sign(&sandbox).granted(&sandbox);
}

/// `before` changes the unsigned draft, and `after` changes the signed form.
macro_rules! checks {
    ($($name:ident: $when:ident $spoil:expr => $description:literal, $reason:literal;)*) => {
        $(#[test] fn $name() { checks!(@$when $spoil, $description, $reason); })*
    };
    (@before $spoil:expr, $($rest:expr),*) => { check($spoil, |_, _| {}, $($rest),*) };
    (@after $spoil:expr, $($rest:expr),*) => { check(|_, _| {}, $spoil, $($rest),*) };
}

checks! {
    the_ca_is_known: after |form, _| form.set_ca("OTHERCA001") => "SIGN_901", "unknown_ca";
    the_signature_is_cms: after |form, _| form.edit("password", |cms| cms.truncate(900))
        => "SIGN_100", "signature_malformed";
    the_certificate_is_enclosed: before |it, _| it.signers[0].options = "-nocerts"
        => "SIGN_100", "signer_missing";
    the_digest_is_strong: before |it, _| it.signers[0].options = "-md sha1"
        => "SIGN_100", "algorithm_refused";
    the_attributes_are_signed: before |it, _| it.signers[0].options = "-noattr"
        => "SIGN_100", "signed_attribute_missing";
    the_content_is_as_signed: after |form, _| form.edit("password", |cms| cms[100] ^= 1)
        => "SIGN_100", "content_altered";
    the_consents_signature_holds: after |form, _| form.edit("password", |cms| flip_last(cms))
        => "SIGN_100", "signature_invalid";
    the_identity_requests_signature_holds:
        after |form, _| form.edit("signed_person_info_req", |cms| flip_last(cms))
        => "UCPID_100", "signature_invalid";
    one_certificate_made_both: before |it, sandbox| it.signers[0] = Signer::subject(sandbox, 1)
        => "SIGN_902", "signers_differ";

    the_path_leads_to_a_root: before |it, sandbox| certify(it, sandbox, "tls-ca", 0)
        => "SIGN_115", "certificate_untrusted";
    the_certificate_has_not_expired: before |it, sandbox| certify(it, sandbox, "joint-issuer", -31)
        => "SIGN_115", "certificate_expired";
    the_certificate_has_begun: before |it, sandbox| certify(it, sandbox, "joint-issuer", 1)
        => "SIGN_115", "certificate_not_yet_valid";
    the_key_is_for_signing: before |it, sandbox| {
        it.certify(sandbox, "joint-issuer", &format!("keyUsage=keyEncipherment\n{POLICY}"), 0);
    } => "SIGN_115", "certificate_key_usage";
    the_policy_is_exactly_allowed:
        before |it, sandbox| it.certify(sandbox, "joint-issuer", &format!("{USAGE}\n{POLICY}.10"), 0)
        => "SIGN_904", "certificate_policy";

    the_consent_is_recent: before |it, _| it.signers[0].clock = -3610
        => "SIGN_905", "signed_too_long_ago";
    the_identity_request_is_recent: before |it, _| it.signers[1].clock = -3610
        => "UCPID_905", "signed_too_long_ago";
    the_consent_is_not_from_the_future: before |it, _| it.signers[0].clock = 300
        => "SIGN_906", "signed_in_future";
    the_content_has_its_members: before |it, _| it.content["consentNonce"] = Value::Null
        => "SIGN_907", "content_malformed";
    the_consent_nonce_is_the_requests_and_not_a_part_of_it:
        after |form, _| form.0.get_mut("consent_nonce").unwrap().truncate(20)
        => "SIGN_122", "nonce_mismatch";
    the_ucpid_nonce_is_the_requests: after |form, _| form.set("ucpid_nonce", base64([7; 16]))
        => "UCPID_122", "nonce_mismatch";

    the_consent_names_this_provider:
        before |it, _| it.content["consent"]["snd_org_code"] = "CARD000001".into()
        => "SIGN_909", "consent_for_other_provider";
    the_consent_names_this_recipient:
        before |it, _| it.content["consent"]["rcv_org_code"] = "RECIP00002".into()
        => "SIGN_910", "consent_for_other_recipient";

    the_certificate_is_not_revoked:
        before |_, sandbox| sandbox.set_joint_ca(&json!({ "revoked": ["subject0"] }))
        => "SIGN_911", "certificate_revoked";
    the_responder_knows_the_certificate:
        before |_, sandbox| sandbox.set_joint_ca(&json!({ "faults": ["ocsp_unknown"] }))
        => "SIGN_913", "certificate_status_unknown";
    the_ca_identifies_the_holder:
        before |_, sandbox| sandbox.set_joint_ca(&json!({ "faults": ["ucpid_invalid_certificate"] }))
        => "UCPID_041", "ucpid_refused";
    the_holder_is_the_named_subject:
        after |form, sandbox| form.set("username", text(&sandbox.manifest["subjects"][1]["ci"]))
        => "SIGN_002", "ci_mismatch";
}

fn flip_last(bytes: &mut [u8]) {
    *bytes.last_mut().unwrap() ^= 1;
}

fn certify(draft: &mut Draft, sandbox: &Sandbox, issuer: &str, days: i64) {
    draft.certify(sandbox, issuer, &format!("{USAGE}\n{POLICY}"), days);
}

#[test]
fn the_certificate_is_of_the_named_ca() {
    let mut sandbox = Sandbox::start();
    sandbox.reconfigure(|config| {
        let cas = &mut config["signatures"]["joint_cas"];
        cas["OTHERCA001"] = cas[JOINT_CA].clone();
        cas["OTHERCA001"]["issuer_organisation"] = "OtherSign".into();
    });
    let mut form = Draft::new(&sandbox).sign(&sandbox);
    form.set_ca("OTHERCA001");
    form.refused(&sandbox, "SIGN_903", "certificate_of_other_ca");
    form.set_ca(JOINT_CA);
    form.granted(&sandbox);
}

#[test]
fn the_terms_are_whole_and_within_their_request_type() {
    let sandbox = Sandbox::start();
    let list_only = Draft::new(&sandbox);
    let mut chosen = list_only.clone();
    chosen.choose(&json!([{ "asset": "all_asset" }]));
    let of_cards = json!([{ "scope": "bank.list" }, { "scope": "card.point" }]);
    for (good, item, value, named) in [
        (&list_only, "end_date", day(9).into(), "end_date"),
        (&list_only, "period", day(9).into(), "period"),
        (
            &list_only,
            "target_info",
            chosen.content["consent"]["target_info"].clone(),
            "target_info",
        ),
        (&chosen, "end_date", day(368).into(), "end_date"),
        (&chosen, "end_date", day(-1).into(), "end_date"),
        (&chosen, "target_info", of_cards, "scope"),
        (&chosen, "purpose", Value::Null, "purpose"),
        (&chosen, "is_scheduled", "true".into(), "fnd_cycle"),
    ] {
        let mut draft = good.clone();
        draft.content["consent"][item] = value;
        draft.sign(&sandbox).refused(&sandbox, named, "bad_field");
    }
    chosen.sign(&sandbox).granted(&sandbox);
}

#[test]
fn the_fields_are_as_the_table_has_them() {
    let sandbox = Sandbox::start();
    let good = Draft::new(&sandbox).sign(&sandbox);
    for (name, value) in [
        ("tx_id", &*good.0["tx_id"].replace("RECIP00001", "RECIP00002")),
        ("tx_id", &good.0["tx_id"][..73]),
        ("username", "not a CI"),
        ("request_type", "2"),
        ("auth_type", "1"),
        ("password_len", "1"),
        ("password", &"A".repeat(10_001)),
        ("signed_person_info_req", ""),
        ("consent_nonce", ""),
    ] {
        let mut form = good.clone();
        form.set(name, value);
        form.refused(&sandbox, name, "bad_field");
    }
    let mut form = good.clone();
    form.set("client_secret", "wrong");
    form.request(&sandbox).send().expect(400, "invalid_client");
    good.granted(&sandbox);
}

#[test]
fn the_provider_confirms_membership() {
    let mut sandbox = Sandbox::start();
    let provider = Backend::start(|_| Answer::json(&json!({ "is_member": false })));
    sandbox.reconfigure(|config| {
        config["providers"][BANK]["endpoints"] = json!([provider.url()]);
        config["providers"][BANK]["health_interval"] = "0s".into();
    });
    let form = Draft::new(&sandbox).sign(&sandbox);
    form.refused(&sandbox, "SIGN_001", "not_a_member");
    assert_eq!(provider.received()[0].json()["ci"], form.0["username"]);
    provider.script(|_| Answer::http(500, "", ""));
    form.put_off(&sandbox, "provider_down");
    provider.script(|_| Answer::json(&json!({ "is_member": true })));
    form.granted(&sandbox);
}
