//! One suite for both stores. Each case gets two handles on a new store. In a cluster, the two
//! handles are two nodes.

#[expect(dead_code, reason = "the integration tests use the rest")]
#[path = "../../tests/relay/harness/database.rs"]
pub mod database;

use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;

use super::postgres::tests::node;
use super::rocks::Rocks;
use super::state::tables::{BY_SUBJECT, EVIDENCE, LATEST, LOGINS, SLOTS};
use super::state::{Engine, consents, sweep};
use super::*;
use crate::bounds;
use crate::consent::tests::{consent, noon};
use crate::consent::{Attachment, Code, REVOKED_BY_RECIPIENT, Tokens};
use crate::history::{Filter, Kind, Query};
use crate::keys::store_keys::StoreKeys;
use crate::limits::{Claim, Settlement};
use crate::outbox::Destination;
use crate::registry::{self, Block, Target};
use crate::stats::Week;
use crate::time::korea;
use database::Database;

const RACERS: usize = 20;

async fn suite<E: Engine>(open: impl AsyncFn() -> ([Arc<E>; 2], tempfile::TempDir)) {
    macro_rules! run {
        ($($case:ident),* $(,)?) => {$({
            let ([first, second], _dir) = open().await;
            $case([&*first, &*second]).await;
            first.close().await;
            second.close().await;
        })*};
    }
    run!(
        a_code_and_a_refresh_token_each_give_one_pair,
        a_nonce_is_spent_once,
        a_slot_has_one_holder_and_is_used_only_with_a_success,
        no_more_attempts_are_made_than_allowed,
        consents_that_race_leave_one_in_force,
        a_withdrawal_is_seen_at_once_and_leaves_one_record_and_one_notice,
        a_consent_whose_login_is_over_leaves_no_trace,
        blocks_that_race_are_all_kept,
        figures_go_when_their_week_can_no_longer_be_sent,
        the_sweep_takes_each_thing_when_it_has_expired_and_no_sooner,
    );
}

#[tokio::test]
async fn the_suite_holds_on_rocksdb() {
    Box::pin(suite(async || {
        let dir = tempfile::tempdir().unwrap();
        let store = Arc::new(Rocks::open(dir.path(), Arc::new(StoreKeys::for_tests(1))).unwrap());
        ([Arc::clone(&store), store], dir)
    }))
    .await;
}

#[tokio::test]
async fn the_suite_holds_on_postgresql() {
    let database = Database::start();
    Box::pin(suite(async || {
        database.sql("DROP SCHEMA IF EXISTS relay CASCADE");
        let dir = tempfile::tempdir().unwrap();
        let (first, second) = (dir.path().join("first"), dir.path().join("second"));
        // Start both nodes together, so that both find the schema missing.
        let (first, second) = tokio::join!(node(&database, &first), node(&database, &second));
        ([first, second].map(|node| Arc::new(node.unwrap())), dir)
    }))
    .await;
}

pub fn origin() -> Origin {
    let tran_id = format!("EVENT{}", fastrand::u64(..)).parse().unwrap();
    Origin { now: noon(), tran_id, cause: None }
}

pub async fn kinds(store: &impl Backend) -> Vec<Kind> {
    let found = store.find(Query { filter: Filter::default(), start: 0, limit: 10_000 }).await;
    let found = found.unwrap();
    assert_eq!(found.faults, [""; 0]);
    found.records.iter().map(|(_, record)| record.kind).collect()
}

/// Runs `attempt` many times at once, on both handles, and returns the successes.
async fn race<E, T>(stores: [&E; 2], attempt: impl AsyncFn(&E) -> Result<T, Refusal>) -> Vec<T> {
    let outcomes = join_all((0..RACERS).map(|number| attempt(stores[number % 2]))).await;
    assert!(!outcomes.iter().any(|it| matches!(it, Err(Refusal::StoreUnavailable))));
    outcomes.into_iter().flatten().collect()
}

fn evidence(nonce: Fingerprint) -> Evidence {
    Evidence {
        ca: consent().parties.provider,
        tx_id: String::new(),
        signature: String::new(),
        attachment: Attachment::Joint { identity_request: String::new() },
        nonces: vec![nonce],
    }
}

async fn a_code_and_a_refresh_token_each_give_one_pair<E: Engine>(stores: [&E; 2]) {
    let mut consent = consent();
    let code = Code::random(consent.id);
    consent.code = Some(code.pending("uri", noon(), Duration::from_mins(1)));
    stores[0].replace_consent(consent, None, origin()).await.unwrap();
    let redeemed = race(stores, async |store| {
        let (redirect_uri, tokens) = ("uri".into(), Tokens::random());
        let change = Change::RedeemCode { code: code.clone(), redirect_uri, tokens };
        store.change_consent(code.consent, change, origin()).await
    })
    .await;
    assert_eq!(redeemed.len(), 1);
    let refresh = redeemed[0].tokens.unwrap().refresh;
    let rotated = race(stores, async |store| {
        let change = Change::RotateTokens { refresh, tokens: Tokens::random() };
        store.change_consent(code.consent, change, origin()).await
    })
    .await;
    // Any of the replies may be the one that arrives, so all give the same pair.
    let current = stores[1].consent(code.consent).await.unwrap().unwrap().tokens;
    assert_eq!(rotated.iter().filter(|it| it.tokens == current).count(), RACERS);
    assert_ne!(current, redeemed[0].tokens);
}

