//! CMS signatures with OpenSSL: subjects sign, and CAs verify.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use openssl::cms::{CMSOptions, CmsContentInfo};
use openssl::pkey::{PKey, Private};
use openssl::stack::Stack;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::{X509, X509PurposeId};

use crate::asn1::{self, element, integer, octets, sequence, text};

#[derive(Clone)]
pub struct Signer {
    pub cert: X509,
    pub key: PKey<Private>,
}

impl Signer {
    pub fn read(cert: &Path, key: &Path) -> Result<Self> {
        let read = |path: &Path| fs::read(path).with_context(|| path.display().to_string());
        Ok(Self {
            cert: X509::from_pem(&read(cert)?)?,
            key: PKey::private_key_from_pem(&read(key)?)?,
        })
    }

    pub fn sign(&self, content: &[u8]) -> Result<Vec<u8>> {
        let options = CMSOptions::BINARY | CMSOptions::NOSMIMECAP;
        let (cert, key) = (Some(&*self.cert), Some(&*self.key));
        Ok(CmsContentInfo::sign(cert, key, None, Some(content), options)?.to_der()?)
    }
}

/// UCPIDRequestInfo: the subject agrees to be identified by the CA.
pub fn identity_request(nonce: &[u8]) -> Vec<u8> {
    sequence(&[
        &integer(2),
        &octets(nonce),
        &sequence(&[&text("본인확인서비스 이용에 동의합니다"), &element(0x03, &[3, 0xf8])]),
        &sequence(&[
            &text("mydata-sandbox"),
            &text("sandbox"),
            &sequence(&[&integer(1), &integer(0)]),
        ]),
        &text("recipient.example"),
    ])
}

/// Verifies `cms` against `cas`. Returns the signer's certificate and the signed content.
pub fn verify(cms: &[u8], cas: &[&X509]) -> Result<(X509, Vec<u8>)> {
    let mut store = X509StoreBuilder::new()?;
    store.set_purpose(X509PurposeId::ANY)?;
    cas.iter().try_for_each(|&ca| store.add_cert(ca.clone()))?;
    let store = store.build();
    for der in asn1::members(asn1::at(cms, &[1, 0, 3])?)? {
        let (cert, mut only, mut content) = (X509::from_der(der)?, Stack::new()?, Vec::new());
        only.push(cert.clone())?;
        let options = CMSOptions::BINARY | CMSOptions::NOINTERN;
        for cms in [cms, &with_issuer_in_order(cms, &cert)?] {
            let mut parsed = CmsContentInfo::from_der(cms)?;
            if parsed.verify(Some(&only), Some(&store), None, Some(&mut content), options).is_ok() {
                return Ok((cert, content));
            }
        }
    }
    anyhow::bail!("signature verification failed")
}

/// One real signing toolkit writes the parts of the issuer's name in reverse order. OpenSSL cannot
/// match such a name, so this restores the order.
fn with_issuer_in_order(cms: &[u8], cert: &X509) -> Result<Vec<u8>> {
    let issuer = cert.issuer_name().to_der()?;
    let mut parts = asn1::members(&issuer)?;
    parts.reverse();
    let mut cms = cms.to_vec();
    if let Some(start) = memchr::memmem::rfind(&cms, &sequence(&parts)) {
        cms[start..start + issuer.len()].copy_from_slice(&issuer);
    }
    Ok(cms)
}
