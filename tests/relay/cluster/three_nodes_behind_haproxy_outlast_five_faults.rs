//! Recipients call through HAProxy for the whole test. One consent is withdrawn during each fault.

use std::collections::HashMap;
use std::fmt::Write;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::portal::sunday;
use crate::harness::{
    BANK, Client, Cluster, Database, Line, Process, Request, free_port, text, wait_until,
};

const SEED: u64 = 8;
const CALLERS: u64 = 4;

struct Load {
    /// The last consent is never withdrawn.
    consents: Vec<Held>,
    transfers: AtomicUsize,
    is_over: AtomicBool,
}

struct Held {
    recipient: Client,
    token: String,
    is_withdrawn: AtomicBool,
}

/// The result of one call, as the recipient saw it.
struct Answered {
    tran_id: String,
    status: u16,
    followed_withdrawal: bool,
}

/// Stops the load even if the test panics.
struct Ending<'a>(&'a Load);

#[test]
fn no_acknowledged_record_is_lost_or_doubled_and_no_withdrawn_token_is_honoured() {
    let mut primary = Database::start();
    let (standby, line) = (primary.synchronous_standby(), Line::to(primary.port));
    let url =
        |port| format!("postgres://postgres@127.0.0.1:{port},127.0.0.1:{}/postgres", standby.port);
    let mut cluster = Cluster::start(&url(primary.port), 3);
    let mut nodes = [0, 1, 2];
    fastrand::Rng::with_seed(SEED).shuffle(&mut nodes);
    let [killed, cut_off, _] = nodes;
    cluster.restart(cut_off, |config| config["postgres"]["url"] = json!(url(line.port)));
    let (port, _claim) = free_port();
    let _haproxy = haproxy(&cluster, port);
    let load = Load::new(&cluster, port);

    let answered: Vec<_> = thread::scope(|scope| {
        let (load, ending) = (&load, Ending(&load));
        let callers: Vec<_> =
            (0..CALLERS).map(|it| scope.spawn(move || load.call(SEED + it))).collect();
        load.goes_on();

        cluster.stop(killed, Signal::KILL);
        load.withdraw(0);
        cluster.start_node(killed, |_| {});
        load.goes_on();

        // The node has just served this consent, and has not yet detected that it lost the
        // database.
        let held = &load.consents[1];
        cluster.at(cut_off, held.call()).send().data();
        line.set_cut(true);
        wait_until("it is withdrawn", || cluster.at(killed, held.revoke()).send().status == 200);
        held.is_withdrawn.store(true, SeqCst);
        assert_eq!(cluster.at(cut_off, held.call()).send().status, 503);
        wait_until("the node is not ready", || !cluster.is_ready(cut_off));
        line.set_cut(false);
        cluster.wait_until_ready();
        load.goes_on();

        load.withdraw(2);
        primary.stop(Signal::QUIT);
        primary.launch();
        load.goes_on();

        load.withdraw(3);
        primary.stop(Signal::QUIT);
        standby.sql("SELECT pg_promote()");
        cluster.wait_until_ready();
        load.goes_on();

        for node in nodes {
            cluster.restart(node, |_| {});
            load.withdraw(4);
            load.goes_on();
        }
        drop(ending);
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    });
    judge(&cluster, &answered);
}

fn judge(cluster: &Cluster, answered: &[Answered]) {
    let history = cluster.sandbox.history();
    let mut records = HashMap::new();
    for record in &history {
        assert!(records.insert(text(&record["tran_id"]), record).is_none(), "doubled: {record}");
    }
    for Answered { tran_id, status, followed_withdrawal } in answered {
        assert!(!followed_withdrawal || [401, 503].contains(status), "{tran_id} was honoured");
        if *status != 503 {
            let record = records.get(&**tran_id).unwrap_or_else(|| panic!("{tran_id} is lost"));
            assert_eq!(record["status"], *status);
        }
    }
    assert!(answered.iter().any(|call| call.followed_withdrawal && call.status == 401));
    assert_eq!(history.iter().filter(|record| record["kind"] == "consent_withdrawn").count(), 5);
    cluster.operate(2, &["history", "verify"]);

    let counted =
        [0, -1].map(|week| successes(&cluster.sandbox.statistics(BANK, sunday(week), "2")));
    let is_success = |record: &&Value| record["kind"] == "call" && record["rsp_code"] == "00000";
    assert_eq!(counted.iter().sum::<usize>(), history.iter().filter(is_success).count());
}