async fn a_nonce_is_spent_once<E: Engine>(stores: [&E; 2]) {
    let nonce = Fingerprint([1; 16]);
    let spend =
        async |store: &E| store.replace_signed_consent(consent(), evidence(nonce), origin()).await;
    assert_eq!(race(stores, spend).await.len(), 1);
    assert_eq!(stores[1].is_spent(nonce).await, Ok(true));
    assert_eq!(kinds(stores[1]).await, [Kind::ConsentGranted]);
}

async fn a_slot_has_one_holder_and_is_used_only_with_a_success<E: Engine>(stores: [&E; 2]) {
    let (key, record) = (Fingerprint([1; 16]), Record::default());
    let claim = Claim::weekly(key, noon());
    for is_used in [false, true] {
        let held = race(stores, async |store| {
            let slot = store.claim_slot(claim).await?;
            Ok((usize::from(std::ptr::eq(store, stores[1])), slot))
        })
        .await;
        let [(holder, slot)] = held[..] else { panic!("{held:?}") };
        let settlement = Settlement { key, used: is_used.then(|| claim.answered(slot, None)) };
        stores[holder].record(&record, Some(settlement)).await.unwrap();
    }
    let second = Claim::weekly(key, noon());
    assert_eq!(race(stores, async |store| store.claim_slot(second).await).await, []);
    let next_week = Claim::weekly(key, noon() + Duration::from_hours(7 * 24));
    assert_eq!(race(stores, async |store| store.claim_slot(next_week).await).await.len(), 1);
}

async fn no_more_attempts_are_made_than_allowed<E: Engine>(stores: [&E; 2]) {
    let (key, today) = (Fingerprint([1; 16]), korea::date(noon()));
    let made = race(stores, async |store| store.spend_attempt(key, today, 3).await).await;
    assert_eq!(made.into_iter().filter(|is_allowed| *is_allowed).count(), 3);
}

async fn consents_that_race_leave_one_in_force<E: Engine>(stores: [&E; 2]) {
    let grant = async |store: &E| store.replace_consent(consent(), None, origin()).await;
    assert_eq!(race(stores, grant).await.len(), RACERS);
    let (parties, today) = (consent().parties, korea::date(noon()));
    let mut all = stores[0].consents_of(parties.subject).await.unwrap();
    assert_eq!(all.len(), RACERS);
    all.retain(|consent| consent.ending.is_none());
    let latest = stores[1].latest_consent(&parties).await.unwrap().unwrap();
    assert_eq!(all.iter().map(|consent| consent.id).collect::<Vec<_>>(), [latest.id]);

    assert_eq!(kinds(stores[0]).await.len(), RACERS);
    for store in stores {
        let week = store.week(parties.provider, Week::containing(today), today).await.unwrap();
        let row = week.0[&today].values().next().unwrap();
        assert_eq!((row.figures.granted, row.in_force), (RACERS as u64, 1));
    }
}

async fn a_withdrawal_is_seen_at_once_and_leaves_one_record_and_one_notice<E: Engine>(
    stores: [&E; 2],
) {
    let (consent, [first, second]) = (consent(), stores);
    first.replace_consent(consent.clone(), None, origin()).await.unwrap();
    assert!(second.consent(consent.id).await.unwrap().unwrap().tokens.is_some());
    let withdraw = || Change::Withdraw { reason: REVOKED_BY_RECIPIENT.into() };
    first.change_consent(consent.id, withdraw(), origin()).await.unwrap();
    assert!(second.consent(consent.id).await.unwrap().unwrap().tokens.is_none());
    let again = second.change_consent(consent.id, withdraw(), origin()).await;
    assert_eq!(again.err(), Some(Refusal::ConsentWithdrawn));
    assert_eq!(kinds(second).await, [Kind::ConsentGranted, Kind::ConsentWithdrawn]);

    let provider = Destination::Provider(consent.parties.provider);
    let mut due = second.entries_due(provider, noon(), 8).await.unwrap();
    assert_eq!((due.len(), first.backlogs(8).await.unwrap()[0].letters), (1, 1));
    second.settle_message(due.remove(0), None).await.unwrap();
    assert!(first.backlogs(8).await.unwrap().is_empty());
}

async fn a_consent_whose_login_is_over_leaves_no_trace<E: Engine>([store, _]: [&E; 2]) {
    let (consent, (redirect_uri, app_scheme, state)) = (consent(), Default::default());
    let (id, parties, tran_id) =
        (LoginId::random(noon()), consent.parties.clone(), origin().tran_id);
    let login = Login { id, parties, redirect_uri, app_scheme, state, tran_id, step: Step::InApp };
    let from = Some((login, Step::AgreedInApp(consent.id)));
    let refused = store.replace_consent(consent.clone(), from, origin()).await;
    assert_eq!(refused, Err(Refusal::NoSuchLogin));
    assert!(store.consent(consent.id).await.unwrap().is_none());
    assert_eq!(kinds(store).await, []);
}

