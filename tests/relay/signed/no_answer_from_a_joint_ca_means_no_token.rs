use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::harness::signing::{Draft, Form, Signer};
use crate::harness::{Answer, BANK, Backend, Process, Sandbox, run, text, wait_until};

fn fresh(sandbox: &Sandbox) -> Form {
    Draft::new(sandbox).sign(sandbox)
}

/// A request by the second subject, whose certificate is revoked in OpenSSL's CA database.
fn revoked(sandbox: &Sandbox) -> Form {
    let mut draft = Draft::new(sandbox);
    draft.signers = [Signer::subject(sandbox, 1), Signer::subject(sandbox, 1)];
    draft.fields.set("username", text(&sandbox.manifest["subjects"][1]["ci"]));
    draft.sign(sandbox)
}

/// Under each fault, the same request gets a 503 with that fault's reason. The request then
/// succeeds.
fn each_puts_off(sandbox: &Sandbox, faults: &[(&str, &str)]) {
    let form = fresh(sandbox);
    for (fault, reason) in faults {
        sandbox.set_joint_ca(&json!({ "faults": [fault] }));
        form.put_off(sandbox, reason);
    }
    sandbox.set_joint_ca(&json!({}));
    form.granted(sandbox);
}

/// Writes OpenSSL's CA database.
fn write_index(sandbox: &Sandbox) {
    let line = |subject, state, revoked| {
        let serial = sandbox.openssl(&format!("x509 -in pki/{subject}.pem -noout -serial"), 0);
        let serial = serial.trim().trim_start_matches("serial=");
        format!("{state}\t491231000000Z\t{revoked}\t{serial}\tunknown\t/CN={subject}\n")
    };
    let index = line("subject0", "V", "") + &line("subject1", "R", "240101000000Z");
    fs::write(sandbox.path("index"), index).unwrap();
}

/// Writes `issuer.crl` with `openssl ca`, in DER.
fn write_crl(sandbox: &Sandbox) -> Vec<u8> {
    write_index(sandbox);
    fs::write(sandbox.path("ca.cnf"), "[ca]\ndefault_ca=it\n[it]\ndatabase=index\n").unwrap();
    let issuer = "-cert pki/joint-issuer.pem -keyfile pki/joint-issuer.key";
    sandbox.openssl(
        &format!("ca -gencrl -config ca.cnf -md sha256 -crldays 1 {issuer} -out crl.pem"),
        0,
    );
    sandbox.openssl("crl -in crl.pem -outform DER -out issuer.crl", 0);
    fs::read(sandbox.path("issuer.crl")).unwrap()
}

#[test]
fn each_unusable_ocsp_answer_has_its_reason() {
    let mut sandbox = Sandbox::start();
    // Without `url`, the responder's address comes from the certificate.
    sandbox.reconfigure_joint_ca(|ca| {
        ca["crl"] = json!({});
        ca["ocsp"].as_object_mut().unwrap().remove("url");
    });
    each_puts_off(
        &sandbox,
        &[
            ("ocsp_down", "ocsp_unreachable"),
            ("ocsp_try_later", "ocsp_refused"),
            ("ocsp_other_responder", "ocsp_responder_untrusted"),
            ("ocsp_bad_signature", "ocsp_signature_invalid"),
            ("ocsp_other_certificate", "ocsp_other_certificate"),
            ("ocsp_other_nonce", "ocsp_nonce_mismatch"),
            ("ocsp_stale", "ocsp_stale"),
            ("ocsp_from_the_future", "ocsp_stale"),
        ],
    );
}

#[test]
fn each_unusable_ucpid_answer_has_its_reason() {
    let mut sandbox = Sandbox::start();
    sandbox.reconfigure_joint_ca(|ca| ca["calls"] = json!({ "timeout": "2s" }));
    each_puts_off(
        &sandbox,
        &[
            ("ucpid_down", "ucpid_unreachable"),
            ("ucpid_silent", "ucpid_unreachable"),
            ("ucpid_garbage", "ucpid_malformed"),
            ("ucpid_busy", "ucpid_refused"),
            ("ucpid_other_recipient", "ucpid_envelope_unreadable"),
            ("ucpid_other_signer", "ucpid_signature_invalid"),
            ("ucpid_other_nonce", "ucpid_nonce_mismatch"),
            ("ucpid_other_request_number", "ucpid_request_number_mismatch"),
        ],
    );
}

