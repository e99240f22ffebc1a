use std::time::Duration;

use jiff::civil::{Date, date};

use super::*;
use crate::call::fields::Fields;
use crate::keys::store_keys::StoreKeys;
use crate::regime::finance::ITEM_NAMES;
use crate::regime::finance::built_in_catalogue;

pub fn noon() -> Timestamp {
    "2021-12-01T12:00:00+09:00".parse().unwrap()
}

/// Deposit account 111, and instalment 2 of account 222, for a year from `noon`.
pub fn consent() -> Consent {
    let ci: Ci = "c3ViamVjdA==".parse().unwrap();
    let parties = Parties {
        subject: StoreKeys::for_tests(1).subject(&ci),
        ci,
        provider: "BANK000001".parse().unwrap(),
        recipient: "RECIP00001".parse().unwrap(),
        client_id: "client1".parse().unwrap(),
    };
    let assets = vec![
        Asset { key: "111".into(), seqno: None },
        Asset { key: "222".into(), seqno: Some("2".into()) },
    ];
    let terms = Terms {
        schedule: Some(Schedule::WEEKLY),
        end_date: date(2022, 12, 1),
        purpose: "조회".into(),
        keep_until: Date::MAX,
        targets: vec![
            Target { scope: "bank.list".into(), assets: Assets::All },
            Target { scope: "bank.deposit".into(), assets: Assets::Chosen(assets) },
        ],
        opt_ins: Vec::new(),
    };
    Consent { tokens: Some(Tokens::random()), ..Consent::new(parties, terms, noon()) }
}

#[test]
fn a_call_needs_the_scope_the_asset_and_its_seqno() {
    let (catalogue, consent) = (built_in_catalogue(), consent());
    for (code, asset, expected) in [
        ("BA02", "account_num=111", None),
        ("BA02", "account_num=222&seqno=2", None),
        ("BA02", "account_num=222", Some(Refusal::AssetNotConsented)),
        ("BA02", "account_num=222&seqno=1", Some(Refusal::AssetNotConsented)),
        ("BA02", "account_num=111&seqno=2", Some(Refusal::AssetNotConsented)),
        ("BA02", "account_num=11", Some(Refusal::AssetNotConsented)),
        ("BA02", "", Some(Refusal::bad_field("account_num", "is missing"))),
        ("BA21", "account_num=111", Some(Refusal::OutOfScope)),
    ] {
        let api = catalogue.industry("bank").unwrap().api(code.parse().unwrap(), None).unwrap();
        let form = format!("org_code=BANK000001&search_timestamp=0&{asset}");
        let fields = Fields::from_form(form.as_bytes()).unwrap();
        let found = consent.grant(consent.tokens.unwrap().access, api, &fields, noon());
        assert_eq!(found.err(), expected, "{code} {asset}");
    }
}

#[test]
fn a_consent_holds_through_its_end_date_in_korea() {
    assert_eq!(consent().in_force("2022-12-01T23:59:59+09:00".parse().unwrap()), Ok(()));
    assert_eq!(
        consent().in_force("2022-12-01T15:00:00Z".parse().unwrap()),
        Err(Refusal::ConsentEnded)
    );
}

#[test]
fn a_code_works_once_in_time_with_its_own_redirect_uri() {
    let mut consent = consent();
    let (code, lifetime) = (Code::random(consent.id), Duration::from_mins(10));
    consent.code = Some(code.pending("https://a.example/", noon(), lifetime));
    let mut redeem = |code: &Code, uri: &str, now| {
        let code = code.expose().parse().unwrap();
        consent.apply(
            &Change::RedeemCode { code, redirect_uri: uri.into(), tokens: Tokens::random() },
            now,
        )
    };
    assert_eq!(
        redeem(&Code::random(code.consent), "https://a.example/", noon()),
        Err(Refusal::BadCode)
    );
    assert_eq!(redeem(&code, "https://b.example/", noon()), Err(Refusal::BadCode));
    assert_eq!(redeem(&code, "https://a.example/", noon() + lifetime), Err(Refusal::BadCode));
    assert_eq!(redeem(&code, "https://a.example/", noon()), Ok(()));
    assert_eq!(redeem(&code, "https://a.example/", noon()), Err(Refusal::BadCode));
}

