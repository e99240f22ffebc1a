use jiff::Timestamp;
use openssl::bn::BigNum;
use openssl::pkey::PKey;
use openssl::rsa::Rsa;

use super::lab::{CA, Lab, SIGNER};
use super::reason;
use crate::bounds;
use crate::fuzz::wire::read_split;
use crate::identity::Reason;
use crate::identity::cms::algorithm::Algorithm;
use crate::identity::cms::ber::{ENUMERATED, INTEGER, OCTET_STRING, SEQUENCE, SET, encode};
use crate::identity::cms::signed_data::Signed;
use crate::identity::joint::ucpid;
use crate::identity::revocation::ldap;
use crate::identity::x509::own_key::OwnKey;

#[test]
fn a_path_has_four_cas_and_a_signature_eight_certificates_at_most() {
    let (lab, names) = (Lab::new(), ["ca", "2", "3", "4", "5"]);
    for pair in names.windows(2) {
        lab.issue(pair[1], pair[0], CA);
    }
    for (issuer, verdict) in [("4", None), ("5", Some(Reason::Untrusted))] {
        lab.issue(&format!("by{issuer}"), issuer, SIGNER);
        assert_eq!(reason(lab.path(&format!("by{issuer}"), &names, Timestamp::now())), verdict);
    }
    let others = ["root", "ca", "2", "3", "4", "5", "by4", "by5"];
    let others = others.map(|name| lab.read(&format!("{name}.pem")));
    for (more, verdict) in [(7, None), (8, Some(Reason::SignatureMalformed))] {
        lab.write("more", others[..more].concat());
        let cms = lab.openssl(
            "cms -sign -nodetach -in more -outform DER -signer subject.pem -inkey subject.key \
             -certfile more",
        );
        assert_eq!(reason(Signed::read(&cms)), verdict);
    }
}

#[test]
fn an_rsa_key_has_from_2048_to_8192_bits() {
    let algorithm = Algorithm::new(&OwnKey::algorithm(), None).unwrap();
    for (bits, is_tried) in [(2047, false), (2048, true), (8192, true), (8193, false)] {
        let mut modulus = BigNum::from_u32(1).unwrap();
        modulus.set_bit(bits - 1).unwrap();
        let key = Rsa::from_public_components(modulus, BigNum::from_u32(65_537).unwrap());
        let verdict = algorithm.verify(&PKey::from_rsa(key.unwrap()).unwrap(), b"", b"");
        let expected = if is_tried { Reason::SignatureInvalid } else { Reason::AlgorithmRefused };
        assert_eq!(reason(verdict), Some(expected), "{bits}");
    }
}

#[test]
fn a_cas_answer_and_a_directorys_are_read_up_to_their_limits() {
    let url = "ldap://directory.invalid/ou=dp1?a".parse().unwrap();
    let message = |operation, value: &[u8]| {
        encode(SEQUENCE, &[&[INTEGER, 1, 1], &encode(operation, &[value])])
    };
    for (surplus, is_read) in [(0, true), (1, false)] {
        let length = bounds::CA_REPLY_BYTES + surplus;
        let frame = [&length.to_be_bytes()[4..], &vec![0; length]].concat();
        assert_eq!(read_split(&frame, async |wire| ucpid::read_frame(wire).await.is_ok()), is_read);

        // The tags and lengths around the CRL take 33 bytes.
        let crl = encode(OCTET_STRING, &[&vec![0; bounds::CRL_BYTES - 33 + surplus]]);
        let attribute = encode(SEQUENCE, &[&[OCTET_STRING, 1, b'a'], &encode(SET, &[&crl])]);
        let entry = [&[OCTET_STRING, 0], &encode(SEQUENCE, &[&attribute])[..]].concat();
        let wire = [message(0x61, &[ENUMERATED, 1, 0]), message(0x64, &entry)].concat();
        assert_eq!(read_split(&wire, async |wire| ldap::ask(wire, &url).await.is_ok()), is_read);
    }
}