#[test]
fn each_unusable_crl_has_its_reason_at_each_level() {
    let mut sandbox = Sandbox::start();
    sandbox.reconfigure_joint_ca(|ca| ca["ocsp"]["enabled"] = false.into());
    each_puts_off(
        &sandbox,
        &[
            ("crl_down", "crl_unreachable"),
            ("crl_bad_signature", "crl_signature_invalid"),
            ("crl_stale", "crl_stale"),
        ],
    );
    sandbox.reconfigure_joint_ca(|ca| {
        (ca["ocsp"]["enabled"], ca["crl"]["issuer_sources"]) =
            (true.into(), json!(["certificate"]));
    });
    each_puts_off(
        &sandbox,
        &[
            ("crl_down", "issuer_crl_unreachable"),
            ("crl_bad_signature", "issuer_crl_refused"),
            ("crl_stale", "issuer_crl_refused"),
        ],
    );
    sandbox.set_joint_ca(&json!({ "revoked": ["issuer"] }));
    fresh(&sandbox).refused(&sandbox, "SIGN_912", "issuer_revoked");
}

#[test]
fn a_crl_stands_in_for_ocsp_and_holds_until_its_next_update() {
    let sandbox = Sandbox::start();
    sandbox.set_joint_ca(&json!({ "faults": ["ocsp_down", "crl_down"] }));
    fresh(&sandbox).put_off(&sandbox, "crl_unreachable");
    for faults in [&["ocsp_bad_signature"][..], &["ocsp_down", "crl_down"]] {
        sandbox.set_joint_ca(&json!({ "faults": faults, "revoked": ["subject1"] }));
        fresh(&sandbox).granted(&sandbox);
        revoked(&sandbox).refused(&sandbox, "SIGN_911", "certificate_revoked");
    }
}

#[test]
fn an_ocsp_answer_is_kept_for_its_own_certificate_and_only_so_long() {
    let mut sandbox = Sandbox::start();
    sandbox.reconfigure_joint_ca(|ca| ca["ocsp"]["cache_for"] = "5m".into());
    fresh(&sandbox).granted(&sandbox);
    sandbox.set_joint_ca(&json!({ "revoked": ["subject0", "subject1"] }));
    fresh(&sandbox).granted(&sandbox);
    revoked(&sandbox).refused(&sandbox, "SIGN_911", "certificate_revoked");

    sandbox.set_joint_ca(&json!({}));
    sandbox.reconfigure_joint_ca(|ca| ca["ocsp"]["cache_for"] = "300ms".into());
    fresh(&sandbox).granted(&sandbox);
    sandbox.set_joint_ca(&json!({ "revoked": ["subject0"] }));
    wait_until("the answer lapses", || fresh(&sandbox).request(&sandbox).send().status == 400);
}

#[test]
fn no_address_is_taken_from_a_certificate_whose_path_fails() {
    let mut sandbox = Sandbox::start();
    sandbox.reconfigure_joint_ca(|ca| ca["ocsp"] = json!({}));
    let server = Backend::start(|_| Answer::http(404, "", ""));
    let (url, policy) = (server.url(), text(&sandbox.manifest["joint_ca"]["policy"]));
    let extensions = format!(
        "keyUsage=digitalSignature\ncertificatePolicies={policy}\ncrlDistributionPoints=URI:{url}/crl"
    );
    let mut draft = Draft::new(&sandbox);
    draft.certify(&sandbox, "tls-ca", &extensions, 0);
    draft.sign(&sandbox).refused(&sandbox, "SIGN_115", "certificate_untrusted");
    assert!(server.received().is_empty());

    draft.certify(&sandbox, "joint-issuer", &extensions, 0);
    draft.sign(&sandbox).put_off(&sandbox, "crl_unreachable");
    assert_eq!(server.received()[0].target(), "/crl");
}

