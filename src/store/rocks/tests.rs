use super::*;
use crate::consent::tests::consent;
use crate::history::Kind;
use crate::store::Store;
use crate::store::tests::origin;

fn open(dir: &Path) -> Rocks {
    Rocks::open(dir, Arc::new(StoreKeys::for_tests(1))).unwrap()
}

fn history(dir: &Path) -> Vec<(u64, Kind)> {
    let mut found = Vec::new();
    let note = |sequence, record: Record, _: &[u8]| {
        found.push((sequence, record.kind));
        Ok(std::ops::ControlFlow::Continue(()))
    };
    Reader::open(dir).unwrap().database.records_from(0, note).unwrap();
    found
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
async fn other_keys_do_not_open_a_store() {
    let dir = tempfile::tempdir().unwrap();
    open(dir.path()).close().await;
    let error = Rocks::open(dir.path(), Arc::new(StoreKeys::for_tests(2))).err().unwrap();
    assert!(
        format!("{error:#}").contains("storage key does not belong to this store"),
        "{error:#}"
    );
}

#[test]
fn a_consent_that_was_read_across_a_change_is_not_cached() {
    let (cache, consent) = (ConsentCache::new(), consent());
    let miss = || cache.get(consent.id).err().unwrap();
    for change in [&(|| cache.evict(consent.id)) as &dyn Fn(), &|| cache.clear()] {
        let before = miss();
        change();
        cache.keep(consent.clone(), &before);
    }
    cache.keep(consent.clone(), &miss());
    assert!(cache.get(consent.id).is_ok());
}

#[tokio::test]
async fn a_slow_read_leaves_the_worker_free() {
    let dir = tempfile::tempdir().unwrap();
    let (store, consent) = (open(dir.path()), consent());
    store.replace_consent(consent.clone(), None, origin()).await.unwrap();
    (0..100).for_each(|_| store.shared.read_times.note(std::time::Duration::from_millis(1)));
    let mut reading = store.consent(consent.id);
    // With this lock held, a read on this thread would never return.
    {
        let _stall = store.shared.database.write();
        assert!(futures_util::FutureExt::now_or_never(&mut reading).is_none());
    }
    assert_eq!(reading.await.unwrap().unwrap().id, consent.id);
    store.close().await;
}
