//! Builds arbitrary certificates and CRLs, for cases that the sandbox's PKI never issues.

use std::fs;

use openssl::asn1::{Asn1Integer, Asn1Object, Asn1OctetString, Asn1Time};
use openssl::bn::BigNum;
use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::x509::{X509, X509CrlBuilder, X509Extension, X509Name, X509RevokedBuilder};

use super::{Client, Sandbox, text};

/// An OID, whether it is critical, and its value in hexadecimal DER.
type Extension = (&'static str, bool, &'static str);

pub struct Certified {
    /// The holder's certificate is first, and the root certificate is last.
    pub chain: Vec<X509>,
    pub key: PKey<Private>,
}

#[derive(Clone)]
pub struct Shape {
    pub name: &'static str,
    pub serial_numbers: Vec<String>,
    /// The certificate's serial number in decimal, not the Subject serialNumber.
    pub serial: String,
    pub version: i32,
    /// The start and the end of validity, in hours from now.
    pub hours: (i64, i64),
    pub is_rsa: bool,
    pub extensions: Vec<Extension>,
}

impl Shape {
    pub const CLIENT_AUTH: Extension = ("2.5.29.37", false, "300a06082b06010505070302");
    pub const SERVER_AUTH: Extension = ("2.5.29.37", false, "300a06082b06010505070301");
    /// The CA/Browser Forum's EV policy.
    pub const EV_POLICY: Extension = ("2.5.29.32", false, "30093007060567810c0101");

    pub fn ca(name: &'static str) -> Self {
        let extensions = vec![("2.5.29.19", true, "30030101ff"), ("2.5.29.15", true, "03020106")];
        Self { name, serial_numbers: Vec::new(), extensions, ..Self::client("") }
    }

    pub fn client(serial_number: &str) -> Self {
        Self {
            name: "client",
            serial_numbers: vec![serial_number.to_owned()],
            serial: fastrand::u64(1..).to_string(),
            version: 3,
            hours: (-24, 240),
            is_rsa: false,
            extensions: vec![Self::CLIENT_AUTH],
        }
    }
}

impl Certified {
    /// From the `cert` and `key` of an entry in `sandbox.json`.
    pub fn read(party: &serde_json::Value) -> Self {
        let pem = |name| fs::read(text(&party[name])).unwrap();
        let key = PKey::private_key_from_pem(&pem("key")).unwrap();
        Self { chain: X509::stack_from_pem(&pem("cert")).unwrap(), key }
    }

    /// Without an issuer, the certificate is self-signed.
    pub fn new(shape: &Shape, issuer: Option<&Self>) -> Self {
        let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
        let key = if shape.is_rsa {
            PKey::from_rsa(Rsa::generate(2048).unwrap()).unwrap()
        } else {
            PKey::from_ec_key(EcKey::generate(&curve).unwrap()).unwrap()
        };
        let mut name = X509Name::builder().unwrap();
        for number in &shape.serial_numbers {
            name.append_entry_by_nid(Nid::SERIALNUMBER, number).unwrap();
        }
        name.append_entry_by_nid(Nid::COMMONNAME, shape.name).unwrap();
        let name = name.build();

        let mut cert = X509::builder().unwrap();
        cert.set_version(shape.version - 1).unwrap();
        cert.set_serial_number(&integer(&shape.serial)).unwrap();
        cert.set_subject_name(&name).unwrap();
        cert.set_issuer_name(issuer.map_or(&name, |ca| ca.chain[0].subject_name())).unwrap();
        cert.set_not_before(&hour(shape.hours.0)).unwrap();
        cert.set_not_after(&hour(shape.hours.1)).unwrap();
        cert.set_pubkey(&key).unwrap();
        for each in &shape.extensions {
            cert.append_extension(extension(*each)).unwrap();
        }
        cert.sign(issuer.map_or(&key, |ca| &ca.key), MessageDigest::sha256()).unwrap();
        let above = issuer.into_iter().flat_map(|ca| ca.chain.clone());
        Self { chain: [cert.build()].into_iter().chain(above).collect(), key }
    }

    pub fn serial_number(&self) -> String {
        let entry = self.chain[0].subject_name().entries_by_nid(Nid::SERIALNUMBER).next().unwrap();
        String::from_utf8(entry.data().as_slice().to_vec()).unwrap()
    }

    /// A CRL in PEM that expires `hours` from now.
    pub fn crl(&self, hours: i64, revoked: &[&Self]) -> Vec<u8> {
        let mut crl = X509CrlBuilder::new().unwrap();
        crl.set_issuer_name(self.chain[0].subject_name()).unwrap();
        crl.set_last_update(&hour(-48)).unwrap();
        crl.set_next_update(&hour(hours)).unwrap();
        // The authority's key id, and the CRL's number.
        for each in [("2.5.29.35", false, "3003800101"), ("2.5.29.20", false, "020101")] {
            crl.append_extension(extension(each)).unwrap();
        }
        let serial = |cert: &&Self| cert.chain[0].serial_number().to_owned().unwrap();
        // The builder cannot make an empty CRL.
        for serial in revoked.iter().map(serial).chain([integer("1")]) {
            let mut entry = X509RevokedBuilder::new().unwrap();
            entry.set_serial_number(&serial).unwrap();
            entry.set_revocation_date(&hour(-48)).unwrap();
            crl.add_revoked(entry.build()).unwrap();
        }
        crl.sign(&self.key, MessageDigest::sha256()).unwrap();
        crl.build().unwrap().to_pem().unwrap()
    }

    /// The first recipient's entry in `sandbox.json`, with this chain and key in new files.
    pub fn as_party(&self, sandbox: &Sandbox) -> serde_json::Value {
        let mut party = sandbox.manifest["recipients"][0].clone();
        let chain = self.chain.iter().flat_map(|cert| cert.to_pem().unwrap()).collect();
        for (name, pem) in [("cert", chain), ("key", self.key.private_key_to_pem_pkcs8().unwrap())]
        {
            let path = sandbox.path(&format!("pki/{}.{name}", fastrand::u64(..)));
            fs::write(&path, pem).unwrap();
            party[name] = path.to_str().into();
        }
        party
    }

    pub fn as_recipient(&self, sandbox: &Sandbox) -> Client {
        sandbox.client(&self.as_party(sandbox), 'M')
    }
}

fn hour(from_now: i64) -> Asn1Time {
    Asn1Time::from_unix(jiff::Timestamp::now().as_second() + from_now * 3600).unwrap()
}

fn integer(decimal: &str) -> Asn1Integer {
    BigNum::from_dec_str(decimal).unwrap().to_asn1_integer().unwrap()
}

fn extension((oid, is_critical, der): Extension) -> X509Extension {
    let value = Asn1OctetString::new_from_bytes(&hex::decode(der).unwrap()).unwrap();
    X509Extension::new_from_der(&Asn1Object::from_str(oid).unwrap(), is_critical, &value).unwrap()
}
