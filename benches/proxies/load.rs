//! The recipient: bursts of calls over mutual TLS, as fast as they are answered or at a fixed rate.

use std::cell::{Cell, RefCell};
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::try_join_all;
use mydata_relay::bench::proxies::Held;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::peers::Peer;
use crate::wire;

/// Calls that a recipient makes with one token before it goes on to the next.
const BURST: u32 = 10;

pub struct Recipient {
    pub tls: TlsConnector,
    pub org_code: String,
    pub client_id: String,
    pub client_secret: String,
    /// The period that every call asks for, as JSON members.
    pub period: String,
    pub held: Vec<Held>,
    pub next_held: Cell<usize>,
    pub calls_made: Cell<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    Data,
    /// Each call on a new connection, with a full handshake.
    Handshake,
    Refresh,
    /// One scheduled transfer for each token, and then it ends.
    Scheduled,
}

#[derive(Clone, Copy)]
pub struct Load {
    pub work: Work,
    pub connections: usize,
    pub time: Duration,
    /// Calls a second. A call's time then counts from when it was due, so that stalls show.
    pub rate: Option<f64>,
    /// Whether 503 and 429 are counted. Otherwise any reply but a success fails the benchmark.
    pub may_be_refused: bool,
}

pub struct Outcome {
    pub per_second: f64,
    pub cpu_micros: f64,
    /// In milliseconds, sorted.
    pub served: Vec<f64>,
    pub refused: Vec<f64>,
}

/// One run, shared by its connections.
struct Run<'a> {
    recipient: &'a Recipient,
    peer: &'a Peer,
    load: Load,
    started: Instant,
    begun: Cell<u32>,
    times: RefCell<[Vec<f64>; 2]>,
}

impl Recipient {
    pub async fn connect(&self, peer: &Peer) -> Result<TlsStream<TcpStream>> {
        let stream = TcpStream::connect(("127.0.0.1", peer.port)).await?;
        stream.set_nodelay(true)?;
        Ok(self.tls.connect("localhost".try_into()?, stream).await?)
    }

    pub async fn run(&self, peer: &Peer, load: Load) -> Result<Outcome> {
        let streams = self.open(peer, load.connections).await?;
        Ok(self.run_on(streams, peer, load).await?.0)
    }

    pub async fn open(&self, peer: &Peer, connections: usize) -> Result<Vec<TlsStream<TcpStream>>> {
        let mut streams = Vec::new();
        for _ in 0..connections {
            streams.push(self.connect(peer).await?);
        }
        Ok(streams)
    }

    /// Gives the connections back, still open.
    pub async fn run_on(
        &self,
        streams: Vec<TlsStream<TcpStream>>,
        peer: &Peer,
        load: Load,
    ) -> Result<(Outcome, Vec<TlsStream<TcpStream>>)> {
        let cpu_before = peer.cpu()?;
        let run = Run {
            recipient: self,
            peer,
            load,
            started: Instant::now(),
            begun: Cell::new(0),
            times: RefCell::default(),
        };
        let streams =
            try_join_all(streams.into_iter().map(|stream| run.keep_calling(stream))).await?;
        let (elapsed, cpu) = (run.started.elapsed(), peer.cpu()?.saturating_sub(cpu_before));
        let [mut served, mut refused] = run.times.take();
        served.sort_by(f64::total_cmp);
        refused.sort_by(f64::total_cmp);
        let count = f64::from(u32::try_from(served.len())?);
        let (per_second, cpu_micros) =
            (count / elapsed.as_secs_f64(), cpu.as_secs_f64() * 1e6 / count);
        Ok((Outcome { per_second, cpu_micros, served, refused }, streams))
    }

    /// Fails unless `peer` refuses a token with another's signature. A check that is off would flatter it.
    pub async fn expect_token_check(&self, peer: &Peer) -> Result<()> {
        let (first, second) = (&self.held[0], &self.held[1]);
        let parts = first.access_token.rsplit_once('.').zip(second.access_token.rsplit_once('.'));
        let ((signed, _), (_, signature)) = parts.context("a token has three parts")?;
        let forged = Held { access_token: format!("{signed}.{signature}"), ..first.clone() };
        let (mut stream, mut message) = (self.connect(peer).await?, Vec::new());
        self.write_request(Work::Data, &forged, &mut message)?;
        stream.write_all(&message).await?;
        wire::read(&mut stream, &mut message).await?;
        ensure!(&message[9..12] == b"401", "{} took a token with a wrong signature", peer.name);
        Ok(())
    }

