//! CMS EnvelopedData as CAs send it: a SEED-CBC key, wrapped with RSA PKCS#1 v1.5.

use anyhow::{Context, ensure};
use cms::enveloped_data::{KeyTransRecipientInfo, RecipientIdentifier};
use der::Decode;
use der::asn1::{ObjectIdentifier as Oid, OctetString};
use der::oid::db::{rfc5911, rfc5912};
use openssl::pkey_ctx::PkeyCtx;
use openssl::rsa::Padding;
use x509_cert::ext::pkix::SubjectKeyIdentifier;
use x509_cert::spki::AlgorithmIdentifierOwned;
use zeroize::Zeroizing;

use super::ber::{self, Element};
use super::seed_cipher;
use crate::identity::x509::certificate;
use crate::identity::x509::own_key::OwnKey;

/// Decrypts a ContentInfo that is addressed to `own`.
pub fn open(info: Element<'_>, own: &OwnKey) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    let [content_type, wrapped] = info.leading()?;
    ensure!(Oid::from_der(content_type.raw)? == rfc5911::ID_ENVELOPED_DATA, "not an EnvelopedData");
    let [envelope] = wrapped.leading()?;
    let mut members = envelope.children()?.into_iter().skip_while(|it| it.tag != ber::SET);
    let (recipients, content) = members.next().zip(members.next()).context("no recipients")?;

    let recipient = (recipients.children()?.into_iter())
        .filter_map(|it| KeyTransRecipientInfo::from_der(&it.to_der().ok()?).ok())
        .find(|recipient| is_addressed_to(&recipient.rid, own))
        .context("the EnvelopedData is not addressed to the certificate of `encryption_key`")?;
    let wrapping = recipient.key_enc_alg.oid;
    ensure!(wrapping == rfc5912::RSA_ENCRYPTION, "the key is wrapped with {wrapping}, not RSA");

    // The encrypted content may come in chunks under an implicit tag, which `cms` cannot read.
    let [_, cipher, encrypted] = content.leading()?;
    let cipher = AlgorithmIdentifierOwned::from_der(&cipher.to_der()?)?;
    ensure!(cipher.oid == seed_cipher::SEED_CBC, "the cipher is {}, not SEED-CBC", cipher.oid);
    let iv: OctetString = cipher.parameters.context("no IV")?.decode_as()?;
    let key = unwrap_key(recipient.enc_key.as_bytes(), own)?;
    seed_cipher::decrypt(&key, iv.as_bytes(), &encrypted.octets()?)
}

fn is_addressed_to(recipient: &RecipientIdentifier, own: &OwnKey) -> bool {
    match recipient {
        RecipientIdentifier::IssuerAndSerialNumber(id) => {
            certificate::is_named(own.certificate.fields(), id)
        }
        RecipientIdentifier::SubjectKeyIdentifier(id) => {
            own.certificate.extension::<SubjectKeyIdentifier>().as_ref() == Some(id)
        }
    }
}

/// RFC 3218 §2.3.2: if unwrapping fails, a random key is returned. Bad padding then looks the same
/// as any other wrong key.
fn unwrap_key(wrapped: &[u8], own: &OwnKey) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    let mut random = Zeroizing::new(vec![0; seed_cipher::BYTES]);
    openssl::rand::rand_bytes(&mut random)?;
    let mut context = PkeyCtx::new(&own.key)?;
    context.decrypt_init()?;
    context.set_rsa_padding(Padding::PKCS1)?;
    let mut key = Zeroizing::new(Vec::new());
    let unwrapped =
        context.decrypt_to_vec(wrapped, &mut key).is_ok() && key.len() == seed_cipher::BYTES;
    Ok(if unwrapped { key } else { random })
}
