//! UCPID (본인확인): asking a joint CA for the CI of a certificate's holder (guideline p. 114).
//!
//! The messages are written with [`ber`] for two reasons. cpRequestNumber is a PrintableString that
//! contains `_`. The subject's signature must be embedded exactly as it was received.

use std::sync::Arc;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use openssl::sha::sha1;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use x509_cert::ext::pkix::{AuthorityKeyIdentifier, KeyUsages};

use super::person_info::Layout;
use crate::config::{JointCaConfig, UcpidConfig};
use crate::identity::ca_guard::CaGuard;
use crate::identity::cms::ber::{self, Element, OCTET_STRING, PRINTABLE_STRING, SEQUENCE, encode};
use crate::identity::cms::enveloped_data;
use crate::identity::cms::signed_data::{self, Signed};
use crate::identity::verifier_threads::VerifierThreads;
use crate::identity::x509::certificate::Certificate;
use crate::identity::x509::own_key::OwnKey;
use crate::identity::x509::path::Path;
use crate::ids::{Ci, OrgCode};
use crate::outbound::{ClientTls, Dialer};
use crate::refusal::signature::{Failure, OrFail, Reason};
use crate::{bounds, random};

const VERSION: &[u8] = &[ber::INTEGER, 1, 2];
const OKAY: usize = 0;

pub struct Ucpid {
    config: UcpidConfig,
    dialer: Dialer,
    signing: Arc<OwnKey>,
    encryption: OwnKey,
    /// Each signer is listed explicitly. A path to the CA's root is not enough, because every
    /// subject's certificate also has such a path.
    signers: Vec<Arc<Certificate>>,
    layout: Layout,
    guard: CaGuard,
    threads: VerifierThreads,
}

/// The values that the CA's answer must echo.
struct Challenge {
    nonce: [u8; 16],
    number: String,
}

impl Ucpid {
    pub fn load(
        ca: &JointCaConfig,
        signing: Arc<OwnKey>,
        layout: Layout,
        threads: &VerifierThreads,
    ) -> anyhow::Result<Self> {
        ensure!(!ca.ucpid.address.scheme.is_http(), "`ucpid.address` must be tcp:// or tls://");
        let tls = ca.tls.as_ref().map(ClientTls::load).transpose()?;
        let encryption = OwnKey::load(&ca.encryption_key)?;
        ensure!(
            encryption.certificate.permits(KeyUsages::KeyEncipherment),
            "`encryption_key` lacks keyEncipherment; use the files named kmCert and kmPri"
        );
        Ok(Self {
            config: ca.ucpid.clone(),
            dialer: Dialer::new(ca.ucpid.address.clone(), tls.as_ref())?,
            signing,
            encryption,
            signers: Certificate::load(&ca.ucpid.signer_files)?,
            layout,
            guard: CaGuard::new(ca.calls, Reason::UcpidUnreachable),
            threads: threads.clone(),
        })
    }

    pub async fn identify(
        self: &Arc<Self>,
        path: Path,
        signed_request: Vec<u8>,
        (provider, tx_id): (OrgCode, &str),
        now: Timestamp,
    ) -> Result<Ci, Failure> {
        let (cp_code, number) = naming(&self.config, provider, tx_id);
        let asked = Challenge { nonce: random::bytes(), number };
        let this = Arc::clone(self);
        let build = move || {
            let request = this.request(&path, &signed_request, &cp_code, &asked, now);
            Ok((request.or_fail(Reason::OwnKey)?, asked))
        };
        let (request, asked) = self.threads.run(build).await?;
        let exchange = async { self.exchange(&request).await.or_fail(Reason::UcpidUnreachable) };
        let response = self.guard.call(exchange).await?;
        let this = Arc::clone(self);
        self.threads.run(move || this.judge(&response, &asked, now)).await
    }

    fn request(
        &self,
        path: &Path,
        signed_request: &[u8],
        cp_code: &str,
        asked: &Challenge,
        now: Timestamp,
    ) -> anyhow::Result<Vec<u8>> {
        let nonce = encode(OCTET_STRING, &[&asked.nonce]);
        let number = encode(PRINTABLE_STRING, &[asked.number.as_bytes()]);
        let km_certificate = &self.encryption.certificate.der;
        let info = encode(SEQUENCE, &[VERSION, &nonce, &number, km_certificate, signed_request]);

        let named =
            path.end().extension::<AuthorityKeyIdentifier>().and_then(|it| it.key_identifier);
        let computed = sha1(path.issuer().key_bits());
        let issuer = encode(OCTET_STRING, &[named.as_ref().map_or(&computed, |id| id.as_bytes())]);
        let cp_code = encode(PRINTABLE_STRING, &[cp_code.as_bytes()]);
        Ok(encode(SEQUENCE, &[&issuer, &cp_code, &self.signing.sign_cms(&info, now)?]))
    }

    /// Each exchange uses a new connection. Each message has a four-byte length prefix.
    async fn exchange(&self, request: &[u8]) -> anyhow::Result<Vec<u8>> {
        let mut stream = Box::pin(self.dialer.connect()).await?;
        let length = u32::try_from(request.len())?.to_be_bytes();
        stream.write_all(&[&length, request].concat()).await?;
        stream.flush().await?;
        read_frame(&mut stream).await
    }