#[test]
fn data_calls_go_on_while_signed_consents_wait_for_a_ca() {
    let mut sandbox = Sandbox::start();
    let tokens = fresh(&sandbox).granted(&sandbox);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    sandbox.reconfigure_joint_ca(|ca| {
        ca["ucpid"]["address"] = format!("tcp://{}", silent.local_addr().unwrap()).into();
        ca["calls"] = json!({ "timeout": "60s", "max_concurrent": 1 });
    });
    let mut waiting = sandbox.recipient(0).connect().unwrap();
    waiting.write(&fresh(&sandbox).request(&sandbox).bytes()).unwrap();
    silent.set_nonblocking(true).unwrap();
    let mut held = None;
    wait_until("the CA is asked", || {
        held = silent.accept().ok();
        held.is_some()
    });
    fresh(&sandbox).put_off(&sandbox, "verifier_busy");
    let list = sandbox.recipient(0).get(&format!("/v1/bank/accounts?org_code={BANK}&limit=1"));
    list.token(text(&tokens["access_token"])).send().data();
}

/// `openssl ocsp -port` listens on every interface, so the test passes each request through files
/// instead.
#[test]
fn openssl_answers_signed_ocsp_requests() {
    let mut sandbox = Sandbox::start();
    write_index(&sandbox);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    sandbox.reconfigure_joint_ca(|ca| {
        (ca["ocsp"]["url"], ca["ocsp"]["sign_requests"], ca["crl"]) =
            (url.into(), true.into(), json!({}));
        ca["calls"] = json!({ "timeout": "30s" });
    });
    let folder = sandbox.path("");
    let responder = std::thread::spawn(move || {
        for stream in listener.incoming().take(2) {
            let mut stream = BufReader::new(stream.unwrap());
            let head =
                (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
            let length =
                head.filter_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
            let mut request = vec![0; length.fold(0, usize::max)];
            stream.read_exact(&mut request).unwrap();
            fs::write(folder.join("request"), request).unwrap();
            let arguments = "ocsp -index index -CA pki/joint-issuer.pem -reqin request -req_text \
                -rsigner pki/joint-responder.pem -rkey pki/joint-responder.key -respout response";
            let told = run(Command::new("openssl")
                .args(arguments.split_whitespace())
                .current_dir(&folder));
            assert!(told.contains("Requestor Name") && told.contains("OCSP Nonce"), "{told}");
            let response = fs::read(folder.join("response")).unwrap();
            stream
                .get_mut()
                .write_all(&[b"HTTP/1.0 200 OK\r\n\r\n", &response[..]].concat())
                .unwrap();
        }
    });
    fresh(&sandbox).granted(&sandbox);
    revoked(&sandbox).refused(&sandbox, "SIGN_911", "certificate_revoked");
    responder.join().unwrap();
}

#[test]
fn openssl_accepts_the_sandboxs_ocsp_answers() {
    let sandbox = Sandbox::start();
    sandbox.set_joint_ca(&json!({ "revoked": ["subject1"] }));
    let url = text(&sandbox.manifest["joint_ca"]["url"]);
    for (subject, status) in [("subject0", "good"), ("subject1", "revoked")] {
        let trust =
            "-issuer pki/joint-issuer.pem -VAfile pki/joint-responder.pem -no_proxy 127.0.0.1";
        let told =
            sandbox.openssl(&format!("ocsp {trust} -cert pki/{subject}.pem -url {url}/ocsp"), 0);
        assert!(told.contains(&format!("{subject}.pem: {status}")), "{told}");
    }
}

#[test]
fn a_crl_comes_from_a_file() {
    let mut sandbox = Sandbox::start();
    write_crl(&sandbox);
    for file in ["issuer.crl", "crl.pem"] {
        sandbox.reconfigure_joint_ca(|ca| {
            (ca["ocsp"]["enabled"], ca["crl"]["sources"]) = (false.into(), json!([file]));
        });
        fresh(&sandbox).granted(&sandbox);
        revoked(&sandbox).refused(&sandbox, "SIGN_911", "certificate_revoked");
    }
}

#[test]
fn a_crl_comes_from_slapd() {
    let mut sandbox = Sandbox::start();
    let crl = BASE64_STANDARD.encode(write_crl(&sandbox));
    let entries = format!(
        "dn: o=sandbox\nobjectClass: organization\no: sandbox\n\n\
         dn: cn=dp 1,o=sandbox\nobjectClass: cRLDistributionPoint\ncn: dp 1\n\
         certificateRevocationList;binary:: {crl}\n"
    );
    let (_slapd, address) = slapd(&sandbox, &entries);
    let entry = format!("ldap://{address}/cn=dp%201,o=sandbox");
    let missing = format!("ldap://{address}/cn=dp2,o=sandbox");
    let mut use_sources = |sources| {
        sandbox.reconfigure_joint_ca(|ca| {
            (ca["ocsp"]["enabled"], ca["crl"]["sources"]) = (false.into(), sources);
        });
        [fresh(&sandbox), revoked(&sandbox)].map(|form| form.request(&sandbox).send().json())
    };
    for sources in [json!([format!("{entry}?certificateRevocationList")]), json!([missing, entry])]
    {
        let [good, revoked] = use_sources(sources);
        assert!(good["access_token"].is_string(), "{good}");
        assert_eq!(revoked["error_description"], "SIGN_911");
    }
    assert_eq!(use_sources(json!([missing]))[0]["error_description"], "crl_unreachable");
}

/// Starts OpenLDAP with `entries`. Returns the process and its address.
fn slapd(sandbox: &Sandbox, entries: &str) -> (Process, String) {
    let config =
        "include /etc/ldap/schema/core.schema\ndatabase ldif\nsuffix o=sandbox\ndirectory ldap\n";
    fs::create_dir(sandbox.path("ldap")).unwrap();
    fs::write(sandbox.path("slapd.conf"), config).unwrap();
    fs::write(sandbox.path("entries.ldif"), entries).unwrap();
    let command = |arguments: &[&str]| {
        let mut command = Command::new("/usr/sbin/slapd");
        command.args(arguments).args(["-f", "slapd.conf"]).current_dir(sandbox.path(""));
        command
    };
    run(&mut command(&["-T", "add", "-l", "entries.ldif"]));
    // slapd does not accept port 0, and another test may bind a free port before slapd does.
    for _ in 0..5 {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let log = File::create(sandbox.path("slapd.log")).unwrap();
        let mut slapd = Process::start(
            command(&["-d", "none", "-h", &format!("ldap://{address}")]).stderr(log),
        );
        wait_until("slapd starts or fails", || {
            let log = fs::read_to_string(sandbox.path("slapd.log")).unwrap();
            slapd.exit_status().is_some()
                || log.contains("slapd starting") && TcpStream::connect(&address).is_ok()
        });
        if slapd.exit_status().is_none() {
            return (slapd, address);
        }
    }
    panic!("{}", fs::read_to_string(sandbox.path("slapd.log")).unwrap());
}

#[test]
fn the_relays_keys_may_be_pkcs12_or_under_seed() {
    let mut sandbox = Sandbox::start();
    fs::write(sandbox.path("password"), "pass!word\n").unwrap();
    let pair = "-in pki/relay-sign.pem -inkey pki/relay-sign.key";
    sandbox
        .openssl(&format!("pkcs12 -export -legacy {pair} -passout file:password -out sign.pfx"), 0);
    let seed =
        "-provider legacy -provider default -v2 seed-cbc -outform DER -passout file:password";
    sandbox.openssl(&format!("pkcs8 -topk8 {seed} -in pki/relay-km.key -out kmPri.key"), 0);
    sandbox.openssl("x509 -in pki/relay-km.pem -outform DER -out kmCert.der", 0);
    sandbox.reconfigure_joint_ca(|ca| {
        ca["signing_key"] = json!({ "key_file": "sign.pfx", "password_file": "password" });
        ca["encryption_key"] =
            json!({ "key_file": "kmPri.key", "cert_file": "kmCert.der", "password_file": "password" });
    });
    fresh(&sandbox).granted(&sandbox);

    fs::write(sandbox.path("password"), "another").unwrap();
    let told = String::from_utf8(sandbox.command(&["check"]).output().unwrap().stderr).unwrap();
    assert!(told.contains("sign.pfx: the password does not open"), "{told}");
}