async fn blocks_that_race_are_all_kept<E: Engine>(stores: [&E; 2]) {
    race(stores, async |store| {
        let target = Target::Service(format!("s{}", fastrand::u64(..)).parse().unwrap());
        let block = Block { at: noon(), reason: String::new() };
        store.change_registry(registry::Change::Block(target, block)).await
    })
    .await;
    assert_eq!(stores[0].registry().await.unwrap().blocks.len(), RACERS);
}

async fn figures_go_when_their_week_can_no_longer_be_sent<E: Engine>([store, _]: [&E; 2]) {
    let (provider, first) = (consent().parties.provider, korea::date(noon()));
    store.replace_consent(consent(), None, origin()).await.unwrap();
    assert_eq!(kinds(store).await, [Kind::ConsentGranted]);
    let on = async |day| {
        let week = store.week(provider, Week::containing(day), Date::MAX).await.unwrap();
        week.0[&day].values().fold((0, 0), |_, row| (row.figures.granted, row.in_force))
    };
    let [a_week_on, after_its_end] = [7, 400].map(|days| first + jiff::Span::new().days(days));
    for (weeks, expected) in
        [(bounds::STATISTICS_WEEKS, (1, 1)), (bounds::STATISTICS_WEEKS + 1, (0, 0))]
    {
        assert_eq!(on(first).await, (1, 1));
        let now = noon() + Duration::from_hours(7 * 24) * weeks.unsigned_abs().into();
        sweep::sweep(store, now, now).await.unwrap();
        assert_eq!(
            [on(first).await, on(a_week_on).await, on(after_its_end).await],
            [expected, (0, 1), (0, 0)]
        );
    }
}

async fn the_sweep_takes_each_thing_when_it_has_expired_and_no_sooner<E: Engine>(
    [store, _]: [&E; 2],
) {
    let (mut consent, key) = (consent(), Fingerprint([1; 16]));
    let (id, parties) = (consent.id, consent.parties.clone());
    consent.code = Some(Code::random(id).pending("uri", noon(), Duration::from_mins(10)));
    store.replace_signed_consent(consent, evidence(key), origin()).await.unwrap();
    // More than one step of the sweep.
    let logins: Vec<_> = (0..=2 * bounds::SWEEP_STEP).map(|_| LoginId::random(noon())).collect();
    let open_login = |&id| {
        let (redirect_uri, app_scheme, state) = Default::default();
        let (parties, tran_id, step) = (parties.clone(), origin().tran_id, Step::InApp);
        store.open_login(Login { id, parties, redirect_uri, app_scheme, state, tran_id, step })
    };
    for some in logins.chunks(64) {
        assert!(join_all(some.iter().map(open_login)).await.iter().all(Result::is_ok));
    }
    let used = Some(store.claim_slot(Claim::weekly(key, noon())).await.unwrap());
    store.record(&Record::default(), Some(Settlement { key, used })).await.unwrap();

    for (now, expected) in [
        ("2021-12-01T12:09", "login code slot nonce consent evidence latest subject"),
        ("2021-12-01T12:15", "code slot nonce consent evidence latest subject"),
        ("2021-12-26T23:59", "slot nonce consent evidence latest subject"),
        ("2021-12-27T00:00", "nonce consent evidence latest subject"),
        ("2022-12-01T23:59", "nonce consent evidence latest subject"),
        ("2022-12-02T00:00", "consent evidence latest subject"),
        ("2025-12-01T23:59", "consent evidence latest subject"),
        ("2025-12-02T00:01", ""),
    ] {
        let now: Timestamp = format!("{now}+09:00").parse().unwrap();
        sweep::sweep(store, now, now - Duration::from_hours(24 * 1096)).await.unwrap();
        let consent = store.consent(id).await.unwrap();
        let by_subject = [parties.subject.0, id.0].concat();
        let has_logins = store
            .read_blocking(|source, _| Ok(source.entries_from(LOGINS.name, b"").next().is_some()));
        let kept = [
            ("login", has_logins.await.unwrap()),
            ("code", consent.as_ref().is_some_and(|it| it.code.is_some())),
            ("slot", store.get(&SLOTS, &key.0).await.unwrap().is_some()),
            ("nonce", store.is_spent(key).await.unwrap()),
            ("consent", consent.is_some()),
            ("evidence", store.get(&EVIDENCE, &id.0).await.unwrap().is_some()),
            (
                "latest",
                store.get(&LATEST, &consents::parties_key(&parties)).await.unwrap().is_some(),
            ),
            ("subject", store.get(&BY_SUBJECT, &by_subject).await.unwrap().is_some()),
        ];
        let kept: Vec<_> =
            kept.iter().filter(|(_, is_kept)| *is_kept).map(|(name, _)| *name).collect();
        assert_eq!(kept.join(" "), expected, "at {now}");
    }
}