    fn write_request(&self, work: Work, held: &Held, request: &mut Vec<u8>) -> Result<()> {
        let Recipient { org_code, client_id, client_secret, calls_made, .. } = self;
        let Held { provider, account, access_token, refresh_token } = held;
        // Scrambled, since real ids have no order.
        let serial =
            calls_made.replace(calls_made.get() + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 8;
        request.clear();
        let body = if work == Work::Refresh {
            write!(
                request,
                "POST /oauth/2.0/token HTTP/1.1\r\ncontent-type: application/x-www-form-urlencoded\r\n"
            )?;
            format!(
                "org_code={provider}&grant_type=refresh_token&refresh_token={refresh_token}&client_id={client_id}&client_secret={client_secret}"
            )
        } else {
            write!(
                request,
                "POST /v1/bank/accounts/deposit/transactions HTTP/1.1\r\nauthorization: Bearer {access_token}\r\n"
            )?;
            let api_type = if work == Work::Scheduled { "scheduled" } else { "user-refresh" };
            write!(
                request,
                "x-api-type: {api_type}\r\ncontent-type: application/json; charset=UTF-8\r\n"
            )?;
            format!(
                r#"{{"org_code":"{provider}","account_num":"{account}",{},"limit":"500"}}"#,
                self.period
            )
        };
        let length = body.len();
        Ok(write!(
            request,
            "host: localhost\r\nx-api-tran-id: {org_code}M{serial:014X}\r\ncontent-length: {length}\r\n\r\n{body}"
        )?)
    }

    fn next_held(&self) -> &Held {
        &self.held[self.next_held.replace((self.next_held.get() + 1) % self.held.len())]
    }
}

impl Run<'_> {
    async fn keep_calling(&self, mut stream: TlsStream<TcpStream>) -> Result<TlsStream<TcpStream>> {
        let (mut request, mut reply) = (Vec::new(), Vec::new());
        loop {
            let held = self.recipient.next_held();
            for _ in 0..if [Work::Refresh, Work::Scheduled].contains(&self.load.work) {
                1
            } else {
                BURST
            } {
                let Some(due) = self.next_due().await else { return Ok(stream) };
                if self.load.work == Work::Handshake {
                    stream = self.recipient.connect(self.peer).await?;
                }
                self.recipient.write_request(self.load.work, held, &mut request)?;
                stream.write_all(&request).await?;
                stream.flush().await?;
                let body = wire::read(&mut stream, &mut reply).await?;
                let success: &[u8] = if self.load.work == Work::Refresh {
                    br#"{"token_type":"#
                } else {
                    br#"{"rsp_code":"00000""#
                };
                let is_refused = match &reply[9..12] {
                    b"200" if reply[body..].starts_with(success) => false,
                    b"429" | b"503" if self.load.may_be_refused => true,
                    _ => bail!("{} answered: {}", self.peer.name, String::from_utf8_lossy(&reply)),
                };
                self.times.borrow_mut()[usize::from(is_refused)]
                    .push(due.elapsed().as_secs_f64() * 1e3);
            }
        }
    }

    /// Waits for the next call's turn, and says from when its time counts. `None` at the end.
    async fn next_due(&self) -> Option<Instant> {
        let now = Instant::now();
        if now >= self.started + self.load.time {
            return None;
        }
        if self.load.work == Work::Scheduled {
            let begun = self.begun.replace(self.begun.get() + 1);
            return ((begun as usize) < self.recipient.held.len()).then_some(now);
        }
        let Some(rate) = self.load.rate else { return Some(now) };
        let due = self.started
            + Duration::from_secs_f64(f64::from(self.begun.replace(self.begun.get() + 1)) / rate);
        if due <= now {
            return Some(due);
        }
        // The timer's own coarseness is no proxy's fault.
        tokio::time::sleep_until(due.into()).await;
        Some(Instant::now())
    }
}
