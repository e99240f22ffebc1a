//! Tests that apply only to a cluster's store. The suite for both stores is in `store/tests.rs`.

use std::path::Path;
use std::time::Duration;

use futures_util::future::try_join_all;

use super::*;
use crate::consent::tests::{consent, noon};
use crate::history::{Filter, Kind};
use crate::store::Store;
use crate::store::tests::database::Database;
use crate::store::tests::{kinds, origin};

pub async fn node(database: &Database, dir: &Path) -> Result<Postgres> {
    let store_keys = Arc::new(StoreKeys::for_tests(1));
    let config = toml::from_str(&format!("url = '{}'", database.url()))?;
    let local = Arc::new(Rocks::open(dir, Arc::clone(&store_keys))?);
    let joiner = Joiner { place: String::new(), keys: Vec::new(), waits_for_history: false };
    let node = Postgres::open(Cluster::new(&config, store_keys)?, Arc::clone(&local), joiner).await;
    if node.is_err() {
        local.close().await;
    }
    node
}

async fn record_calls(node: &Postgres, count: usize, time: Timestamp) {
    let call = |_| Record { time, tran_id: Some(origin().tran_id), ..Record::default() };
    let calls: Vec<_> = (0..count).map(call).collect();
    try_join_all(calls.iter().map(|call| node.record(call, None))).await.unwrap();
    node.local.seal().await.unwrap();
    node.shipper.flush().await.unwrap();
}

async fn faults(node: &Postgres) -> String {
    let verify = node.cluster.run(POSTGRES_LONG_WAIT, |session, store_keys| {
        session.verify(&store_keys.seal_keys().public())
    });
    match verify.await {
        Ok(reports) => reports.into_iter().flat_map(|(_, report)| report.faults).collect(),
        Err(error) => error.to_string(),
    }
}

#[tokio::test]
async fn what_the_database_forgets_is_shipped_again_and_a_change_to_it_shows() {
    let (database, dir) = (Database::start(), tempfile::tempdir().unwrap());
    let node = node(&database, dir.path()).await.unwrap();
    for family in schema::families() {
        database.sql(&format!("SELECT key, value FROM {}", schema::table(family)));
    }
    record_calls(&node, 1500, noon()).await;
    database.sql(
        "UPDATE relay.chains SET next = 0, link = decode(repeat('00', 32), 'hex'); DELETE FROM relay.history",
    );
    assert_eq!((kinds(&node).await.len(), faults(&node).await), (1500, String::new()));

    let query = |filter, start| node.find(Query { filter, start, limit: 700 });
    let page = query(Filter::default(), 0).await.unwrap();
    let rest = query(Filter::default(), page.next.unwrap()).await.unwrap();
    assert!(page.records[699].0 < rest.records[0].0 && rest.records.len() == 700);
    let by_id = Filter { tran_id: rest.records[9].1.tran_id, ..Filter::default() };
    assert_eq!(query(by_id, 0).await.unwrap().records, [rest.records[9].clone()]);

    database.sql("CREATE TABLE kept AS SELECT * FROM relay.history");
    let put_back = "INSERT INTO relay.history OVERRIDING SYSTEM VALUE SELECT * FROM kept";
    for (change, expected) in [
        ("DELETE FROM relay.history WHERE next = 1024", "records 512 to 1023: missing"),
        ("DELETE FROM relay.history WHERE next = 1500", "cut from the end"),
        (
            "UPDATE relay.history SET block = set_byte(block, 900, get_byte(block, 900) # 1)",
            "record",
        ),
        ("UPDATE relay.history SET keys = '{}' WHERE next = 512", "is not listed under"),
        (put_back, "an extra parcel"),
        ("UPDATE relay.history SET node = 'other' WHERE next = 512", "in no node's chain"),
    ] {
        database.sql(change);
        let found = faults(&node).await;
        assert!(found.contains(expected), "{change}: {found}");
        database.sql(&format!("DELETE FROM relay.history; {put_back}"));
    }
    node.close().await;
}

#[tokio::test]
async fn an_event_outlives_its_node_and_is_chained_once() {
    let (database, dir) = (Database::start(), tempfile::tempdir().unwrap());
    let [first, second] = ["first", "second"].map(|name| dir.path().join(name));
    for (folder, is_lost) in [(&first, false), (&second, true)] {
        // The node dies after the commit, before it adds the event to its chain.
        let dying = node(&database, folder).await.unwrap();
        dying.shipper.finish().await;
        dying.replace_consent(consent(), None, origin()).await.unwrap();
        dying.local.close().await;
        database.sql("UPDATE relay.nodes SET seen_at = NULL");

        let back = node(&database, &first).await.unwrap();
        if is_lost {
            back.retire(dying.node.clone()).await.unwrap();
        }
        let expected = [Kind::ConsentGranted, Kind::ConsentChanged];
        assert_eq!(kinds(&back).await, expected[..=usize::from(is_lost)]);
        back.close().await;
    }
    let refused = node(&database, &second).await.err().unwrap();
    assert!(refused.to_string().contains("has been retired"), "{refused:#}");
}

#[tokio::test]
async fn an_expired_week_is_dropped_and_the_rest_still_verifies() {
    let (database, dir) = (Database::start(), tempfile::tempdir().unwrap());
    let (node, now) = (node(&database, dir.path()).await.unwrap(), Timestamp::now());
    let saturday_night: Timestamp = "2021-12-04T23:59:59+09:00".parse().unwrap();
    let sunday = saturday_night + Duration::from_secs(1);
    for (count, time) in [(3, saturday_night), (2, sunday), (1, now)] {
        record_calls(&node, count, time).await;
    }
    for (cutoff, left) in [(saturday_night, 6), (sunday, 3)] {
        node.tidy(now, cutoff).await.unwrap();
        assert_eq!((kinds(&node).await.len(), faults(&node).await), (left, String::new()));
    }
    // A node whose clock is years ahead.
    let refused = node.tidy(now, now + Duration::from_hours(24 * 30)).await.unwrap_err();
    assert!(format!("{refused:#}").contains("not three years past"), "{refused:#}");
    assert_eq!((kinds(&node).await.len(), faults(&node).await), (1, String::new()));
    node.close().await;
}
