//! The joint CA's UCPID service (본인확인): it tells the relay who holds a certificate.
//!
//! The layout of PersonInfo is a guess, since it is not public.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use openssl::cms::{CMSOptions, CmsContentInfo};
use openssl::nid::Nid;
use openssl::stack::Stack;
use openssl::symm::Cipher;
use openssl::x509::X509;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::status::spoil;
use super::{Fault, JointCa};
use crate::asn1::{self, element, integer, octets, sequence, text};
use crate::cast::{SUBJECTS, Subject};
use crate::signing;

pub const CP_CODE: &str = "SANDBOXRELAY";
const MAX_REQUEST_BYTES: usize = 64 << 10;
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
enum Status {
    Okay = 0,
    TooBusy = 2,
    BadStructure = 20,
    UnsupportedVersion = 21,
    BadSignature = 30,
    NotAuthorized = 31,
    InvalidSignature = 33,
    InvalidCertificate = 41,
}

impl From<anyhow::Error> for Status {
    fn from(_: anyhow::Error) -> Self {
        Self::BadStructure
    }
}

/// Returns the server's address, and the future that runs the server.
pub fn listen(ca: Arc<JointCa>) -> Result<(String, impl Future<Output = ()> + Send)> {
    let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    Ok((format!("tcp://{}", listener.local_addr()?), async move {
        let mut exchanges = JoinSet::new();
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    exchanges.spawn(timeout(EXCHANGE_TIMEOUT, exchange(ca.clone(), stream)));
                }
                Err(_) => sleep(Duration::from_millis(50)).await,
            }
            while exchanges.try_join_next().is_some() {}
        }
    }))
}

async fn exchange(ca: Arc<JointCa>, mut stream: TcpStream) -> Result<()> {
    stream.set_nodelay(true)?;
    let length = usize::try_from(stream.read_u32().await?)?;
    ensure!(length <= MAX_REQUEST_BYTES && !ca.has(Fault::UcpidDown), "hanging up");
    let mut request = vec![0; length];
    stream.read_exact(&mut request).await?;
    if ca.has(Fault::UcpidSilent) {
        return std::future::pending().await;
    }
    let (status, envelope) = match identify(&ca, &request) {
        Ok(envelope) => (Status::Okay as u8, envelope),
        Err(status) => (status as u8, Vec::new()),
    };
    let mut bits = vec![0; usize::from(status / 8) + 2];
    (bits[0], bits[usize::from(status / 8) + 1]) = (7 - status % 8, 0x80 >> (status % 8));
    let status = sequence(&[&element(0x03, &bits), &sequence(&[])]);
    let mut response = sequence(&[asn1::at(&request, &[0])?, &status, &envelope]);
    if ca.has(Fault::UcpidGarbage) {
        response.truncate(response.len() / 2);
    }
    let frame = [&u32::try_from(response.len())?.to_be_bytes(), &response[..]].concat();
    for piece in frame.chunks(if ca.has(Fault::UcpidByteByByte) { 1 } else { frame.len() }) {
        stream.write_all(piece).await?;
    }
    Ok(())
}

/// Verifies a UCPIDRequest, and returns the encrypted answer (CMS EnvelopedData).
fn identify(ca: &JointCa, request: &[u8]) -> Result<Vec<u8>, Status> {
    let require = |holds: bool, otherwise| if holds { Ok(()) } else { Err(otherwise) };
    let cas = [&ca.pki.root.cert, &ca.pki.ca.cert];
    require(!ca.has(Fault::UcpidBusy), Status::TooBusy)?;
    let [issuer, cp_code, signed] = asn1::members(request)?[..] else {
        return Err(Status::BadStructure);
    };
    let own_id = ca.pki.ca.cert.subject_key_id().map(|id| octets(id.as_slice()));
    require(own_id.as_deref() == Some(issuer), Status::InvalidCertificate)?;
    let (relay, info) = signing::verify(signed, &cas).map_err(|_| Status::BadSignature)?;
    let is_customer = relay == ca.pki.relay.cert && cp_code == element(0x13, CP_CODE.as_bytes());
    require(is_customer, Status::NotAuthorized)?;

    let [version, nonce, number, km_cert, by_subject] = asn1::members(&info)?[..] else {
        return Err(Status::BadStructure);
    };
    require(version == integer(2), Status::UnsupportedVersion)?;
    let (holder, _) = signing::verify(by_subject, &cas).map_err(|_| Status::InvalidSignature)?;
    let subject = subject_of(&holder).filter(|_| !ca.has(Fault::UcpidInvalidCertificate));
    Ok(seal(ca, subject.ok_or(Status::InvalidCertificate)?, [nonce, number, km_cert])?)
}

fn subject_of(holder: &X509) -> Option<&'static Subject> {
    let name = holder.subject_name().entries_by_nid(Nid::COMMONNAME).next()?.data().as_slice();
    SUBJECTS.iter().find(|subject| name.ends_with(format!("({})", subject.login).as_bytes()))
}

fn seal(ca: &JointCa, subject: &Subject, [nonce, number, km_cert]: [&[u8]; 3]) -> Result<Vec<u8>> {
    let (mut nonce, mut number) = (nonce.to_vec(), number.to_vec());
    spoil(&mut nonce, ca.has(Fault::UcpidOtherNonce));
    spoil(&mut number, ca.has(Fault::UcpidOtherRequestNumber));
    let person = sequence(&[
        &integer(2),
        &nonce,
        &number,
        &text(&format!("cn={}", subject.name)),
        &text(CP_CODE),
        &text(&hex::encode(openssl::sha::sha256(subject.login.as_bytes()))), // di
        &text(subject.name),
        &integer(0), // gender
        &integer(0), // nationalInfo
        &text("19900101"),
        &integer(1), // ciUpdate
        &text(&subject.ci()),
        &text(""),
    ]);
    let signer =
        if ca.has(Fault::UcpidOtherSigner) { &ca.pki.subjects[0] } else { &ca.pki.responder };
    let mut recipients = Stack::new()?;
    let astray = ca.has(Fault::UcpidOtherRecipient);
    recipients.push(if astray { ca.pki.relay.cert.clone() } else { X509::from_der(km_cert)? })?;
    let (plain, seed) = (signer.sign(&person)?, Cipher::seed_cbc());
    Ok(CmsContentInfo::encrypt(&recipients, &plain, seed, CMSOptions::BINARY)?.to_der()?)
}
