use std::process::Stdio;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::portal::{compact, failure, sunday};
use crate::harness::sector::claims;
use crate::harness::signing::Draft;
use crate::harness::{
    BANK, Browser, Cluster, Database, Deposit, Process, Reply, Request, Sandbox, text, wait_until,
};

/// Sends `request` to every node concurrently, twice per node. Returns the only successful reply.
#[track_caller]
fn race_to_one(cluster: &Cluster, request: impl Fn() -> Request) -> Reply {
    let requests: Vec<_> = (0..6).map(|number| cluster.at(number % 3, request())).collect();
    let mut replies = Request::race(&requests);
    assert!(replies.iter().all(|reply| reply.status < 500), "{replies:?}");
    replies.retain(|reply| reply.status == 200);
    assert_eq!(replies.len(), 1, "{replies:?}");
    replies.remove(0)
}

#[test]
fn any_step_may_land_on_any_node_and_single_use_stays_single() {
    let database = Database::start();
    let cluster = Cluster::start(&database.url(), 3);
    let (sandbox, recipient) = (&cluster.sandbox, cluster.sandbox.recipient(0));

    // The login starts on node 1 and returns to node 2. Node 1 shows the consent page, and node 0
    // takes the decision.
    let mut browser = Browser::new(sandbox);
    let on = |node, mut url: url::Url| {
        url.set_port(cluster.address(node, "pages").rsplit(':').next().unwrap().parse().ok())
            .unwrap();
        url
    };
    let back = browser.log_in(&cluster.at(1, recipient.authorize(BANK, sandbox.ci(0), &[])), 0);
    let page = browser.open(&on(2, back)).location();
    let page = browser.open(&on(1, page));
    let code = browser.submit(&page, &[("asset", "0")]).parameter("code").unwrap();
    race_to_one(&cluster, || recipient.redeem(BANK, &code));

    let signed = Draft::new(sandbox).sign(sandbox);
    let tokens = race_to_one(&cluster, || signed.request(sandbox)).json();
    let refresh = [
        ("grant_type", "refresh_token"),
        ("refresh_token", text(&tokens["refresh_token"])),
        ("is_refresh_token_reissue", "true"),
    ];
    let reissue = |number: usize| {
        cluster.at(number % 3, recipient.oauth("/v2/oauth/2.0/token", BANK, &refresh))
    };
    let successors = Request::race(&[0, 1, 2, 3, 4, 5].map(reissue));
    let id = |reply: &Reply| claims(&reply.tokens().refresh)["jti"].take();
    assert!(successors.iter().all(|reply| id(reply) == id(&successors[0])));

    let deposit = Deposit::new(sandbox, &["--scheduled"]);
    race_to_one(&cluster, || deposit.list().scheduled());
    let on_every_node = |expected: &str| {
        let outcomes = [2, 1, 0].map(|node| cluster.at(node, deposit.call()).send().outcome());
        assert_eq!(outcomes, [expected; 3]);
    };
    on_every_node("200 00000");
    let service = ["--service", recipient.field("client_id")];
    cluster.operate(1, &[&["registry", "block", "--reason", "test"], &service[..]].concat());
    on_every_node("403 40302");
    cluster.operate(0, &[&["registry", "unblock"], &service[..]].concat());
    on_every_node("200 00000");

    let revoke = recipient.oauth("/oauth/2.0/revoke", BANK, &[("token", &deposit.tokens.access)]);
    cluster.at(1, revoke.clone()).send().data();
    assert!([2, 1, 0].iter().all(|node| cluster.at(*node, deposit.call()).send().status == 401));
    let mut found = sandbox.find(&["--tran-id", &revoke.tran_id()]);
    found.sort_by_key(|record| record["kind"].to_string());
    assert_eq!(
        found.iter().map(|it| text(&it["kind"])).collect::<Vec<_>>(),
        ["call", "consent_withdrawn"]
    );
    wait_until("the notice is sent", || cluster.operate(2, &["outbox"]).contains("is empty"));
    assert_eq!(sandbox.json_lines("notices.jsonl").len(), 1);

    let stored = database.sql("SELECT string_agg(encode(value, 'escape'), '') FROM relay.consents");
    assert!(!stored.contains(sandbox.ci(0)) && !stored.contains(deposit.number(0)));
    assert_eq!(cluster.operate(1, &["history", "verify"]).matches("history of node").count(), 3);
}

