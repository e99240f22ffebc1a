use std::time::Duration;

use futures_util::future::join_all;

use super::*;
use crate::consent::tests::{consent, noon};
use crate::consent::{Code, Tokens};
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
        Ok(())
    };
    Reader::open(dir).unwrap().each_record(note).unwrap();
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
