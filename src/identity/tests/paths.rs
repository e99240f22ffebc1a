use jiff::{SignedDuration, Timestamp};

use super::lab::{CA, Lab, POLICY, SIGNER};
use super::reason;
use crate::identity::Reason;

#[test]
fn a_path_must_lead_through_cas_to_a_root_in_its_time() {
    let lab = Lab::new();
    lab.issue("forged", "subject", SIGNER);
    lab.issue("own", "own", SIGNER);
    lab.issue("odd", "ca", &format!("{SIGNER}1.2.3.4=critical,ASN1:NULL"));
    for (end, through, days, verdict) in [
        ("subject", &["ca"][..], 0, None),
        ("subject", &[], 0, Some(Reason::Untrusted)),
        ("forged", &["ca", "subject"], 0, Some(Reason::Untrusted)),
        ("own", &["own"], 0, Some(Reason::Untrusted)),
        ("odd", &["ca"], 0, Some(Reason::Untrusted)),
        ("subject", &["ca"], 31, Some(Reason::Untrusted)),
    ] {
        let now = Timestamp::now() + SignedDuration::from_hours(24 * days);
        assert_eq!(reason(lab.path(end, through, now)), verdict, "{end} {through:?} {days}");
    }
}

#[test]
fn a_policy_must_be_allowed_exactly_and_passed_down() {
    let lab = Lab::new();
    let (any, child) = ("2.5.29.32.0", "1.2.410.200005.1.1.1.10");
    let mapped = format!("{any}\npolicyMappings={POLICY}:{child}");
    for (of_ca, of_end, allowed) in [
        (any, POLICY, true),
        (POLICY, POLICY, true),
        (any, &format!("1.2.410.200004.2.1,{POLICY}"), true),
        (any, child, false),
        (any, "1.2.410.200005.1.1", false),
        (any, any, false),
        (child, POLICY, false),
        (&mapped, POLICY, false),
    ] {
        lab.issue("ca", "root", &format!("{CA}certificatePolicies=critical,{of_ca}"));
        lab.issue("end", "ca", &format!("certificatePolicies=critical,{of_end}"));
        let path = lab.path("end", &["ca"], Timestamp::now()).unwrap();
        let result = path.check_policy(&[POLICY.parse().unwrap()]);
        assert_eq!(result.is_ok(), allowed, "{of_ca} over {of_end}");
    }
}

#[test]
fn only_a_signing_certificate_may_sign() {
    let lab = Lab::new();
    for (extensions, allowed) in [
        ("keyUsage=nonRepudiation", true),
        ("keyUsage=keyEncipherment", false),
        ("basicConstraints=CA:false", false),
        ("basicConstraints=CA:true\nkeyUsage=digitalSignature", false),
    ] {
        lab.issue("end", "ca", extensions);
        assert_eq!(lab.certificate("end").check_key_usage().is_ok(), allowed, "{extensions}");
    }
}
