use std::sync::Barrier;
use std::{fs, thread};

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::signing::{Draft, Form, base64};
use crate::harness::{BANK, Reply, Sandbox, relay_command, run, text};

fn accounts(sandbox: &Sandbox, tokens: &Value) -> Reply {
    let target = format!("/v1/bank/accounts?org_code={BANK}&limit=500");
    sandbox.recipient(0).get(&target).token(text(&tokens["access_token"])).send()
}

fn basics(sandbox: &Sandbox, tokens: &Value, account: &Value) -> Reply {
    let body = json!({ "org_code": BANK, "account_num": account, "search_timestamp": "0" });
    let request = sandbox.recipient(0).post("/v1/bank/accounts/deposit/basic", &body);
    request.token(text(&tokens["access_token"])).send()
}

fn in_standard_base64(text: &str) -> String {
    BASE64_STANDARD.encode(BASE64_URL_SAFE_NO_PAD.decode(text).unwrap())
}

#[test]
fn the_list_comes_first_and_then_the_chosen_assets() {
    let sandbox = Sandbox::start();
    let first = Draft::new(&sandbox).sign(&sandbox).granted(&sandbox);
    assert_eq!([&first["token_type"], &first["scope"]], ["Bearer", "bank.list"]);
    let list = accounts(&sandbox, &first).data();
    let [chosen, other] = [0, 1].map(|row| &list["account_list"][row]["account_num"]);
    basics(&sandbox, &first, chosen).expect(401, "40104");

    let mut draft = Draft::new(&sandbox);
    draft.choose(&json!([{ "asset": chosen }]));
    let second = draft.sign(&sandbox).granted(&sandbox);
    accounts(&sandbox, &first).expect(401, "40101");
    basics(&sandbox, &second, chosen).data();
    basics(&sandbox, &second, other).expect(401, "40105");

    let mut draft = Draft::new(&sandbox);
    let v2 =
        |draft: &Draft| draft.sign(&sandbox).request_to(&sandbox, "/v2/oauth/2.0/token").send();
    v2(&draft).expect(400, "invalid_request");
    draft.choose(&json!([{ "asset": "all_asset" }]));
    let third = v2(&draft).expect(200, "");
    basics(&sandbox, &third, other).data();

    let refresh =
        [("grant_type", "refresh_token"), ("refresh_token", text(&third["refresh_token"]))];
    let fourth =
        sandbox.recipient(0).oauth("/oauth/2.0/token", BANK, &refresh).send().expect(200, "");
    accounts(&sandbox, &fourth).data();
}

#[test]
fn what_real_signers_produce_is_accepted() {
    let sandbox = Sandbox::start();
    for options in ["-stream", "-keyopt rsa_padding_mode:pss", "-md sha512 -keyid"] {
        let mut draft = Draft::new(&sandbox);
        (draft.signers[0].options, draft.signers[1].options) = (options, options);
        draft.sign(&sandbox).granted(&sandbox);
    }

    let mut draft = Draft::new(&sandbox);
    draft.content["consent"] = draft.content["consent"].to_string().into();
    draft.ucpid_nonce = draft.fields.0["ucpid_nonce"].clone().into_bytes();
    draft.fields.set("tx_id", draft.fields.0["tx_id"].replace("RELAY00001", "0000000000"));
    (draft.signers[0].clock, draft.signers[1].clock) = (-3500, 30);
    let mut form = draft.sign(&sandbox);
    for name in ["password", "signed_person_info_req"] {
        form.set_measured(name, in_standard_base64(&form.0[name]));
    }
    form.set("consent_nonce", in_standard_base64(&form.0["consent_nonce"]));
    form.granted(&sandbox);

    sandbox.set_joint_ca(&json!({ "faults": ["ucpid_byte_by_byte"] }));
    Draft::new(&sandbox).sign(&sandbox).granted(&sandbox);
}

#[test]
fn a_signer_whose_issuer_name_is_reversed_is_found() {
    let sandbox = Sandbox::start();
    let issuer =
        openssl::x509::X509::from_pem(&fs::read(sandbox.path("pki/joint-issuer.pem")).unwrap());
    let mut name: x509_cert::name::Name =
        der::Decode::from_der(&issuer.unwrap().subject_name().to_der().unwrap()).unwrap();
    let in_order = der::Encode::to_der(&name).unwrap();
    name.0.reverse();
    let mut form = Draft::new(&sandbox).sign(&sandbox);
    for field in ["password", "signed_person_info_req"] {
        form.edit(field, |cms| {
            let start = memchr::memmem::rfind(cms, &in_order).unwrap();
            cms.splice(start..start + in_order.len(), der::Encode::to_der(&name).unwrap());
        });
    }
    form.granted(&sandbox);
}

#[test]
fn an_ecdsa_certificate_signs_too() {
    let sandbox = Sandbox::start();
    sandbox.openssl("ecparam -genkey -name prime256v1 -out pki/subject0.key", 0);
    let mut draft = Draft::new(&sandbox);
    let policy = text(&sandbox.manifest["joint_ca"]["policy"]);
    let extensions = format!("keyUsage=digitalSignature\ncertificatePolicies={policy}");
    draft.certify(&sandbox, "joint-issuer", &extensions, 0);
    draft.sign(&sandbox).granted(&sandbox);
}

