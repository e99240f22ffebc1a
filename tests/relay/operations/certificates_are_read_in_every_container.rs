//! Certificates, keys, CRLs and signatures, in the formats that CAs deliver and that people produce
//! by concatenating and pasting.

use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::harness::saved::{IN_UNICODE, assert_refused, korean, outcome, with_file};
use crate::harness::signing::Signer;
use crate::harness::{Certified, Deposit, Sandbox, Shape, text};

type Join = fn(&[String; 2]) -> Vec<u8>;

fn pem(certified: &Certified) -> String {
    String::from_utf8(certified.chain[0].to_pem().unwrap()).unwrap()
}

/// Runs `openssl` to write the file `name`.
fn made(sandbox: &Sandbox, name: &str, arguments: &str) -> Vec<u8> {
    sandbox.openssl(&format!("{arguments} -out {name}"), 0);
    fs::read(sandbox.path(name)).unwrap()
}

#[test]
fn the_relays_own_chain_and_key_serve_in_any_order_and_container() {
    let sandbox = Sandbox::start();
    let root = Certified::read(&sandbox.manifest["tls_ca"]);
    let upper = Certified::new(&Shape::ca("upper"), Some(&root));
    let lower = Certified::new(&Shape::ca("lower"), Some(&upper));
    let extensions = vec![Shape::SERVER_AUTH, ("2.5.29.17", false, "300b82096c6f63616c686f7374")];
    let own = Certified::new(&Shape { extensions, ..Shape::client("1") }, Some(&lower));
    let key = String::from_utf8(own.key.private_key_to_pem_pkcs8().unwrap()).unwrap();
    let shuffled = [&upper, &own, &root, &lower].map(pem).concat();
    for (name, text) in [("all.pem", &*shuffled), ("own.key", &key), ("password", "비밀!1\r\n")] {
        fs::write(sandbox.path(name), text).unwrap();
    }
    let make = |arguments: &str| made(&sandbox, "made", arguments);
    let locked = |arguments: &str| make(&format!("{arguments} -passout pass:비밀!1"));
    let archive = "pkcs12 -export -in all.pem -inkey own.key";
    let in_der = own.chain.iter().rev().flat_map(|it| it.to_der().unwrap()).collect();
    let together = korean(&format!("개인키\r\n{key}인증서\r\n{shuffled}끝"));
    let forms: [(Vec<u8>, Vec<u8>); 7] = [
        (together.clone(), together),
        (IN_UNICODE[2].1(&shuffled), IN_UNICODE[0].1(&key)),
        (in_der, own.key.private_key_to_der().unwrap()),
        (make("crl2pkcs7 -nocrl -certfile all.pem"), locked("pkcs8 -topk8 -in own.key")),
        (make("crl2pkcs7 -nocrl -certfile all.pem -outform DER"), locked("ec -aes128 -in own.key")),
        (locked(archive), locked(archive)),
        (shuffled.clone().into(), locked(&format!("{archive} -legacy"))),
    ];
    sandbox.edit("relay.toml", |config| {
        for name in ["cert_file", "key_file", "password_file"] {
            config["partner"][name] = name.trim_end_matches("_file").into();
        }
    });
    for (number, (certificates, key)) in forms.iter().enumerate() {
        fs::write(sandbox.path("cert"), certificates).unwrap();
        fs::write(sandbox.path("key"), key).unwrap();
        sandbox.operate(&["reload"]);
        let mut connection = sandbox.recipient(0).bank_apis().begin();
        connection.reply().data();
        let shown = connection.0.get_ref().conn.peer_certificates().unwrap().iter();
        let chain = own.chain.iter().map(|it| it.to_der().unwrap());
        assert!(shown.map(|it| it.to_vec()).eq(chain), "form {number}");
    }

    let check = || outcome(&mut sandbox.command(&["check"]));
    fs::write(sandbox.path("password"), "비밀!2").unwrap();
    assert_refused(check(), "the password does not open");
    sandbox.edit("relay.toml", |it| {
        _ = it["partner"].as_object_mut().unwrap().remove("password_file");
    });
    assert_refused(check(), "needs `password_file`");
}

