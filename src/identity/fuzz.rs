//! Fuzz targets for BER and CMS, and for the CAs' UCPID and LDAP replies.

use std::sync::LazyLock;

use anyhow::Result;
use openssl::asn1::Asn1Time;
use openssl::cms::{CMSOptions, CmsContentInfo};
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::rsa::Rsa;
use openssl::stack::Stack;
use openssl::symm::Cipher;
use openssl::x509::{X509, X509Name};

use super::cms::ber::{self, CONSTRUCTED, Element, OCTET_STRING, SEQUENCE, SET, encode};
use super::cms::signed_data::Signed;
use super::cms::{enveloped_data, seed_cipher};
use super::joint::content::{Consent, IdentityRequest};
use super::joint::person_info::Layout;
use super::joint::ucpid;
use super::revocation::ldap;
use super::x509::certificate::Certificate;
use super::x509::own_key::OwnKey;
use crate::fuzz::samples::NOW;
use crate::fuzz::wire::read_split;
use crate::fuzz::{Target, any_of, choosing};

pub const CMS: Target = Target { name: "cms", seeds: signatures, run: signature };
pub const AUTHORITIES: Target = Target {
    name: "authorities",
    seeds: answers,
    run: |input| any_of(&[ucpid_response, person_info, signed_content, directory], input),
};

const CONSENT: &[u8] = br#"{"consent":{"purpose":"x"},"consentNonce":"n"}"#;
const PERSON: &[u8] = b"\x30\x11\x04\x01n\x13\x01r\xa0\x03\x02\x01\x01\x81\x01A\x82\x01B";
const IDENTITY_REQUEST: &[u8] =
    b"\x30\x14\x02\x01\x02\x04\x01n\x30\x07\x0c\x01a\x03\x02\x03\xf8\x30\x00\x0c\x01s";

static KEY: LazyLock<OwnKey> = LazyLock::new(|| new_key().expect("OpenSSL makes a key"));
static LAYOUT: LazyLock<Layout> = LazyLock::new(|| {
    let places = "nonce.position = 0\nrequest_number.position = 1\n\
                  ci_update.tag = 0\nci.tag = 1\nci2.tag = 2";
    toml::from_str(places).expect("it is a layout")
});

fn new_key() -> Result<OwnKey> {
    seed_cipher::load_provider()?;
    let (key, mut name) = (PKey::from_rsa(Rsa::generate(2048)?)?, X509Name::builder()?);
    name.append_entry_by_text("CN", "signer")?;
    let (name, time, mut made) = (name.build(), Asn1Time::from_unix(0)?, X509::builder()?);
    made.set_version(2)?;
    made.set_subject_name(&name)?;
    made.set_issuer_name(&name)?;
    made.set_not_before(&time)?;
    made.set_not_after(&time)?;
    made.set_pubkey(&key)?;
    made.sign(&key, MessageDigest::sha256())?;
    Ok(OwnKey { certificate: Certificate::from_der(&made.build().to_der()?)?, key })
}

/// Encodes `element` as a streaming signer does: indefinite lengths, and strings in chunks.
fn streamed(element: Element<'_>) -> Vec<u8> {
    let inside: Vec<u8> = match element.children() {
        Ok(children) if element.tag != OCTET_STRING | CONSTRUCTED => {
            children.into_iter().flat_map(streamed).collect()
        }
        _ if element.tag == OCTET_STRING => {
            element.value.chunks(100).flat_map(|chunk| encode(OCTET_STRING, &[chunk])).collect()
        }
        _ => return element.raw.to_vec(),
    };
    [&[element.tag | CONSTRUCTED, 0x80], &inside[..], &[0, 0]].concat()
}

fn in_both_forms(der: &[u8]) -> [Vec<u8>; 2] {
    [der.to_vec(), streamed(Element::read(der).expect("a seed is DER"))]
}

fn signatures() -> Vec<Vec<u8>> {
    let by_openssl = |options| {
        let (certificate, key) = (Some(&*KEY.certificate.x509), Some(&*KEY.key));
        Ok(CmsContentInfo::sign(certificate, key, None, Some(CONSENT), options)?.to_der()?)
    };
    let plain = CMSOptions::BINARY | CMSOptions::NOATTR;
    let all = [KEY.sign_cms(CONSENT, NOW), by_openssl(CMSOptions::BINARY), by_openssl(plain)];
    all.into_iter().flat_map(|der| in_both_forms(&der.expect("the key signs"))).collect()
}