#[test]
fn a_replay_is_refused_however_it_is_spelt_and_after_a_crash() {
    let mut sandbox = Sandbox::start();
    let draft = Draft::new(&sandbox);
    let form = draft.sign(&sandbox);
    let tokens = form.granted(&sandbox);
    sandbox.stop_relay(Signal::KILL);
    sandbox.start_relay(&mut sandbox.command(&["serve"]));

    let mut respelt = form.clone();
    for name in ["consent_nonce", "ucpid_nonce"] {
        respelt.set(name, in_standard_base64(&form.0[name]));
    }
    respelt.set("tx_id", &Draft::new(&sandbox).fields.0["tx_id"]);
    let half = |signature, nonce| {
        let mut half = Draft::new(&sandbox).sign(&sandbox);
        half.set_measured(signature, form.0[signature].clone());
        half.set(nonce, &form.0[nonce]);
        half
    };
    let halves = [half("password", "consent_nonce"), half("signed_person_info_req", "ucpid_nonce")];
    for replay in [form.clone(), respelt].iter().chain(&halves) {
        replay.refused(&sandbox, "SIGN_908", "replayed");
    }
    accounts(&sandbox, &tokens).data();

    let mut elsewhere = Draft::to(&sandbox, "CARD000001", "card");
    elsewhere.content["consentNonce"] = draft.content["consentNonce"].clone();
    elsewhere.fields.set("consent_nonce", &form.0["consent_nonce"]);
    elsewhere.sign(&sandbox).granted(&sandbox);
}

#[test]
fn of_many_identical_requests_at_once_one_wins() {
    let sandbox = Sandbox::start();
    let (form, start) = (Draft::new(&sandbox).sign(&sandbox), Barrier::new(12));
    let send = || {
        let (request, mut connection) =
            (form.request(&sandbox), sandbox.recipient(0).connect().unwrap());
        start.wait();
        connection.send(&request).unwrap().json()
    };
    let replies =
        thread::scope(|scope| [(); 12].map(|()| scope.spawn(send)).map(|it| it.join().unwrap()));
    let (won, lost): (Vec<_>, Vec<_>) =
        replies.iter().partition(|it| it["access_token"].is_string());
    assert_eq!(won.len(), 1, "{replies:?}");
    assert!(lost.iter().all(|reply| reply["error_description"] == "SIGN_908"), "{lost:?}");
    accounts(&sandbox, won[0]).data();
}

#[test]
fn the_signatures_are_kept_as_received_and_never_in_the_clear() {
    let sandbox = Sandbox::start();
    let mut draft = Draft::new(&sandbox);
    draft.signers[0].options = "-stream";
    let form = draft.sign(&sandbox);
    let request = form.request(&sandbox);
    request.send().expect(200, "");
    let record = sandbox.record(&request.tran_id());
    assert_eq!([&record["api_code"], &record["rsp_code"]], ["AU11", "00000"]);

    let kept = run(&mut sandbox.command(&["signature", "export", text(&record["consent_id"])]));
    let (kept, Form(sent)): (Value, _) = (serde_json::from_str(&kept).unwrap(), form);
    assert_eq!(kept["signature"], sent["password"]);
    assert_eq!(kept["with"]["joint"]["identity_request"], sent["signed_person_info_req"]);

    let files =
        fs::read_dir(sandbox.path("data/store")).unwrap().map(|entry| entry.unwrap().path());
    for file in files.chain([sandbox.path("relay.log")]) {
        let bytes = fs::read(&file).unwrap();
        for secret in [&sent["password"][200..240], &sent["username"], "김예시", "가입상품목록"]
        {
            assert!(
                memchr::memmem::find(&bytes, secret.as_bytes()).is_none(),
                "{}",
                file.display()
            );
        }
    }
}

#[test]
fn inspect_reads_every_encoding_and_fails_with_a_check() {
    let sandbox = Sandbox::start();
    let mut draft = Draft::new(&sandbox);
    draft.signers[0].options = "-stream";
    let cms = draft.signers[0].sign(&sandbox, draft.content.to_string().as_bytes());
    let inspect = |bytes: &[u8], options: &[&str]| {
        fs::write(sandbox.path("sample"), bytes).unwrap();
        let mut command = relay_command();
        command
            .current_dir(sandbox.path(""))
            .args(["signature", "inspect", "sample"])
            .args(options);
        let output = command.output().unwrap();
        (output.status.code(), serde_json::from_slice::<Value>(&output.stdout).unwrap_or_default())
    };
    let windows = format!("\u{feff}{}\r\n", BASE64_STANDARD.encode(&cms));
    for bytes in [&cms, base64(&cms).as_bytes(), windows.as_bytes()] {
        let (status, report) = inspect(bytes, &["--trust", "pki/joint-issuer.pem"]);
        assert_eq!((status, text(&report["checks"]["path"]["verdict"])), (Some(0), "pass"));
        assert_eq!(report["content"]["consent"], draft.content["consent"]);
        assert!(text(&report["signer"]["subject"]).contains("김예시"));
    }
    let (status, report) = inspect(&cms, &["--at", "2099-01-01T00:00:00+09:00"]);
    assert_eq!(status, Some(1));
    assert_eq!(report["checks"]["validity"]["reason"], "certificate_expired");
    assert_eq!(inspect(b"hello", &[]), (Some(1), Value::Null));
    assert_eq!(inspect(&cms, &["--at", "soon"]).0, Some(2));
}