#[test]
fn a_withdrawal_ends_both_tokens_and_keeps_the_reason() {
    let mut consent = consent();
    let tokens = consent.tokens.unwrap();
    assert_eq!(consent.apply(&Change::Withdraw { reason: "asked".into() }, noon()), Ok(()));
    let refresh = Change::RotateTokens { refresh: tokens.refresh, tokens };
    assert_eq!(consent.apply(&refresh, noon()), Err(Refusal::ConsentWithdrawn));
    assert_eq!(consent.ending.unwrap().cause, Cause::Withdrawn { reason: "asked".into() });
}

#[test]
fn either_party_lifts_an_ownerless_suspension_and_only_the_newest_200_are_kept() {
    let ground = Ground::DataMisused;
    for owner in [Owner::Operator, Owner::Provider] {
        let mut consent = consent();
        consent.ownerless_suspensions.push(Suspension { at: noon(), ground, lifted_at: None });
        assert_eq!(consent.apply(&Change::Resume(owner), noon()), Ok(()));
        assert_eq!(consent.suspension(), None);
    }
    let mut consent = consent();
    consent.ownerless_suspensions.push(Suspension { at: noon(), ground, lifted_at: None });
    consent.apply(&Change::Suspend(Owner::Provider, ground), noon()).unwrap();
    let resumes = [(); 2].map(|()| consent.apply(&Change::Resume(Owner::Provider), noon()));
    assert_eq!(resumes, [Ok(()), Err(Refusal::NothingToResume)]);

    let mut consent = self::consent();
    consent.apply(&Change::Suspend(Owner::Operator, ground), noon()).unwrap();
    for count in 2..=202 {
        consent.apply(&Change::Suspend(Owner::Provider, Ground::ImproperMeans), noon()).unwrap();
        consent.apply(&Change::Resume(Owner::Provider), noon()).unwrap();
        assert_eq!(consent.suspensions().count(), count.min(200));
    }
    assert_eq!(consent.suspension(), Some(ground));
}

#[test]
fn terms_beyond_the_standard_or_the_industry_are_refused() {
    let catalogue = built_in_catalogue();
    let check = |edit: fn(&mut Terms)| {
        let mut terms = consent().terms;
        edit(&mut terms);
        terms.checked(catalogue.industry("bank").unwrap(), date(2021, 12, 1), &ITEM_NAMES).is_ok()
    };
    assert!(check(|_| {}));
    assert!(!check(|terms| terms.end_date = date(2022, 12, 2)));
    assert!(!check(|terms| terms.end_date = date(2021, 11, 30)));
    assert!(!check(|terms| terms.keep_until = date(2021, 11, 30)));
    assert!(!check(|terms| terms.opt_ins.push("is_consent_trans_category".into())));
    assert!(!check(|terms| drop(terms.targets.remove(0))));
    assert!(!check(|terms| terms.targets[1].scope = "card.card".into()));
    assert!(!check(|terms| terms.targets.push(terms.targets[1].clone())));
    assert!(!check(|terms| terms.targets[1].assets = Assets::Chosen(Vec::new())));
}

#[test]
fn a_consent_holds_2000_assets_and_200_provisions() {
    let (catalogue, mut consent) = (built_in_catalogue(), consent());
    for (count, is_taken) in [(2000, true), (2001, false)] {
        let assets = (0..count).map(|key| Asset { key: key.to_string(), seqno: None }).collect();
        consent.terms.targets[1].assets = Assets::Chosen(assets);
        let bank = catalogue.industry("bank").unwrap();
        assert_eq!(
            consent.terms.clone().checked(bank, korea::date(noon()), &ITEM_NAMES).is_ok(),
            is_taken
        );
    }
    for number in 1..=201 {
        let (id, (third_party, purpose, apis)) = (number.to_string(), Default::default());
        let third_party = ThirdPartyConsent {
            id,
            agreed_at: noon(),
            ends_at: noon(),
            third_party,
            purpose,
            apis,
        };
        assert_eq!(consent.add_third_party_consent(&third_party).is_ok(), number <= 200);
    }
}
