//! The scenes that compare the relay with its peers. Each scene prints its own figures.

use std::time::Duration;

use anyhow::Result;

use crate::chart::Group;
use crate::figure::{Figure, percentile};
use crate::load::{Load, Outcome, Pace};
use crate::peers::Peer;
use crate::recipient::Work;
use crate::rounds::{Rounds, compare};
use crate::stage::{Plan, Stage};

const IDLE_CONNECTIONS: u16 = 4000;
const OVERLOAD_CONNECTIONS: usize = 4000;
/// The wait that the relay's `Retry-After` header asks for.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The peers are declared before `stage`, so that they stop before their files are deleted.
pub struct Bench {
    relay: Peer,
    haproxy: Peer,
    nginx: Peer,
    stage: Stage,
    load: Load,
    rounds: usize,
}

impl Bench {
    pub async fn set(plan: Plan, load: Load, rounds: usize) -> Result<Self> {
        let stage = Stage::set(plan).await?;
        let (relay, haproxy, nginx) =
            (Peer::relay(&stage)?, Peer::haproxy(&stage)?, Peer::nginx(&stage)?);
        stage.recipient.expect_token_check(&relay).await?;
        stage.recipient.expect_token_check(&haproxy).await?;
        Ok(Self { relay, haproxy, nginx, stage, load, rounds })
    }

    /// `rows` is the number of rows in each backend reply.
    pub async fn cpu(&self, rows: usize) -> Result<Group> {
        let title = format!("{rows} rows, {}", self.stage.plan.algorithm);
        let found = self.compare(&title, self.load).await?;
        let [haproxy, nginx] =
            [1, 2].map(|peer| found[0].over(&found[peer], |round| round.cpu_micros));
        println!("  the relay's CPU: {haproxy} times HAProxy's, {nginx} times nginx's");
        let names = self.peers().map(|peer| peer.name);
        Ok(Group { title, bars: names.into_iter().zip(found.iter().map(Rounds::cpu)).collect() })
    }

    pub async fn latency(&self) -> Result<()> {
        let rate = self.peak().await? / 2.0;
        let connections = self.load.connections * 4;
        let load = Load { pace: Pace::Fixed(rate), connections, ..self.load };
        let title = format!("Offered {rate:.0} calls a second, half the relay's peak");
        let found = self.compare(&title, load).await?;
        let added = found[0].latency(99).median() - found[1].latency(99).median();
        let syncs = self.stage.sync_times()?;
        let (median, p99) = (syncs.median(), syncs.percentile(99));
        println!("  the relay's p99 is HAProxy's plus {added:.2} ms");
        println!("  a bare sync here takes {median:.2} ms, and {p99:.2} at its p99");
        Ok(())
    }

    pub async fn handshakes(&self) -> Result<()> {
        let load = Load { work: Work::Handshake, time: self.load.time / 4, ..self.load };
        let found = self.compare("A new mutual-TLS connection for each call", load).await?;
        let ratio = found[0].over(&found[1], |round| round.per_second);
        println!("  the relay's rate: {ratio} times HAProxy's");
        Ok(())
    }

    /// Each round measures the peak again, because a machine's speed varies over time.
    pub async fn overload(&self) -> Result<()> {
        println!("\nOffered twice the relay's peak, on {OVERLOAD_CONNECTIONS} connections");
        let recipient = &self.stage.recipient;
        let mut streams = recipient.open(&self.relay, OVERLOAD_CONNECTIONS).await?;
        for (who, pause) in [("heeds", RETRY_AFTER), ("ignores", Duration::ZERO)] {
            let mut found = Vec::new();
            for _ in 0..self.rounds {
                let peak = self.peak().await?;
                let load = Load { pace: Pace::Excess { rate: peak * 2.0, pause }, ..self.load };
                found.push((peak, load.run_on(&mut streams, recipient, &self.relay).await?));
            }
            let show = |name: &str, measure: &dyn Fn(f64, &Outcome) -> f64| {
                let figure = found.iter().map(|(peak, it)| measure(*peak, it)).collect::<Figure>();
                println!("    {name:28}{figure:.0}");
            };
            let percent = |calls: usize, peak: f64| {
                let calls = f64::from(u32::try_from(calls).unwrap_or(u32::MAX));
                calls / self.load.time.as_secs_f64() / peak * 100.0
            };
            println!("  a recipient that {who} Retry-After");
            show("served, % of the peak", &|peak, it| percent(it.served.len(), peak));
            show("refused", &|peak, it| percent(it.refused.len(), peak));
            show("found no free connection", &|peak, it| percent(it.unsent, peak));
            show("served: p50, ms", &|_, it| percentile(&it.served, 50));
            show("served: p99, ms", &|_, it| percentile(&it.served, 99));
            show("refused: p50, ms", &|_, it| percentile(&it.refused, 50));
            show("refused: p99, ms", &|_, it| percentile(&it.refused, 99));
        }
        Ok(())
    }

