//! The joint CA's certificates. Like real Korean certificates, they use RSA-2048 and critical
//! policies, and the root issues the OCSP responder's certificate.
//!
//! Keys are kept between runs. Certificates are reissued at each start, because they contain this
//! run's ports.

use std::fs;

use anyhow::Result;
use openssl::asn1::{Asn1Object, Asn1OctetString, Asn1Time};
use openssl::bn::{BigNum, BigNumContext};
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::x509::extension::{AuthorityKeyIdentifier, SubjectKeyIdentifier};
use openssl::x509::{X509, X509Extension, X509Name};

use crate::asn1::{element, oid, sequence};
use crate::cast::{RELAY, SUBJECTS};
use crate::signing::Signer;
use crate::stage::Folder;

pub const ORGANISATION: &str = "SandboxSign";
/// Under 1.3.6.1.4.1.32473, which is reserved for examples (RFC 5612).
pub const POLICY: &str = "1.3.6.1.4.1.32473.1.1";
const ANY_POLICY: &str = "2.5.29.32.0";
const EXPONENT: u32 = 65_537;
/// Validity both before and after today, so that certificates still work when a test shifts the
/// relay's clock.
const VALID_SECONDS: i64 = 15 * 365 * 24 * 3600;

pub struct Pki {
    pub root: Signer,
    pub ca: Signer,
    /// Signs OCSP responses and UCPID answers.
    pub responder: Signer,
    pub relay: Signer,
    pub subjects: Vec<Signer>,
}

struct Workshop<'a> {
    folder: &'a Folder,
    primes: Vec<BigNum>,
    /// The pairs of primes that no key uses yet.
    unused: Vec<(usize, usize)>,
    serial: u32,
}

impl Pki {
    /// Writes `pki/NAME.pem` and `pki/NAME.key` for each holder. `url` is the CA's web server.
    pub fn issue(folder: &Folder, url: &str) -> Result<Self> {
        let mut shop = Workshop { folder, primes: Vec::new(), unused: Vec::new(), serial: 0x1000 };
        let yes = [0x01, 1, 0xff];
        let usage = |unused, bits| extension("2.5.29.15", true, &[0x03, 2, unused, bits]);
        let policy = |name| extension("2.5.29.32", true, &sequence(&[&sequence(&[&oid(name)?])]));
        let address = |path| element(0x86, format!("{url}{path}").as_bytes());
        let crl_at = |path| {
            let point = sequence(&[&element(0xa0, &element(0xa0, &address(path)))]);
            extension("2.5.29.31", false, &sequence(&[&point]))
        };

        let is_ca = extension("2.5.29.19", true, &sequence(&[&yes]))?;
        let root =
            shop.issue("joint-root", "Sandbox RootCA", None, vec![is_ca, usage(1, 0x06)?])?;
        let of_ca = vec![
            extension("2.5.29.19", true, &sequence(&[&yes, &[0x02, 1, 0]]))?,
            usage(1, 0x06)?,
            policy(ANY_POLICY)?,
            extension("2.5.29.36", true, &sequence(&[&[0x80, 1, 0]]))?,
            crl_at("/root.crl")?,
        ];
        let ca = shop.issue("joint-issuer", "SandboxSign CA", Some(&root), of_ca)?;
        let for_ocsp = extension("2.5.29.37", true, &sequence(&[&oid("1.3.6.1.5.5.7.3.9")?]))?;
        let responder = shop.issue("joint-responder", "Responder", Some(&root), vec![for_ocsp])?;
        let relay = shop.issue("relay-sign", RELAY.org_code, Some(&ca), vec![usage(6, 0xc0)?])?;
        shop.issue("relay-km", RELAY.org_code, Some(&ca), vec![usage(5, 0x20)?])?;

        let ocsp_at = sequence(&[&sequence(&[&oid("1.3.6.1.5.5.7.48.1")?, &address("/ocsp")])]);
        let mut subjects = Vec::new();
        for subject in &SUBJECTS {
            let access = extension("1.3.6.1.5.5.7.1.1", false, &ocsp_at)?;
            let extensions = vec![usage(6, 0xc0)?, policy(POLICY)?, crl_at("/issuer.crl")?, access];
            let name = format!("{}({})", subject.name, subject.login);
            subjects.push(shop.issue(subject.login, &name, Some(&ca), extensions)?);
        }
        Ok(Self { root, ca, responder, relay, subjects })
    }
}

