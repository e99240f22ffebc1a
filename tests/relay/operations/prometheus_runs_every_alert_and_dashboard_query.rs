//! The files of `ops/prometheus/` and `ops/grafana/`, against a real Prometheus that scrapes the relay.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{BANK, Certified, Cluster, Database, Deposit, Process, Reply, Sandbox, Shape};
use crate::harness::{free_address, run, text, wait_until};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// Only a cluster exports these series.
const CLUSTER_SERIES: [&str; 2] = ["cluster_leader", "history_shipped_timestamp_seconds"];

struct Prometheus {
    address: SocketAddr,
    _process: Process,
}

impl Prometheus {
    /// Starts Prometheus with the shipped files, but with the sandbox's address and shorter
    /// intervals.
    fn start(sandbox: &Sandbox) -> Self {
        let config = read("ops/prometheus/prometheus.yml")
            .replace("127.0.0.1:9464", sandbox.node("admin_url").trim_start_matches("http://"))
            .replace("15s", "1s")
            .replace("- alerts.yml", &format!("- {ROOT}/ops/prometheus/alerts.yml"));
        fs::write(sandbox.path("prometheus.yml"), config).unwrap();
        let (address, log) = (free_address(), sandbox.path("prometheus.log"));
        let mut process = Process::start(
            Command::new("prometheus")
                .current_dir(sandbox.path(""))
                .args(["--config.file=prometheus.yml", "--storage.tsdb.path=prometheus"])
                .arg(format!("--web.listen-address={address}"))
                .stderr(File::create(&log).unwrap()),
        );
        wait_until("Prometheus is ready", || {
            assert!(process.exit_status().is_none(), "{}", fs::read_to_string(&log).unwrap());
            get(address, "/-/ready").is_some_and(|(status, _)| status == 200)
        });
        Self { address, _process: process }
    }

    fn api(&self, target: &str) -> Value {
        let (status, body) = get(self.address, &format!("/api/v1/{target}")).unwrap();
        assert_eq!(status, 200, "{target}: {body}");
        serde_json::from_str::<Value>(&body).unwrap()["data"].take()
    }

    fn query(&self, query: &str) -> Vec<Value> {
        let query: String = form_urlencoded::byte_serialize(query.as_bytes()).collect();
        self.api(&format!("query?query={query}"))["result"].as_array().unwrap().clone()
    }

    fn rules(&self) -> Vec<Value> {
        let groups = self.api("rules")["groups"].take();
        let rules = |group: &Value| group["rules"].as_array().unwrap().clone();
        groups.as_array().unwrap().iter().flat_map(rules).collect()
    }
}

/// HTTP/1.0, so that a long reply ends with its connection instead of coming in chunks.
fn get(address: SocketAddr, target: &str) -> Option<(u16, String)> {
    let mut stream = TcpStream::connect(address).ok()?;
    stream.write_all(format!("GET {target} HTTP/1.0\r\n\r\n").as_bytes()).ok()?;
    let mut stream = BufReader::new(stream);
    let reply = Reply::read(&mut stream).ok()?;
    let body = reply.body.clone() + &std::io::read_to_string(stream).ok()?;
    Some((reply.status, body))
}

fn read(file: &str) -> String {
    fs::read_to_string(format!("{ROOT}/{file}")).unwrap()
}

/// The dashboard's queries, with the variables filled in as Grafana would do.
fn dashboard_queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(&read("ops/grafana/dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.filter_map(|panel| panel["targets"].as_array()).flatten();
    let filled = |query: &str| {
        query
            .replace("$instance", ".*")
            .replace("$provider", ".*")
            .replace("$__rate_interval", "1m")
    };
    targets.map(|target| filled(text(&target["expr"]))).collect()
}

/// Each relay series that `query` names, with its label matchers.
fn selectors(query: &str) -> impl Iterator<Item = &str> {
    query.match_indices("mydata_relay_").map(|(start, _)| {
        let rest = &query[start..];
        let name = rest.find(|it: char| !it.is_alphanumeric() && it != '_').unwrap_or(rest.len());
        &rest[..if rest[name..].starts_with('{') { rest.find('}').unwrap() + 1 } else { name }]
    })
}

#[test]
fn promtool_passes_the_rules_and_each_alert_has_a_test_and_a_runbook_entry() {
    for arguments in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]] {
        run(Command::new("promtool").current_dir(format!("{ROOT}/ops/prometheus")).args(arguments));
    }
    let named = |file: &str, prefix: &str| -> BTreeSet<String> {
        read(file).lines().filter_map(|line| Some(line.split_once(prefix)?.1.to_owned())).collect()
    };
    let alerts = named("ops/prometheus/alerts.yml", "- alert: ");
    assert!(!alerts.is_empty());
    assert_eq!(alerts, named("docs/runbook.md", "### "));
    let tests = read("ops/prometheus/alerts.test.yml");
    for alert in &alerts {
        assert!(tests.contains(&format!("alertname=\"{alert}\"")), "{alert} never fires in a test");
    }
    let anchors = alerts.iter().map(|alert| alert.to_lowercase()).collect();
    assert_eq!(named("ops/prometheus/alerts.yml", "runbook: docs/runbook.md#"), anchors);
}