#[test]
fn another_node_takes_over_the_jobs_and_statistics_wait_for_the_dead_one() {
    let database = Database::start();
    let mut cluster = Cluster::start(&database.url(), 2);
    let tokens = cluster.sandbox.tokens(BANK, &[]);
    let leader = (0..2).find(|node| cluster.status(*node)["runs_the_jobs"] == true).unwrap();
    let (other, week) = (1 - leader, compact(sunday(0)));
    let report = ["--provider", BANK, "--inquiry-date", &week, "--type", "2"];
    let [show, push] = ["show", "push"].map(|verb| [&["stats", verb], &report[..]].concat());
    assert_eq!(cluster.sandbox.portal_calls("지원-002").len(), 1);
    cluster.operate(other, &push);
    assert_eq!(cluster.sandbox.reports().len(), 1);

    let call = cluster.at(leader, cluster.sandbox.list_accounts(&tokens));
    call.send().data();
    cluster.stop(leader, Signal::KILL);
    wait_until("the other node leads", || cluster.status(other)["runs_the_jobs"] == true);
    let dead = cluster.status(leader);
    for arguments in [&show[..], &push, &["history", "export"]] {
        let said = failure(&mut cluster.command(other, arguments));
        assert!(said.contains(text(&dead["node"])) && said.contains("has not shipped"), "{said}");
    }
    assert_eq!(cluster.sandbox.reports().len(), 1);

    cluster.start_node(leader, |_| {});
    wait_until("the report is sent", || cluster.sandbox.reports().len() == 2);
    let (reports, shown) = (cluster.sandbox.reports(), cluster.operate(other, &show));
    assert_eq!(reports[1], serde_json::from_str::<Value>(&shown).unwrap());
    assert!(shown.contains("BA01") && !reports[0].to_string().contains("BA01"), "{shown}");
}

#[test]
fn a_reply_that_waits_for_postgresql_outlives_its_nodes_disk() {
    let database = Database::start();
    let mut cluster = Cluster::start(&database.url(), 2);
    let tokens = cluster.sandbox.tokens(BANK, &[]);
    cluster.restart(1, |config| config["postgres"]["wait_for_history"] = json!(true));
    let node = cluster.status(1)["node"].take();
    let retire = ["store", "retire", text(&node)];
    assert!(cluster.sandbox.refused(&retire).contains("no silent or stopped node"));

    let calls = [(); 5].map(|()| cluster.at(1, cluster.sandbox.list_accounts(&tokens)));
    assert!(Request::race(&calls).iter().all(|reply| reply.status == 200));
    cluster.stop(1, Signal::KILL);
    std::fs::remove_dir_all(cluster.sandbox.path("data-1")).unwrap();
    wait_until("the node is missed", || cluster.status(1)["state"] == "silent");
    cluster.sandbox.operate(&retire);
    for call in calls {
        assert_eq!(cluster.sandbox.record(&call.tran_id())["rsp_code"], "00000");
    }
    cluster.sandbox.operate(&["history", "verify"]);
}

#[test]
fn a_rate_limit_holds_for_the_cluster_as_a_whole() {
    const RATE: u32 = 10;
    const TIME: Duration = Duration::from_secs(6);
    let database = Database::start();
    let mut cluster = Cluster::start(&database.url(), 3);
    for node in 0..3 {
        cluster.restart(node, |config| {
            config["limits"]["rates"] =
                json!([{ "per": ["service"], "per_second": RATE, "burst": 2 }]);
        });
    }
    let (recipient, started) = (cluster.sandbox.recipient(0), Instant::now());
    let mut admitted = 0;
    for node in (0..3).cycle().take_while(|_| started.elapsed() < TIME) {
        let reply = cluster.at(node, recipient.bank_apis()).send();
        assert!([200, 429].contains(&reply.status), "{reply:?}");
        admitted += u32::from(reply.status == 200);
    }
    // docs/operate/cluster.md gives the bound: the rate, plus a burst and half a second of calls
    // for the cluster and for each node. One extra second allows for late reports on a busy
    // machine. Three independent nodes would admit 186 calls.
    let most =
        f64::from(RATE) * (started.elapsed().as_secs_f64() + 1.0) + 4.0 * f64::from(2 + RATE / 2);
    assert!(admitted >= 3 * RATE && f64::from(admitted) <= most, "{admitted} of at most {most}");
}

#[test]
fn the_all_sector_regime_runs_on_a_cluster_too() {
    let (database, options) = (Database::start(), ["--regime", "all-sector", "--nodes", "2"]);
    let sandbox = Sandbox::start_with(|up| up.args(options).args(["--postgres", &database.url()]));
    sandbox.tokens("COMMS00001", &[]);
    assert_eq!(database.sql("SELECT count(*) FROM relay.consents"), "1");
    assert_eq!(sandbox.find(&["--kind", "consent_granted"]).len(), 1);
}

#[test]
fn a_call_that_waited_for_a_node_to_start_is_served() {
    let database = Database::start();
    let mut cluster = Cluster::start(&database.url(), 1);
    cluster.stop(0, Signal::TERM);
    let _node = Process::start(cluster.command(0, &["serve"]).stderr(Stdio::null()));
    // The port opens before the store, so this connection waits as it would on a systemd socket.
    let (call, mut first) = (cluster.sandbox.recipient(0).bank_apis(), None);
    wait_until("the node answers", || {
        first = call.try_send().ok();
        first.is_some()
    });
    first.unwrap().data();
}