#[test]
fn no_ca_or_crl_is_lost_from_files_that_were_joined() {
    let sandbox = Sandbox::start();
    let (first, second) =
        (Certified::read(&sandbox.manifest["tls_ca"]), Certified::new(&Shape::ca("2"), None));
    let shape =
        || Shape::client(&Certified::read(&sandbox.manifest["recipients"][0]).serial_number());
    let [good, revoked] = [(); 2].map(|()| Certified::new(&shape(), Some(&second)));
    let crls =
        [first.crl(24, &[]), second.crl(24, &[&revoked])].map(|it| String::from_utf8(it).unwrap());
    sandbox.edit("relay.toml", |config| {
        (config["partner"]["client_ca_files"], config["partner"]["crl_files"]) =
            (json!(["cas"]), json!(["crls"]));
    });
    let joins: [Join; 4] = [
        |[one, two]| [one.trim(), two].concat().into(),
        |[one, two]| format!("\u{feff}{one}\u{feff}{two}").into(),
        |both| both.concat().replace('\n', " ").into(),
        |both| {
            let digits = |pem: &String| pem.split("-----").nth(2).unwrap().replace('\n', "");
            both.iter().flat_map(|pem| BASE64_STANDARD.decode(digits(pem)).unwrap()).collect()
        },
    ];
    for join in joins {
        fs::write(sandbox.path("cas"), join(&[pem(&first), pem(&second)])).unwrap();
        fs::write(sandbox.path("crls"), join(&crls)).unwrap();
        sandbox.operate(&["reload"]);
        good.as_recipient(&sandbox).bank_apis().send().data();
        assert!(revoked.as_recipient(&sandbox).bank_apis().try_send().is_err());
    }

    let ca = text(&sandbox.manifest["tls_ca"]["cert"]);
    for (bytes, cause) in [
        (format!("{}{}", pem(&first), &pem(&second)[..99]).into(), "has no END"),
        (
            made(&sandbox, "x", &format!("pkcs12 -export -nokeys -in {ca} -passout pass:x")),
            "as PEM",
        ),
        (made(&sandbox, "x", &format!("x509 -in {ca} -addreject clientAuth")), "trust settings"),
    ] {
        fs::write(sandbox.path("cas"), bytes).unwrap();
        assert_refused(outcome(&mut sandbox.command(&["check"])), cause);
    }
}

#[test]
fn a_token_key_in_another_form_is_the_same_key() {
    let mut sandbox = Sandbox::start();
    let clean = made(&sandbox, "keys/token-2.key", "ecparam -genkey -name prime256v1");
    sandbox.reconfigure(|config| config["tokens"] = json!({ "algorithm": "ES256" }));
    let deposit = Deposit::new(&sandbox, &[]);
    let indented = format!("토큰 키\n{}", String::from_utf8(clean).unwrap()).replace('\n', "\n  ");
    for key in [made(&sandbox, "x", "pkey -in keys/token-2.key -outform DER"), korean(&indented)] {
        fs::write(sandbox.path("keys/token-2.key"), key).unwrap();
        sandbox.reconfigure(|_| {});
        deposit.call().send().data();
    }
}

#[test]
fn a_signature_is_inspected_however_it_was_pasted() {
    let sandbox = Sandbox::start();
    let der = Signer::subject(&sandbox, 0).sign(&sandbox, b"content");
    let command = format!("signature inspect --at {}", jiff::Timestamp::now());
    let expected = with_file(&command, &der);
    assert!(expected.is_ok(), "{expected:?}");
    let armoured = made(&sandbox, "x", "cms -cmsout -inform DER -in signature -outform PEM");
    let mail = format!("보낸 서명입니다.\n\n{}\n감사합니다", String::from_utf8(armoured).unwrap());
    for pasted in [korean(&mail), IN_UNICODE[2].1(&BASE64_STANDARD.encode(&der))] {
        assert_eq!(with_file(&command, pasted), expected);
    }
}