fn signature(ber: &[u8]) -> bool {
    let normalised = |ber: &[u8]| Element::read(ber).and_then(Element::to_der);
    let Ok(der) = normalised(ber) else { return false };
    assert!(der.len() <= ber.len() + 64, "it grew");
    assert_eq!(normalised(&der).as_ref(), Ok(&der));
    match normalised(&in_both_forms(&der)[1]) {
        Ok(again) => assert_eq!(again, der),
        Err(fault) => assert!(fault.0.contains("too "), "{fault}"),
    }

    let Ok(signed) = Signed::read(ber) else { return false };
    assert!(memchr::memmem::find(&der, &signed.content).is_some());
    signed.check_attributes().ok();
    signed.signer_der().ok();
    if signed.verify(&KEY.certificate).is_ok() {
        assert_eq!(signed.content, CONSENT, "the key never signed this");
    }
    true
}

fn answers() -> Vec<Vec<u8>> {
    let sealed = || {
        let mut to = Stack::new()?;
        to.push(KEY.certificate.x509.clone())?;
        let signed = KEY.sign_cms(PERSON, NOW)?;
        let sealed = CmsContentInfo::encrypt(&to, &signed, Cipher::seed_cbc(), CMSOptions::BINARY);
        anyhow::Ok(sealed?.to_der()?)
    };
    let status = encode(SEQUENCE, &[&[ber::BIT_STRING, 2, 7, 0x80]]);
    let sealed = sealed().expect("OpenSSL seals it");
    let response = encode(SEQUENCE, &[&[OCTET_STRING, 0], &status, &sealed]);
    let framed = in_both_forms(&response).map(|it| [&it.len().to_be_bytes()[4..], &it].concat());

    let text = |text: &[u8]| encode(OCTET_STRING, &[text]);
    let message = |id, operation, value: &[&[u8]]| {
        encode(SEQUENCE, &[&[ber::INTEGER, 1, id], &encode(operation, value)])
    };
    let values = encode(SET, &[&text(&[7; 130])]);
    let list = encode(SEQUENCE, &[&text(b"certificateRevocationList;binary"), &values]);
    let bound = message(1, 0x61, &[&[ber::ENUMERATED, 1, 0], &text(b""), &text(b"")]);
    let entry = message(2, 0x64, &[&text(b"ou=dp1"), &encode(SEQUENCE, &[&list])]);

    let by_reader: [&[Vec<u8>]; 4] = [
        &framed,
        &in_both_forms(PERSON),
        &[IDENTITY_REQUEST.to_vec(), CONSENT.to_vec()],
        &[[bound, entry].concat()],
    ];
    let by_reader = by_reader.into_iter().enumerate();
    by_reader.flat_map(|(at, seeds)| seeds.iter().map(move |seed| choosing(at, seed))).collect()
}

/// However a response is modified, only the content that was signed passes verification.
fn ucpid_response(wire: &[u8]) -> bool {
    let frame = read_split(wire, async |wire| ucpid::read_frame(wire).await.ok());
    let read = |response: &[u8]| {
        let (None, Some(sealed)) = ucpid::read_response(response).ok()? else { return None };
        let answer = ucpid::read_signed(&enveloped_data::open(sealed, &KEY).ok()?).ok()?;
        answer.verify(&KEY.certificate).ok().map(|()| answer.content)
    };
    frame.as_deref().and_then(read).inspect(|content| assert_eq!(content, PERSON)).is_some()
}

/// If `read` accepts a BER value, `read` must give the same result for that value in DER.
fn same_as_der<T: PartialEq + std::fmt::Debug>(ber: &[u8], read: fn(&[u8]) -> Option<T>) -> bool {
    let Some(found) = read(ber) else { return false };
    if let Ok(der) = Element::read(ber).and_then(Element::to_der) {
        assert_eq!(read(&der), Some(found));
    }
    true
}

fn person_info(ber: &[u8]) -> bool {
    same_as_der(ber, |ber| LAYOUT.read(ber).ok().map(|it| (it.nonce, it.request_number, it.ci)))
}

fn signed_content(content: &[u8]) -> bool {
    if let Ok(Consent { document, nonce }) = Consent::read(content) {
        let again = serde_json::json!({ "consent": document, "consentNonce": nonce }).to_string();
        let again = Consent::read(again.as_bytes()).expect("it is read as a string too");
        assert_eq!((again.document, again.nonce), (document, nonce));
        return true;
    }
    same_as_der(content, |ber| {
        let request = IdentityRequest::read(ber).ok()?;
        Some((serde_json::to_string(&request).ok()?, request.nonce))
    })
}

fn directory(wire: &[u8]) -> bool {
    let url = "ldap://directory.invalid/ou=dp1".parse().expect("it is a URL");
    let crl = read_split(wire, async |wire| ldap::ask(wire, &url).await.map_err(|e| e.to_string()));
    crl.inspect(|crl| assert!(memchr::memmem::find(wire, crl).is_some())).is_ok()
}