fn successes(report: &Value) -> usize {
    match report {
        Value::Array(items) => items.iter().map(successes).sum(),
        Value::Object(fields) => match fields.get("success_api_cnt") {
            Some(count) => text(count).parse().unwrap(),
            None => fields.values().map(successes).sum(),
        },
        _ => 0,
    }
}

fn haproxy(cluster: &Cluster, port: u16) -> Process {
    let mut config = format!(
        "defaults\n mode tcp\n timeout connect 1s\n timeout client 30s\n timeout server 30s\n\
         listen partner\n bind 127.0.0.1:{port}\n maxconn 100\n option redispatch\n option httpchk GET /readyz\n"
    );
    for node in 0..3 {
        let (partner, admin) = (cluster.address(node, "partner"), cluster.address(node, "admin"));
        let admin = admin.rsplit(':').next().unwrap();
        writeln!(config, " server n{node} {partner} check port {admin} inter 500ms fall 1 rise 1")
            .unwrap();
    }
    let (file, path) = (cluster.sandbox.path("haproxy.cfg"), std::env::var("PATH").unwrap());
    fs::write(&file, config).unwrap();
    let mut command = Command::new("haproxy");
    command.env("PATH", format!("{path}:/usr/sbin")).args(["-db", "-f"]).arg(file);
    Process::start(command.stderr(Stdio::null()))
}

impl Load {
    fn new(cluster: &Cluster, port: u16) -> Self {
        let grant = |number: usize| {
            let (recipient, subject) = ((number % 2).to_string(), (number / 2).to_string());
            let options = ["--recipient", &recipient, "--subject", &subject];
            let mut recipient = cluster.sandbox.recipient(number % 2);
            recipient.address = format!("127.0.0.1:{port}");
            Held {
                recipient,
                token: cluster.sandbox.tokens(BANK, &options).access,
                is_withdrawn: false.into(),
            }
        };
        Self { consents: (0..6).map(grant).collect(), transfers: 0.into(), is_over: false.into() }
    }

    /// Makes a few calls on each connection, until the test is over.
    fn call(&self, seed: u64) -> Vec<Answered> {
        let (mut random, mut answered) = (fastrand::Rng::with_seed(seed), Vec::new());
        while !self.is_over.load(SeqCst) {
            thread::sleep(Duration::from_millis(10));
            let held = &self.consents[random.usize(..self.consents.len())];
            let Ok(mut connection) = held.recipient.connect() else { continue };
            for _ in 0..random.u8(1..10) {
                let (followed_withdrawal, request) = (held.is_withdrawn.load(SeqCst), held.call());
                let Ok(reply) = connection.send(&request) else { break };
                self.transfers.fetch_add((reply.status == 200).into(), SeqCst);
                answered.push(Answered {
                    tran_id: request.tran_id(),
                    status: reply.status,
                    followed_withdrawal,
                });
            }
        }
        answered
    }

    fn goes_on(&self) {
        let before = self.transfers.load(SeqCst);
        wait_until("transfers go on", || self.transfers.load(SeqCst) >= before + 30);
    }

    fn withdraw(&self, number: usize) {
        let held = &self.consents[number];
        wait_until("the withdrawal is answered", || {
            held.revoke().try_send().is_ok_and(|it| it.status == 200)
        });
        held.is_withdrawn.store(true, SeqCst);
    }
}

impl Held {
    fn call(&self) -> Request {
        self.recipient.get(&format!("/v1/bank/accounts?org_code={BANK}&limit=5")).token(&self.token)
    }

    fn revoke(&self) -> Request {
        self.recipient.oauth("/oauth/2.0/revoke", BANK, &[("token", &self.token)])
    }
}

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}