impl Workshop<'_> {
    fn issue(
        &mut self,
        file: &str,
        common_name: &str,
        issuer: Option<&Signer>,
        extensions: Vec<X509Extension>,
    ) -> Result<Signer> {
        let key = self.key(&format!("pki/{file}.key"))?;
        let mut name = X509Name::builder()?;
        for (part, text) in [("C", "kr"), ("O", ORGANISATION), ("CN", common_name)] {
            name.append_entry_by_text(part, text)?;
        }
        let (name, now) = (name.build(), jiff::Timestamp::now().as_second());
        self.serial += 1;

        let mut cert = X509::builder()?;
        cert.set_version(2)?;
        cert.set_serial_number(&*BigNum::from_u32(self.serial)?.to_asn1_integer()?)?;
        cert.set_subject_name(&name)?;
        cert.set_issuer_name(issuer.map_or(&name, |issuer| issuer.cert.subject_name()))?;
        cert.set_not_before(&*Asn1Time::from_unix(now - VALID_SECONDS)?)?;
        cert.set_not_after(&*Asn1Time::from_unix(now + VALID_SECONDS)?)?;
        cert.set_pubkey(&key)?;
        cert.append_extension(
            SubjectKeyIdentifier::new().build(&cert.x509v3_context(None, None))?,
        )?;
        if let Some(issuer) = issuer {
            let context = cert.x509v3_context(Some(&issuer.cert), None);
            cert.append_extension(AuthorityKeyIdentifier::new().keyid(true).build(&context)?)?;
        }
        extensions.into_iter().try_for_each(|extension| cert.append_extension(extension))?;
        cert.sign(issuer.map_or(&key, |issuer| &issuer.key), MessageDigest::sha256())?;
        let cert = cert.build();
        self.folder.write(&format!("pki/{file}.pem"), cert.to_pem()?)?;
        Ok(Signer { cert, key })
    }

    fn key(&mut self, file: &str) -> Result<PKey<Private>> {
        if let Ok(pem) = fs::read(self.folder.path(file)) {
            return Ok(PKey::private_key_from_pem(&pem)?);
        }
        let key = self.new_key()?;
        self.folder.write(file, key.private_key_to_pem_pkcs8()?)?;
        Ok(key)
    }

    /// Generating primes would take most of the sandbox's start time, so keys share primes: five
    /// primes make ten keys. Two keys that share a prime can both be factored. This is acceptable
    /// only in a sandbox.
    fn new_key(&mut self) -> Result<PKey<Private>> {
        let (p, q) = loop {
            if let Some((one, other)) = self.unused.pop() {
                break (self.primes[one].to_owned()?, self.primes[other].to_owned()?);
            }
            let mut prime = BigNum::new()?;
            prime.generate_prime(1024, false, None, None)?;
            if prime.mod_word(EXPONENT)? != 1 {
                let newest = self.primes.len();
                self.unused.extend((0..newest).map(|older| (older, newest)));
                self.primes.push(prime);
            }
        };
        let mut context = BigNumContext::new()?;
        let mut inverse = |of: &BigNum, modulus: &BigNum| {
            let mut inverse = BigNum::new()?;
            inverse.mod_inverse(of, modulus, &mut context).map(|()| inverse)
        };
        let (one, exponent) = (BigNum::from_u32(1)?, BigNum::from_u32(EXPONENT)?);
        let (below_p, below_q) = (&p - &one, &q - &one);
        let private = inverse(&exponent, &(&below_p * &below_q))?;
        let crt = (inverse(&exponent, &below_p)?, inverse(&exponent, &below_q)?, inverse(&q, &p)?);
        let key =
            Rsa::from_private_components(&p * &q, exponent, private, p, q, crt.0, crt.1, crt.2);
        Ok(PKey::from_rsa(key?)?)
    }
}

fn extension(name: &str, critical: bool, der: &[u8]) -> Result<X509Extension> {
    let (name, value) = (Asn1Object::from_str(name)?, Asn1OctetString::new_from_bytes(der)?);
    Ok(X509Extension::new_from_der(&name, critical, &value)?)
}
