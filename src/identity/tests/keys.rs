use jiff::Timestamp;
use openssl::sha::sha1;

use super::lab::Lab;
use crate::identity::cms::ber::{Element, INTEGER, OCTET_STRING, OID, SEQUENCE, encode};
use crate::identity::cms::enveloped_data;

const LEGACY: &str = "-provider legacy -provider default";

/// PKCS#8 encrypted with one of the Korean schemes. `openssl` derives the key and encrypts.
fn korean(lab: &Lab, last_arc: u8) -> Vec<u8> {
    let derived = lab.openssl(&format!(
        "kdf {LEGACY} -binary -keylen 20 -kdfopt digest:SHA1 -kdfopt pass:비밀!1 \
         -kdfopt salt:saltsalt -kdfopt iter:2048 PBKDF1"
    ));
    let iv = if last_arc == 4 { b"0123456789012345" } else { &sha1(&derived[16..])[..16] };
    let (key, iv) = (hex::encode(&derived[..16]), hex::encode(iv));
    lab.openssl("pkcs8 -topk8 -nocrypt -in subject.key -outform DER -out plain");
    let encrypted = lab.openssl(&format!("enc {LEGACY} -seed-cbc -K {key} -iv {iv} -in plain"));
    let name = encode(OID, &[&[0x2a, 0x83, 0x1a, 0x8c, 0x9a, 0x44, 1, last_arc]]);
    let parameters =
        encode(SEQUENCE, &[&encode(OCTET_STRING, &[b"saltsalt"]), &[INTEGER, 2, 8, 0]]);
    encode(
        SEQUENCE,
        &[&encode(SEQUENCE, &[&name, &parameters]), &encode(OCTET_STRING, &[&encrypted])],
    )
}

#[test]
fn keys_load_in_every_form_that_cas_issue() {
    let lab = Lab::new();
    lab.write("password", "비밀!1\r\n");
    lab.write("wrong", "비밀!2");
    lab.openssl("x509 -in subject.pem -outform DER -out signCert.der");
    let pkcs8 = format!("pkcs8 {LEGACY} -topk8 -in subject.key -passout pass:비밀!1 -v2 seed-cbc");
    let pkcs12 =
        "pkcs12 -export -in subject.pem -inkey subject.key -certfile ca.pem -passout pass:비밀!1";
    for (key, cert) in [
        (korean(&lab, 15), Some("signCert.der")),
        (korean(&lab, 4), Some("signCert.der")),
        (lab.openssl(&format!("{pkcs8} -v2prf hmacWithSHA1 -outform DER")), Some("signCert.der")),
        (lab.openssl(&pkcs8), Some("subject.pem")),
        (lab.openssl(pkcs12), None),
        (lab.openssl(&format!("{pkcs12} -legacy")), None),
    ] {
        lab.write("signPri.key", key);
        let own = lab.own_key("signPri.key", cert, Some("password")).unwrap();
        assert_eq!(own.certificate.der, lab.read("signCert.der"));
        for (password, cause) in [(Some("wrong"), "does not open"), (None, "needs `password_file`")]
        {
            let error = lab.own_key("signPri.key", cert, password).err().unwrap();
            assert!(format!("{error:#}").contains(cause), "{error:#}");
        }
    }
    assert!(lab.own_key("plain", Some("signCert.der"), None).is_ok());
    let error = lab.own_key("plain", Some("ca.pem"), None).err().unwrap();
    assert!(error.to_string().contains("another certificate's key"), "{error}");
}

#[test]
fn openssl_verifies_the_relays_signature() {
    let lab = Lab::new();
    let own = lab.own_key("subject.key", Some("subject.pem"), None).unwrap();
    lab.write("signed", own.sign_cms(b"request", Timestamp::now()).unwrap());
    lab.write("cas", [lab.read("root.pem"), lab.read("ca.pem")].concat());
    let content =
        lab.openssl("cms -verify -binary -inform DER -in signed -CAfile cas -purpose any");
    assert_eq!(content, b"request");
}

#[test]
fn a_seed_envelope_opens_whole_or_streamed() {
    let lab = Lab::new();
    let own = lab.own_key("subject.key", Some("subject.pem"), None).unwrap();
    lab.write("plain", [7; 5000]);
    let open = |options: &str| {
        let sealed = lab.openssl(&format!(
            "cms {LEGACY} -encrypt -binary -in plain -outform DER {options} subject.pem"
        ));
        enveloped_data::open(Element::read(&sealed).unwrap(), &own)
    };
    for options in ["-seed-cbc", "-seed-cbc -stream", "-seed-cbc -keyid"] {
        assert_eq!(*open(options).unwrap(), [7; 5000], "{options}");
    }
    assert!(open("-aes128").unwrap_err().to_string().contains("not SEED-CBC"));
}