    /// Restarts the relay first, so that the relay has no freed memory to reuse.
    pub async fn idle(&mut self) -> Result<()> {
        self.relay.stop();
        self.relay = Peer::relay(&self.stage)?;
        let (recipient, before) = (&self.stage.recipient, self.relay.megabytes("VmRSS")?);
        let mut open = recipient.open(&self.relay, IDLE_CONNECTIONS.into()).await?;
        for stream in &mut open {
            recipient.call(stream, Work::Data, recipient.next_held(), &mut Vec::new()).await?;
        }
        let each = (self.relay.megabytes("VmRSS")? - before) * 1e3 / f64::from(IDLE_CONNECTIONS);
        println!(
            "\n{IDLE_CONNECTIONS} idle connections that have each made a call: {each:.1} KB each"
        );
        Ok(())
    }

    pub async fn scale(&self) -> Result<()> {
        let consents = self.stage.plan.consents * 10;
        let stage = Stage::set(Plan { consents, ..self.stage.plan }).await?;
        let mut relay = Peer::relay(&stage)?;
        relay.name = "tenfold";
        [&stage, &self.stage].iter().try_for_each(|stage| stage.cache_store(true))?;
        let peers = [(&self.stage.recipient, &self.relay), (&stage.recipient, &relay)];
        let found = compare("Ten times the consents", &peers, self.load, self.rounds).await?;
        let ratio = found[1].over(&found[0], |round| round.cpu_micros);
        let ready = relay.ready_after.as_secs_f64();
        println!("  {ratio} times the CPU a call, and ready in {ready:.2} s");
        stage.cache_store(false)?;
        let cold = Load { pace: Pace::Fixed(found[1].rate().median() / 4.0), ..self.load };
        compare("The same from the disk, at a quarter of its peak", &peers[1..], cold, 1).await?;
        Ok(())
    }

    pub async fn soak(&self, minutes: u32) -> Result<()> {
        println!("\nAt full load, minute by minute");
        self.stage.cache_store(true)?;
        let load = Load { time: Duration::from_mins(1), ..self.load };
        for minute in 1..=minutes {
            let found = load.run(&self.stage.recipient, &self.relay).await?;
            let (rate, cpu, memory) =
                (found.per_second, found.cpu_micros, self.relay.megabytes("VmRSS")?);
            println!("  {minute:3}: {rate:.0} calls a second, {cpu:.1} µs each, {memory:.0} MB");
        }
        Ok(())
    }

    pub async fn refresh(&self) -> Result<()> {
        let (peak, load) = (self.peak().await?, Load { work: Work::Refresh, ..self.load });
        self.stage.spoil()?;
        let peers = [(&self.stage.recipient, &self.relay)];
        let found = compare("Token refreshes, synced", &peers, load, self.rounds).await?;
        let ratio = found[0].figure(|round| round.per_second / peak);
        println!("  {ratio} times the rate of data calls");
        Ok(())
    }

    async fn peak(&self) -> Result<f64> {
        self.stage.cache_store(true)?;
        Ok(self.load.run(&self.stage.recipient, &self.relay).await?.per_second)
    }

    fn peers(&self) -> [&Peer; 3] {
        [&self.relay, &self.haproxy, &self.nginx]
    }

    async fn compare(&self, title: &str, load: Load) -> Result<Vec<Rounds>> {
        self.stage.cache_store(true)?;
        let peers = self.peers().map(|peer| (&self.stage.recipient, peer));
        compare(title, &peers, load, self.rounds).await
    }
}