#[test]
fn every_query_finds_its_series_and_real_trouble_raises_its_alerts() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    let (ca, crl) = (Certified::read(&sandbox.manifest["tls_ca"]), sandbox.path("tls.crl"));
    fs::write(&crl, ca.crl(2, &[])).unwrap();
    let ending = Certified::new(&Shape { hours: (-24, 48), ..Shape::client("1") }, Some(&ca));
    let ending = ending.as_party(&sandbox);
    let [card, withdrawn] =
        ["0", "1"].map(|subject| sandbox.tokens("CARD000001", &["--subject", subject]));
    sandbox.reconfigure(|config| {
        config["partner"]["crl_files"] = json!([crl]);
        config["pages"]["cert_file"] = ending["cert"].clone();
        config["pages"]["key_file"] = ending["key"].clone();
        config["providers"]["CARD000001"]["endpoints"] =
            json!([format!("http://{}", free_address())]);
    });
    // The provider is unreachable, so the withdrawal notice stays in the outbox.
    deposit
        .recipient
        .oauth("/oauth/2.0/revoke", "CARD000001", &[("token", &withdrawn.access)])
        .send()
        .data();
    let prometheus = Prometheus::start(&sandbox);
    let cards = "/v1/card/cards?org_code=CARD000001&limit=5";
    let stranger = Certified::new(&Shape::client("0"), Some(&ca)).as_recipient(&sandbox);
    let traffic = || {
        deposit.call().send().data();
        assert_eq!(deposit.recipient.get(cards).token(&card.access).send().code(), "50005");
        stranger.bank_apis().send().expect(401, "40103");
    };

    let raised = |rules: &[Value]| -> BTreeSet<String> {
        let active = rules.iter().filter(|rule| rule["state"] != "inactive");
        active.map(|rule| text(&rule["name"]).to_owned()).collect()
    };
    let expected = [
        "CallsFailing",
        "CertificateExpiring",
        "CertificateAboutToExpire",
        "CrlExpiring",
        "ProviderDown",
    ]
    .map(|name| format!("Relay{name}"));
    wait_until("the alerts are raised", || {
        traffic();
        raised(&prometheus.rules()).is_superset(&expected.clone().into())
    });
    let rules = prometheus.rules();
    for quiet in
        ["Down", "NotReady", "RegistryStale", "StatisticsOverdue", "TokenReused", "HistoryUnsealed"]
    {
        assert!(!raised(&rules).contains(&format!("Relay{quiet}")), "{quiet}");
    }
    for rule in &rules {
        assert_eq!(rule["health"], "ok", "{rule}");
        prometheus.query(text(&rule["query"]));
        for selector in selectors(text(&rule["query"])) {
            let is_a_clusters = CLUSTER_SERIES.iter().any(|name| selector.ends_with(name));
            assert!(
                is_a_clusters || !prometheus.query(selector).is_empty(),
                "{}: no {selector}",
                rule["name"]
            );
        }
    }
    let queries = dashboard_queries();
    assert!(queries.len() >= 20);
    for query in queries {
        assert!(!prometheus.query(&query).is_empty(), "no data for {query}");
    }

    let value = |query: &str| text(&prometheus.query(query)[0]["value"][1]).parse::<f64>().unwrap();
    let hours_left = |series: &str| value(&format!("round(min({series} - time()) / 3600)"));
    assert_eq!(hours_left("mydata_relay_certificate_expiry_timestamp_seconds").to_string(), "48");
    assert_eq!(hours_left("mydata_relay_crl_expiry_timestamp_seconds").to_string(), "2");
    assert!(value(&format!("mydata_relay_provider_up{{provider='{BANK}'}}")) > 0.0);
    let disk = rustix::fs::statvfs(sandbox.path("data")).unwrap();
    assert_eq!(
        value("mydata_relay_disk_size_bytes").to_string(),
        (disk.f_blocks * disk.f_frsize).to_string()
    );
}

#[test]
fn a_node_of_a_cluster_has_the_series_that_its_alerts_name() {
    let database = Database::start();
    let cluster = Cluster::start(&database.url(), 1);
    for name in CLUSTER_SERIES {
        assert!(read("ops/prometheus/alerts.yml").contains(&format!("mydata_relay_{name}")));
        wait_until(name, || cluster.sandbox.metric(name, "") > 0);
    }
}
