//! The joint CA's OCSP responder (RFC 6960) and CRLs. Each returns `None` to simulate an outage.

use anyhow::Result;
use openssl::hash::{MessageDigest, hash};
use openssl::x509::X509;

use super::{Fault, JointCa};
use crate::asn1::{self, element, integer, octets, oid, sequence, time};
use crate::cast::SUBJECTS;
use crate::signing::Signer;

const MALFORMED_REQUEST: u8 = 1;
const TRY_LATER: u8 = 3;

pub fn ocsp(ca: &JointCa, request: &[u8]) -> Option<Vec<u8>> {
    let refusal = |status| sequence(&[&element(0x0a, &[status])]);
    if ca.has(Fault::OcspDown) {
        None
    } else if ca.has(Fault::OcspTryLater) {
        Some(refusal(TRY_LATER))
    } else {
        Some(answer(ca, request).unwrap_or_else(|_| refusal(MALFORMED_REQUEST)))
    }
}

pub fn crl(ca: &JointCa, issuer: &Signer) -> Result<Option<Vec<u8>>> {
    if ca.has(Fault::CrlDown) {
        return Ok(None);
    }
    let from = if ca.has(Fault::CrlStale) { -120 } else { 0 };
    let entry = |serial: &Vec<u8>| sequence(&[serial, &time(from)]);
    let entries: Vec<u8> = revoked(ca, &issuer.cert)?.iter().flat_map(entry).collect();
    let entries = if entries.is_empty() { entries } else { sequence(&[&entries]) };
    let name = issuer.cert.subject_name().to_der()?;
    let list =
        sequence(&[&integer(1), &algorithm()?, &name, &time(from), &time(from + 60), &entries]);
    Ok(Some(sequence(&[&signed(&list, issuer, ca.has(Fault::CrlBadSignature))?])))
}

/// The serial numbers, as DER, of the revoked certificates that `issuer` issued.
pub fn revoked(ca: &JointCa, issuer: &X509) -> Result<Vec<Vec<u8>>> {
    let names = ca.state.lock().revoked.clone();
    let subjects = SUBJECTS.iter().map(|subject| subject.login).zip(&ca.pki.subjects);
    let mut serials = Vec::new();
    for (name, holder) in subjects.chain([("issuer", &ca.pki.ca)]) {
        if names.iter().any(|it| it == name) && holder.cert.verify(&*issuer.public_key()?)? {
            serials.push(asn1::at(&holder.cert.to_der()?, &[0, 1])?.to_vec());
        }
    }
    Ok(serials)
}

fn answer(ca: &JointCa, request: &[u8]) -> Result<Vec<u8>> {
    let members = asn1::members(asn1::at(request, &[0])?)?;
    let member = |tag| members.iter().copied().find(|member| member[0] == tag);
    let mut id = asn1::at(member(0x30).unwrap_or_default(), &[0, 0])?.to_vec();
    // The nonce is the only extension in a request.
    let mut nonce = member(0xa2)
        .map(asn1::value)
        .transpose()?
        .map(|all| element(0xa1, all))
        .unwrap_or_default();

    let issuer = ca.pki.ca.cert.subject_name().to_der()?;
    let is_ours = [MessageDigest::sha1(), MessageDigest::sha256()].into_iter().any(|digest| {
        hash(digest, &issuer)
            .is_ok_and(|name| asn1::at(&id, &[1]).is_ok_and(|it| it == octets(&name)))
    });
    let status = if !is_ours || ca.has(Fault::OcspUnknown) {
        element(0x82, &[])
    } else if revoked(ca, &ca.pki.ca.cert)?.contains(&asn1::at(&id, &[3])?.to_vec()) {
        element(0xa1, &time(0))
    } else {
        element(0x80, &[])
    };
    spoil(&mut id, ca.has(Fault::OcspOtherCertificate));
    spoil(&mut nonce, ca.has(Fault::OcspOtherNonce));
    let from =
        60 * (i64::from(ca.has(Fault::OcspFromTheFuture)) - i64::from(ca.has(Fault::OcspStale)));
    let single = sequence(&[&id, &status, &time(from), &element(0xa0, &time(from + 10))]);

    let signer =
        if ca.has(Fault::OcspOtherResponder) { &ca.pki.subjects[0] } else { &ca.pki.responder };
    let name = element(0xa1, &signer.cert.subject_name().to_der()?);
    let data = sequence(&[&name, &time(0), &sequence(&[&single]), &nonce]);
    let certs = element(0xa0, &sequence(&[&signer.cert.to_der()?]));
    let basic = sequence(&[&signed(&data, signer, ca.has(Fault::OcspBadSignature))?, &certs]);
    let bytes = sequence(&[&oid("1.3.6.1.5.5.7.48.1.1")?, &octets(&basic)]);
    Ok(sequence(&[&element(0x0a, &[0]), &element(0xa0, &bytes)]))
}

/// Concatenates `data`, the algorithm and the signature.
fn signed(data: &[u8], signer: &Signer, badly: bool) -> Result<Vec<u8>> {
    let mut signer = openssl::sign::Signer::new(MessageDigest::sha256(), &signer.key)?;
    let mut bits = [vec![0], signer.sign_oneshot_to_vec(data)?].concat();
    spoil(&mut bits, badly);
    Ok([data, &algorithm()?, &element(0x03, &bits)].concat())
}

fn algorithm() -> Result<Vec<u8>> {
    Ok(sequence(&[&oid("sha256WithRSAEncryption")?, &[0x05, 0]]))
}

/// Flips the last bit if `wanted` is true.
pub fn spoil(bytes: &mut [u8], wanted: bool) {
    if let Some(last) = bytes.last_mut() {
        *last ^= u8::from(wanted);
    }
}