    fn judge(&self, response: &[u8], asked: &Challenge, now: Timestamp) -> Result<Ci, Failure> {
        let (status, envelope) = read_response(response).or_fail(Reason::UcpidMalformed)?;
        if let Some(status) = status {
            return Err(Reason::UcpidRefused(status).because(format_args!("status {status}")));
        }
        let envelope =
            envelope.ok_or("the reply has no PersonInfo").or_fail(Reason::UcpidMalformed)?;
        let plain = enveloped_data::open(envelope, &self.encryption);
        let answer = plain.and_then(|plain| read_signed(&plain)).or_fail(Reason::UcpidEnvelope)?;

        let signer =
            self.signers.iter().find(|it| answer.names(it.fields()) && it.is_valid_at(now));
        let signer = signer.ok_or("the signer is not a valid certificate in ucpid.signer_files");
        answer.verify(signer.or_fail(Reason::UcpidSignature)?).or_fail(Reason::UcpidSignature)?;

        let person = self.layout.read(&answer.content).or_fail(Reason::UcpidMalformed)?;
        Reason::UcpidNonce
            .unless(person.nonce == asked.nonce, "the reply's nonce does not match the request")?;
        Reason::UcpidRequestNumber.unless(
            person.request_number == asked.number.as_bytes(),
            "the reply's cpRequestNumber does not match the request",
        )?;
        Ok(person.ci)
    }
}

/// The cpCode and cpRequestNumber. CAs differ in how the relay must identify the provider.
fn naming(config: &UcpidConfig, provider: OrgCode, tx_id: &str) -> (String, String) {
    match (config.provider_cp_codes.get(&provider), &config.provider_code_separator) {
        (Some(code), Some(separator)) => {
            (config.cp_code.clone(), format!("{tx_id}{separator}{code}"))
        }
        (code, _) => (code.unwrap_or(&config.cp_code).clone(), tx_id.to_owned()),
    }
}

pub(in crate::identity) async fn read_frame(
    stream: &mut (impl AsyncRead + Unpin),
) -> anyhow::Result<Vec<u8>> {
    let length = usize::try_from(stream.read_u32().await?)?;
    ensure!(
        length <= bounds::CA_REPLY_BYTES,
        "the reply announces {length} bytes, which is over the limit"
    );
    let mut frame = vec![0; length];
    stream.read_exact(&mut frame).await?;
    Ok(frame)
}

/// Returns the error status and the EnvelopedData. A status is the position of a set bit. The error
/// status is `None` if only the `okay` bit is set.
pub(in crate::identity) fn read_response(
    response: &[u8],
) -> anyhow::Result<(Option<u8>, Option<Element<'_>>)> {
    let members = Element::read(response)?.children()?;
    let [status] = members.get(1).context("the reply has no status")?.leading()?;
    let bits = status.bits()?;
    ensure!(!bits.is_empty(), "the status has no bit set");
    let refusal = bits.into_iter().find(|&bit| bit != OKAY).map(u8::try_from).transpose()?;
    Ok((refusal, members.get(2).copied()))
}

/// Accepts the decrypted SignedData with or without a ContentInfo wrapper, because no public
/// document says which form CAs send.
pub(in crate::identity) fn read_signed(plain: &[u8]) -> anyhow::Result<Signed> {
    let [first] = Element::read(plain)?.leading()?;
    let wrapped = (first.tag != ber::OID).then(|| signed_data::content_info(plain));
    Ok(Signed::read(wrapped.as_deref().unwrap_or(plain))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_frame_that_arrives_a_byte_at_a_time_is_read_whole() {
        let (mut near, mut far) = tokio::io::duplex(1);
        let (sent, read) = tokio::join!(far.write_all(b"\0\0\0\x05hello"), read_frame(&mut near));
        sent.unwrap();
        assert_eq!(read.unwrap(), b"hello");
        assert!(read_frame(&mut &b"\0\0\0\x05hell"[..]).await.is_err());
        assert!(
            read_frame(&mut &b"\xff\0\0\0"[..])
                .await
                .unwrap_err()
                .to_string()
                .contains("announces")
        );
    }

    #[test]
    fn only_the_okay_bit_alone_is_success() {
        let status = |bits: &[u8]| {
            let status = encode(SEQUENCE, &[&encode(ber::BIT_STRING, &[bits])]);
            read_response(&encode(SEQUENCE, &[&[OCTET_STRING, 0], &status])).map(|it| it.0).ok()
        };
        assert_eq!(status(&[7, 0x80]), Some(None));
        assert_eq!(status(&[6, 0xc0]), Some(Some(1)));
        assert_eq!(status(&[6, 0, 0, 0, 0, 0, 0x40]), Some(Some(41)));
        assert_eq!(status(&[0]), None);
    }

    #[test]
    fn the_provider_is_named_as_each_ca_wants() {
        let named = |more: &str, provider: &str| {
            let base = "address = 'tcp://127.0.0.1:1'\nsigner_files = []\ncp_code = 'own'";
            let config = toml::from_str(&format!("{base}\nprovider_cp_codes.P = 'p'\n{more}"));
            let (code, number) = naming(&config.unwrap(), provider.parse().unwrap(), "tx");
            format!("{code} {number}")
        };
        assert_eq!(named("", "P"), "p tx");
        assert_eq!(named("", "Q"), "own tx");
        assert_eq!(named("provider_code_separator = '_'", "P"), "own tx_p");
    }
}
