use jiff::Timestamp;
use serde_json::json;

use super::lab::{Lab, POLICY, SIGNER};
use super::reason;
use crate::identity::cms::ber::{self, Element, encode};
use crate::identity::cms::signed_data::Signed;
use crate::identity::{Failure, Inspection, Reason, inspect};

fn content() -> Vec<u8> {
    "mixed\r\nline\nendings\r".repeat(400).into_bytes()
}

fn sign(lab: &Lab, signer: &str, options: &str) -> Vec<u8> {
    lab.write("content", content());
    lab.openssl(&format!(
        "cms -sign -binary -nodetach -nosmimecap -in content -outform DER \
         -signer {signer}.pem -inkey {signer}.key {options}"
    ))
}

fn verify(cms: &[u8]) -> Result<Vec<u8>, Failure> {
    let signed = Signed::read(cms)?;
    signed.verify_dated(&*signed.signer_certificate()?)?;
    Ok(signed.content)
}

/// Rewrites the element at `route`. The index `usize::MAX` means the last member.
fn edit(der: &[u8], route: &[usize], change: &dyn Fn(Element<'_>) -> Vec<u8>) -> Vec<u8> {
    let element = Element::read(der).unwrap();
    let Some((&index, rest)) = route.split_first() else { return change(element) };
    let mut members: Vec<_> =
        element.children().unwrap().iter().map(|it| it.raw.to_vec()).collect();
    let index = index.min(members.len() - 1);
    members[index] = edit(&members[index], rest, change);
    encode(element.tag, &[&members.concat()])
}

fn edit_signer(der: &[u8], route: &[usize], change: &dyn Fn(Element<'_>) -> Vec<u8>) -> Vec<u8> {
    edit(der, &[&[1, 0, usize::MAX, 0], route].concat(), change)
}

fn reversed(element: Element<'_>) -> Vec<u8> {
    encode(
        element.tag,
        &element.children().unwrap().iter().rev().map(|it| it.raw).collect::<Vec<_>>(),
    )
}

#[test]
fn every_accepted_form_verifies() {
    let lab = Lab::new();
    lab.issue("ec", "ca", SIGNER);
    for (signer, options) in [
        ("subject", ""),
        ("subject", "-stream"),
        ("subject", "-md sha512 -keyid"),
        ("subject", "-keyopt rsa_padding_mode:pss"),
        ("subject", "-certfile ca.pem"),
        ("ec", "-md sha384"),
    ] {
        assert_eq!(verify(&sign(&lab, signer, options)), Ok(content()), "{signer} {options}");
    }
}

#[test]
fn the_quirks_of_real_signers_verify() {
    let cms = sign(&Lab::new(), "subject", "");
    let with_null = |it: Element<'_>| encode(it.tag, &[it.value, &[5, 0]]);
    let without_null = |it: Element<'_>| encode(it.tag, &[it.children().unwrap()[0].raw]);
    for quirky in [
        edit_signer(&cms, &[1, 0], &reversed),
        edit_signer(&cms, &[2], &with_null),
        edit_signer(&cms, &[4], &without_null),
    ] {
        assert_ne!(quirky, cms);
        assert_eq!(verify(&quirky), Ok(content()));
    }
}

#[test]
fn unsorted_attributes_count_as_they_were_sent() {
    let lab = Lab::new();
    let unsorted = edit_signer(&sign(&lab, "subject", ""), &[3], &reversed);
    assert_eq!(reason(verify(&unsorted)), Some(Reason::SignatureInvalid));

    edit_signer(&unsorted, &[3], &|attributes| {
        lab.write("attributes", encode(ber::SET, &[attributes.value]));
        Vec::new()
    });
    let signature = lab.openssl("dgst -sha256 -sign subject.key attributes");
    let signed_so = edit_signer(&unsorted, &[5], &|it| encode(it.tag, &[&signature]));
    assert_eq!(verify(&signed_so), Ok(content()));
}

#[test]
fn each_fault_has_its_reason() {
    let lab = Lab::new();
    lab.issue("other", "ca", SIGNER);
    lab.openssl("genrsa -out small.key 1024");
    lab.issue("small", "ca", SIGNER);
    let good = sign(&lab, "subject", "");
    let zeroed = |it: Element<'_>| encode(it.tag, &[&vec![0; it.value.len()]]);
    for (cms, expected) in [
        (edit(&good, &[1, 0, 2, 1, 0], &zeroed), Reason::ContentAltered),
        (edit_signer(&good, &[5], &zeroed), Reason::SignatureInvalid),
        (edit_signer(&good, &[], &|_| Vec::new()), Reason::SignatureMalformed),
        (edit(&good, &[1, 0, 2, 1], &|_| Vec::new()), Reason::SignatureMalformed),
        (sign(&lab, "subject", "-signer other.pem -inkey other.key"), Reason::SignatureMalformed),
        (sign(&lab, "subject", "-nocerts -certfile other.pem"), Reason::SignerMissing),
        (sign(&lab, "subject", "-noattr"), Reason::AttributeMissing),
        (sign(&lab, "subject", "-md sha1"), Reason::AlgorithmRefused),
        (sign(&lab, "small", ""), Reason::AlgorithmRefused),
    ] {
        assert_eq!(reason(verify(&cms)), Some(expected));
    }
}

#[test]
fn no_change_of_one_byte_passes_off_other_content() {
    let lab = Lab::new();
    lab.write("short", "consent");
    let good = sign(&lab, "subject", "-stream -in short");
    let certificate = lab.certificate("subject");
    for position in 0..good.len() {
        assert!(Signed::read(&good[..position]).is_err());
        let mut changed = good.clone();
        changed[position] ^= 0x21;
        if let Ok(signed) = Signed::read(&changed) {
            assert!(signed.verify_dated(&certificate).is_err() || signed.content == b"consent");
        }
    }
}

#[test]
fn inspection_gives_each_check_its_own_verdict() {
    let lab = Lab::new();
    lab.write("signature", sign(&lab, "subject", "-outform PEM"));
    let (file, trust) = (lab.file("signature"), [lab.file("root.pem"), lab.file("ca.pem")]);
    let policies = [POLICY.parse().unwrap()];
    let now = Inspection { file: &file, trust: &trust, policies: &policies, at: Timestamp::now() };
    let (report, passed) = inspect(&now).unwrap();
    assert!(passed, "{report}");
    assert_eq!(report["signer"]["policies"], json!([POLICY]));
    assert_eq!(report["checks"]["policy"]["verdict"], "pass");

    let at = now.at + jiff::SignedDuration::from_hours(2);
    let (report, passed) = inspect(&Inspection { at, trust: &[], ..now }).unwrap();
    assert!(!passed);
    assert_eq!(report["checks"]["signature"]["verdict"], "pass");
    assert_eq!(report["checks"]["path"]["verdict"], "not_checked");
    assert_eq!(report["checks"]["signing_time"]["reason"], "signed_too_long_ago");
}
