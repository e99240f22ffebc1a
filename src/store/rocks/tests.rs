use std::time::Duration;

use futures_util::future::join_all;

use super::*;
use crate::consent::tests::{consent, noon};
use crate::consent::{Attachment, Code, Tokens};
use crate::history::Kind;

fn open(dir: &Path) -> Rocks {
    Rocks::open(dir, Arc::new(Vault::for_tests(1))).unwrap()
}

fn origin() -> Origin {
    Origin { now: noon(), tran_id: "EVENT".parse().unwrap(), cause: None }
}

fn history(dir: &Path) -> Vec<(u64, Kind)> {
    let mut found = Vec::new();
    let note = |sequence, record: Record| {
        found.push((sequence, record.kind));
        Ok(std::ops::ControlFlow::Continue(()))
    };
    Reader::open(dir).unwrap().database.records_from(0, note).unwrap();
    found
}

#[tokio::test]
async fn a_code_redeemed_fifty_times_in_one_batch_gives_one_pair() {
    let dir = tempfile::tempdir().unwrap();
    let (store, mut consent) = (open(dir.path()), consent());
    let code = Code::random(consent.id);
    consent.code = Some(code.pending("uri", noon(), Duration::from_mins(1)));
    store.replace_consent(consent, None, origin()).await.unwrap();
    let redeem = |_| {
        let change = Change::RedeemCode {
            code: code.clone(),
            redirect_uri: "uri".into(),
            tokens: Tokens::random(),
        };
        store.change_consent(code.consent, change, origin())
    };
    assert_eq!(join_all((0..50).map(redeem)).await.iter().flatten().count(), 1);
    store.close().await;
}

#[tokio::test]
async fn a_new_consent_retires_the_cached_one_and_the_history_runs_on_after_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let (store, first, second) = (open(dir.path()), consent(), consent());
    store.replace_consent(first.clone(), None, origin()).await.unwrap();
    assert!(store.consent(first.id).await.unwrap().unwrap().tokens.is_some());
    store.replace_consent(second.clone(), None, origin()).await.unwrap();
    assert!(store.consent(first.id).await.unwrap().unwrap().tokens.is_none());
    store.close().await;

    let store = open(dir.path());
    assert_eq!(store.latest_consent(&first.parties).await.unwrap().unwrap().id, second.id);
    store.record(&Record::default(), None).await.unwrap();
    assert_eq!(
        history(dir.path()),
        [(0, Kind::ConsentGranted), (1, Kind::ConsentChanged), (2, Kind::Call)]
    );
    store.close().await;
}

#[tokio::test]
async fn a_consent_whose_login_is_over_leaves_no_trace() {
    let dir = tempfile::tempdir().unwrap();
    let (store, consent) = (open(dir.path()), consent());
    let refused =
        store.replace_consent(consent.clone(), Some(LoginId::random(noon())), origin()).await;
    assert_eq!(refused, Err(Refusal::NoSuchLogin));
    assert!(store.consent(consent.id).await.unwrap().is_none());
    assert_eq!(history(dir.path()), []);
    store.close().await;
}

#[tokio::test]
async fn other_keys_do_not_open_a_store() {
    let dir = tempfile::tempdir().unwrap();
    open(dir.path()).close().await;
    let error = Rocks::open(dir.path(), Arc::new(Vault::for_tests(2))).err().unwrap();
    assert!(format!("{error:#}").contains("storage key is not this store's"), "{error:#}");
}

#[tokio::test]
async fn the_sweep_takes_each_thing_when_it_has_expired_and_no_sooner() {
    let dir = tempfile::tempdir().unwrap();
    let (store, mut consent, key) = (open(dir.path()), consent(), Fingerprint([1; 16]));
    let (id, parties) = (consent.id, consent.parties.clone());
    consent.code = Some(Code::random(id).pending("uri", noon(), Duration::from_mins(10)));
    let evidence = Evidence {
        ca: parties.provider,
        tx_id: String::new(),
        signature: String::new(),
        attachment: Attachment::Joint { identity_request: String::new() },
        nonces: vec![key],
    };
    store.replace_signed_consent(consent, evidence, origin()).await.unwrap();
    // More than one step of the sweep.
    let logins: Vec<_> = (0..=2 * bounds::SWEEP_STEP).map(|_| LoginId::random(noon())).collect();
    let open_login = |&id| {
        let (redirect_uri, app_scheme, state) = Default::default();
        let (parties, tran_id) = (parties.clone(), origin().tran_id);
        store.open_login(Login {
            id,
            parties,
            redirect_uri,
            app_scheme,
            state,
            tran_id,
            step: Step::InApp,
        })
    };
    assert!(join_all(logins.iter().map(open_login)).await.iter().all(Result::is_ok));
    let used =
        serde_json::from_str(r#"{"free_from": "2021-12-05", "next": null, "broke_off": false}"#)
            .unwrap();
    store.record(&Record::default(), Some(Settlement { key, used })).await.unwrap();

    for (now, expected) in [
        ("2021-12-01T12:09", "login code slot nonce consent evidence latest subject"),
        ("2021-12-01T12:15", "code slot nonce consent evidence latest subject"),
        ("2021-12-05T23:59", "slot nonce consent evidence latest subject"),
        ("2021-12-06T00:00", "nonce consent evidence latest subject"),
        ("2022-12-01T23:59", "nonce consent evidence latest subject"),
        ("2022-12-02T00:00", "consent evidence latest subject"),
        ("2025-12-01T23:59", "consent evidence latest subject"),
        ("2025-12-02T00:01", ""),
    ] {
        let now: jiff::Timestamp = format!("{now}+09:00").parse().unwrap();
        store.sweep(now, now - Duration::from_hours(24 * 1096)).await.unwrap();
        let consent = store.consent(id).await.unwrap();
        let by_subject = [parties.subject.0, id.0].concat();
        let kept = [
            ("login", logins.iter().any(|id| store.get(&LOGINS, &id.0).unwrap().is_some())),
            ("code", consent.as_ref().is_some_and(|it| it.code.is_some())),
            ("slot", store.get(&SLOTS, &key.0).unwrap().is_some()),
            ("nonce", store.is_spent(key).await.unwrap()),
            ("consent", consent.is_some()),
            ("evidence", store.get(&tables::EVIDENCE, &id.0).unwrap().is_some()),
            ("latest", store.get(&LATEST, &consents::parties_key(&parties)).unwrap().is_some()),
            ("subject", store.get(&tables::BY_SUBJECT, &by_subject).unwrap().is_some()),
        ];
        let kept: Vec<_> =
            kept.iter().filter(|(_, is_kept)| *is_kept).map(|(name, _)| *name).collect();
        assert_eq!(kept.join(" "), expected, "at {now}");
    }
    store.close().await;
}
