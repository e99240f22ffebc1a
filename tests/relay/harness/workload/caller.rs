//! One thread of a workload: its connections, and the ledger of the replies.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::{Host, Plan, Progress};
use crate::harness::ledger::{Ledger, Seen};
use crate::harness::{Client, Connection, Reply, Request, Sandbox};

pub struct Caller {
    pub plan: Plan,
    pub progress: Arc<Progress>,
    pub random: fastrand::Rng,
    pub ledger: Ledger,
    pub recipient: Client,
    pub providers: HashMap<&'static str, Client>,
    /// Whether the last call was not acknowledged.
    pub is_wary: bool,
    /// Keyed by the calling institution.
    connections: HashMap<String, Connection>,
}

impl Caller {
    pub fn new(sandbox: &Sandbox, plan: Plan, progress: &Arc<Progress>, seed: usize) -> Self {
        let client = |host: &Host| (host.org_code(), sandbox.provider(host.org_code()));
        Self {
            plan,
            progress: Arc::clone(progress),
            random: fastrand::Rng::with_seed(seed as u64),
            ledger: Ledger::default(),
            recipient: sandbox.recipient(0),
            providers: plan.hosts.iter().map(client).collect(),
            is_wary: true,
            connections: HashMap::new(),
        }
    }

    /// Returns the reply if it acknowledges the call. With `None`, the call may or may not have
    /// taken effect.
    pub fn send(&mut self, what: &str, request: &Request) -> Option<Reply> {
        let tran_id = request.tran_id();
        let connection = self.connection(&tran_id)?;
        let port = connection.0.get_ref().sock.local_addr().unwrap().port();
        let reply = connection.send(request).ok();
        if reply.is_none() {
            self.hang_up();
        }
        let is_put_off = |reply: &Reply| {
            let location = reply.header("location").unwrap_or_default();
            reply.status == 503 || location.contains("temporarily_unavailable")
        };
        self.progress.put_off.fetch_add(reply.as_ref().is_some_and(is_put_off).into(), SeqCst);
        let reply = reply.filter(|reply| !is_put_off(reply));
        let code = |reply: &Reply| if reply.body.is_empty() { String::new() } else { reply.code() };
        let answer = reply.as_ref().map(|reply| (reply.status, code(reply)));
        if let Some((status, code)) = &answer {
            self.progress.acknowledged.fetch_add(1, SeqCst);
            *self.ledger.outcomes.entry(format!("{what} {status} {code}")).or_default() += 1;
        }
        self.ledger.calls.push(Seen { tran_id, port, answer });
        self.is_wary = reply.is_none();
        reply
    }

    /// Sends the request, and disconnects within 3 ms.
    pub fn abandon(&mut self, request: &Request) {
        let tran_id = request.tran_id();
        self.connection(&tran_id).map(|connection| connection.write(&request.bytes()));
        std::thread::sleep(Duration::from_micros(self.random.u64(..3000)));
        self.connections.remove(&tran_id[..10]);
        *self.ledger.outcomes.entry("abandoned".to_owned()).or_default() += 1;
        self.ledger.calls.push(Seen { tran_id, port: 0, answer: None });
    }

    pub fn hang_up(&mut self) {
        self.connections.clear();
        self.is_wary = true;
    }

    /// Records an unexpected refusal, unless the clock has moved since `clock_moves` was read.
    pub fn complain(&mut self, what: &str, reply: &Reply, clock_moves: usize) {
        if clock_moves.is_multiple_of(2) && clock_moves == self.clock_moves() {
            self.ledger.faults.push(format!("refused: {what}: {reply:?}"));
        }
    }

    pub fn clock_moves(&self) -> usize {
        self.progress.clock_moves.load(SeqCst)
    }

    /// The connection of the institution whose code is at the start of `tran_id`.
    fn connection(&mut self, tran_id: &str) -> Option<&mut Connection> {
        let org_code = &tran_id[..10];
        if !self.connections.contains_key(org_code) {
            let connected = self.providers.get(org_code).unwrap_or(&self.recipient).connect();
            self.is_wary |= connected.is_err();
            self.connections.insert(org_code.to_owned(), connected.ok()?);
        }
        self.connections.get_mut(org_code)
    }
}
