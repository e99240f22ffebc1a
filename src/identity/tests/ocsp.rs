use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use super::lab::{Lab, SIGNER};
use super::reason;
use crate::config::OcspConfig;
use crate::identity::revocation::ocsp::{question, request};
use crate::identity::revocation::ocsp_response::{Judge, Question, Status};
use crate::identity::{Failure, Reason};

const RESPONDER: &str = "extendedKeyUsage=critical,OCSPSigning";

fn ask(lab: &Lab, about: &str) -> Question {
    let asked = question(&lab.path(about, &["ca"], Timestamp::now()).unwrap()).unwrap();
    lab.write("request", request(asked.id.clone(), asked.nonce, None).unwrap());
    asked
}

fn respond(lab: &Lab, signer: &str, options: &str) -> Vec<u8> {
    lab.openssl(&format!(
        "ocsp -index index -CA ca.pem -rsigner {signer}.pem -rkey {signer}.key \
         -reqin request -respout response {options}"
    ));
    lab.read("response")
}

fn judge(
    config: &OcspConfig,
    der: &[u8],
    asked: &Question,
    minutes: i64,
) -> Result<Status, Failure> {
    let now = Timestamp::now() + SignedDuration::from_mins(minutes);
    let judge = Judge::load(config, Duration::from_mins(1)).unwrap();
    judge.judge(der, asked, now).map(|answer| answer.status)
}

#[test]
fn each_status_is_read() {
    let lab = Lab::new();
    let asked = ask(&lab, "subject");
    for (state, status) in
        [(Some('V'), Status::Good), (Some('R'), Status::Revoked), (None, Status::Unknown)]
    {
        lab.index(state);
        assert_eq!(judge(&OcspConfig::default(), &respond(&lab, "ca", ""), &asked, 0), Ok(status));
    }
}

#[test]
fn a_responder_is_the_issuer_its_delegate_or_listed() {
    let lab = Lab::new();
    lab.index(Some('V'));
    lab.issue("delegate", "ca", RESPONDER);
    lab.issue("korean", "root", RESPONDER);
    lab.issue("stranger", "stranger", RESPONDER);
    let asked = ask(&lab, "subject");
    let plain = OcspConfig::default();
    let listing =
        OcspConfig { responder_files: vec![lab.file("korean.pem").into()], ..plain.clone() };
    for (config, signer, options, verdict) in [
        (&plain, "delegate", "", None),
        (&plain, "delegate", "-resp_key_id", None),
        (&listing, "korean", "-resp_no_certs", None),
        (&plain, "korean", "", Some(Reason::OcspResponder)),
        (&listing, "stranger", "", Some(Reason::OcspResponder)),
        (&listing, "subject", "", Some(Reason::OcspResponder)),
        (&plain, "delegate", "-badsig", Some(Reason::OcspSignature)),
        (&plain, "delegate", "-rmd sha1", Some(Reason::OcspSignature)),
    ] {
        let response = respond(&lab, signer, options);
        assert_eq!(reason(judge(config, &response, &asked, 0)), verdict, "{signer} {options}");
    }
}

#[test]
fn an_answer_must_be_to_this_question() {
    let lab = Lab::new();
    lab.index(Some('V'));
    lab.issue("other", "ca", SIGNER);
    let (other, earlier, asked) = (ask(&lab, "other"), ask(&lab, "subject"), ask(&lab, "subject"));
    let strict = OcspConfig::default();
    let lenient = OcspConfig { require_nonce: false, ..OcspConfig::default() };
    let response = respond(&lab, "ca", "");
    assert_eq!(reason(judge(&strict, &response, &other, 0)), Some(Reason::OcspOtherCertificate));
    assert_eq!(reason(judge(&lenient, &response, &earlier, 0)), Some(Reason::OcspNonce));

    lab.openssl("ocsp -issuer ca.pem -cert subject.pem -no_nonce -reqout request");
    let response = respond(&lab, "ca", "");
    assert_eq!(reason(judge(&strict, &response, &asked, 0)), Some(Reason::OcspNonce));
    assert_eq!(judge(&lenient, &response, &asked, 0), Ok(Status::Good));

    let try_later = [0x30, 3, 0x0a, 1, 3];
    assert_eq!(reason(judge(&strict, &try_later, &asked, 0)), Some(Reason::OcspRefused));
    assert_eq!(reason(judge(&strict, b"<html>", &asked, 0)), Some(Reason::OcspMalformed));
}

#[test]
fn an_answer_holds_until_its_next_update_and_never_past_max_age() {
    let lab = Lab::new();
    lab.index(Some('V'));
    let asked = ask(&lab, "subject");
    for (options, minutes, fresh) in [
        ("-nmin 10", 9, true),
        ("-nmin 10", 12, false),
        ("", 0, true),
        ("", 2, false),
        ("-ndays 9", 23 * 60, true),
        ("-ndays 9", 25 * 60, false),
    ] {
        let verdict = judge(&OcspConfig::default(), &respond(&lab, "ca", options), &asked, minutes);
        assert_eq!(reason(verdict), (!fresh).then_some(Reason::OcspStale), "{options} {minutes}");
    }
}

#[test]
fn openssl_verifies_a_signed_request() {
    let lab = Lab::new();
    let asked = ask(&lab, "subject");
    let own = lab.own_key("subject.key", Some("subject.pem"), None).unwrap();
    lab.write("request", request(asked.id, asked.nonce, Some(&own)).unwrap());
    let text = String::from_utf8(lab.openssl("ocsp -reqin request -req_text")).unwrap();
    assert!(text.contains("Requestor Name") && text.contains("sha256WithRSA"), "{text}");

    let der = lab.read("request");
    let [signed] = crate::identity::cms::ber::Element::read(&der).unwrap().leading().unwrap();
    let parsed: x509_ocsp::OcspRequest = der::Decode::from_der(&der).unwrap();
    lab.write("signed", signed.raw);
    lab.write("signature", parsed.optional_signature.unwrap().signature.raw_bytes());
    lab.openssl("dgst -sha256 -prverify subject.key -signature signature signed");
}
