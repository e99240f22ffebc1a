use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use super::lab::{CA, Lab};
use super::reason;
use crate::identity::revocation::crl::Crl;
use crate::identity::revocation::ocsp_response::Status;
use crate::identity::{Failure, Reason};

/// A CRL in PEM that is valid for two hours. Without extensions, it is a version 1 CRL.
fn crl(lab: &Lab, signer: &str, extensions: &str) -> Vec<u8> {
    let uses = if extensions.is_empty() { "" } else { "crl_extensions=crl" };
    let config = format!("[ca]\ndefault_ca=it\n[it]\ndatabase=index\n{uses}\n[crl]\n{extensions}");
    lab.write("config", config);
    lab.openssl(&format!(
        "ca -gencrl -config config -md sha256 -crlhours 2 -cert {signer}.pem -keyfile {signer}.key"
    ))
}

fn status(lab: &Lab, crl: &[u8]) -> Result<Status, Failure> {
    Crl::verify(crl, &lab.certificate("ca"))?.status(&lab.certificate("subject"))
}

#[test]
fn a_crl_lists_the_revoked_and_holds_for_its_time() {
    let lab = Lab::new();
    for (state, expected) in [('V', Status::Good), ('R', Status::Revoked)] {
        lab.index(Some(state));
        assert_eq!(status(&lab, &crl(&lab, "ca", "")), Ok(expected));
    }
    let list = Crl::verify(&crl(&lab, "ca", ""), &lab.certificate("ca")).unwrap();
    for (hours, fresh) in [(-1, false), (1, true), (3, false)] {
        let now = Timestamp::now() + SignedDuration::from_hours(hours);
        assert_eq!(list.check_fresh(now, Duration::from_mins(1)).is_ok(), fresh, "{hours}");
    }
}

#[test]
fn a_crl_must_be_the_issuers() {
    let lab = Lab::new();
    lab.index(None);
    assert_eq!(reason(status(&lab, &crl(&lab, "root", ""))), Some(Reason::CrlScope));
    assert_eq!(reason(status(&lab, b"<html>")), Some(Reason::CrlMalformed));

    let by_the_old_key = crl(&lab, "ca", "");
    std::fs::remove_file(lab.file("ca.key")).unwrap();
    lab.issue("ca", "root", CA);
    assert_eq!(reason(status(&lab, &by_the_old_key)), Some(Reason::CrlSignature));
}

#[test]
fn a_part_of_a_crl_clears_only_its_own_certificates() {
    let lab = Lab::new();
    lab.index(None);
    let part = |scope: &str| format!("issuingDistributionPoint=critical,@part\n[part]\n{scope}");
    for (extensions, verdict) in [
        (part("fullname=URI:ldap://127.0.0.1/OU=dp1"), None),
        (part("onlyuser=TRUE"), None),
        (part("fullname=URI:ldap://127.0.0.1/ou=dp2"), Some(Reason::CrlScope)),
        (part("onlyCA=TRUE"), Some(Reason::CrlScope)),
        (part("onlysomereasons=keyCompromise"), Some(Reason::CrlScope)),
        (part("indirectCRL=TRUE"), Some(Reason::CrlMalformed)),
        ("2.5.29.27=ASN1:INTEGER:1".into(), Some(Reason::CrlMalformed)),
        ("1.2.3.4=critical,ASN1:NULL".into(), Some(Reason::CrlMalformed)),
    ] {
        assert_eq!(reason(status(&lab, &crl(&lab, "ca", &extensions))), verdict, "{extensions}");
    }
}
