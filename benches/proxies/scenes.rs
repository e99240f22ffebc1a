//! What is measured. Each scene prints its own figures.

use std::time::Duration;

use anyhow::Result;

use crate::backend::Backend;
use crate::load::{Load, Recipient, Work};
use crate::peers::Peer;
use crate::rounds::{Figure, Rounds, compare, percentile};
use crate::stage::Stage;

const IDLE_CONNECTIONS: u16 = 4000;
const OVERLOAD_CONNECTIONS: usize = 4000;

/// The peers come before the stage, so that they stop before their files go.
pub struct Bench<'a> {
    relay: Peer,
    haproxy: Peer,
    nginx: Peer,
    stage: Stage,
    recipient: Recipient,
    backend: &'a Backend,
    algorithm: &'static str,
    load: Load,
    rounds: usize,
}

impl<'a> Bench<'a> {
    pub async fn set(
        algorithm: &'static str,
        consents: u64,
        backend: &'a Backend,
        load: Load,
        rounds: usize,
    ) -> Result<Self> {
        let (stage, recipient) = Stage::set(algorithm, consents, backend.address).await?;
        let (relay, haproxy, nginx) =
            (Peer::relay(&stage)?, Peer::haproxy(&stage)?, Peer::nginx(&stage)?);
        recipient.expect_token_check(&relay).await?;
        recipient.expect_token_check(&haproxy).await?;
        Ok(Self { relay, haproxy, nginx, stage, recipient, backend, algorithm, load, rounds })
    }

    pub async fn cpu(&self, rows: usize) -> Result<()> {
        self.backend.answer_with(rows);
        let found =
            self.compare(&format!("은행-004, {rows} rows, {}", self.algorithm), self.load).await?;
        let [haproxy, nginx] =
            [1, 2].map(|peer| found[0].over(&found[peer], |round| round.cpu_micros));
        println!("  the relay's CPU: {haproxy} times HAProxy's, {nginx} times nginx's");
        Ok(())
    }

    pub async fn latency(&self) -> Result<()> {
        let rate = self.peak().await? / 2.0;
        let load = Load { rate: Some(rate), connections: self.load.connections * 4, ..self.load };
        let found = self
            .compare(&format!("Offered {rate:.0} calls a second, half the relay's peak"), load)
            .await?;
        let (added, sync) = (
            found[0].latency(99).median() - found[1].latency(99).median(),
            self.stage.sync_time()?,
        );
        println!(
            "  the relay's p99 is HAProxy's plus {added:.2} ms; a bare sync here takes {sync:.2} ms"
        );
        Ok(())
    }

    pub async fn handshakes(&self) -> Result<()> {
        let load = Load { work: Work::Handshake, time: self.load.time / 2, ..self.load };
        let found = self.compare("A new mutual-TLS connection for each call", load).await?;
        println!(
            "  the relay's rate: {} times HAProxy's",
            found[0].over(&found[1], |round| round.per_second)
        );
        Ok(())
    }

    pub async fn overload(&self) -> Result<()> {
        let peak = self.peak().await?;
        let load = Load {
            rate: Some(peak * 2.0),
            connections: OVERLOAD_CONNECTIONS,
            may_be_refused: true,
            ..self.load
        };
        println!(
            "\nOffered twice the relay's peak of {peak:.0} a second, on {OVERLOAD_CONNECTIONS} connections"
        );
        for _ in 0..self.rounds {
            let found = self.recipient.run(&self.relay, load).await?;
            let (served, refused) = (found.per_second / peak * 100.0, found.refused.len());
            println!("  served {served:.0}% of the peak, and refused {refused}");
            if refused > 0 {
                let p99 = percentile(&found.refused, 99);
                println!("    99% of those within {p99:.0} ms of being due");
            }
        }
        Ok(())
    }

    /// On a relay that is fresh, so that it has no freed memory to reuse.
    pub async fn idle(&mut self) -> Result<()> {
        self.relay.stop();
        self.relay = Peer::relay(&self.stage)?;
        let before = self.relay.megabytes("VmRSS")?;
        let mut open = Vec::new();
        while open.len() < IDLE_CONNECTIONS.into() {
            let (some, load) = (
                self.recipient.open(&self.relay, 50).await?,
                Load { time: Duration::from_millis(1), ..self.load },
            );
            open.extend(self.recipient.run_on(some, &self.relay, load).await?.1);
        }
        let each = (self.relay.megabytes("VmRSS")? - before) * 1e3 / f64::from(IDLE_CONNECTIONS);
        println!(
            "\n{IDLE_CONNECTIONS} idle connections that have each made a call: {each:.1} KB each"
        );
        Ok(())
    }

    pub async fn scale(&self, tenfold: &Self) -> Result<()> {
        let mut ratios = Vec::new();
        for _ in 0..=self.rounds {
            let few = self.recipient.run(&self.relay, self.load).await?;
            ratios.push(
                tenfold.recipient.run(&tenfold.relay, self.load).await?.cpu_micros / few.cpu_micros,
            );
        }
        let (ratio, relay) = (ratios.into_iter().skip(1).collect::<Figure>(), &tenfold.relay);
        let (ready, memory) = (relay.ready_after.as_secs_f64(), relay.megabytes("VmHWM")?);
        println!(
            "\nTen times the consents: {ratio} times the CPU a call, ready in {ready:.2} s, {memory:.0} MB at most"
        );
        Ok(())
    }

    pub async fn soak(&self, minutes: u32) -> Result<()> {
        println!("\nAt full load, minute by minute");
        for minute in 1..=minutes {
            let found = self
                .recipient
                .run(&self.relay, Load { time: Duration::from_mins(1), ..self.load })
                .await?;
            let (rate, cpu, memory) =
                (found.per_second, found.cpu_micros, self.relay.megabytes("VmRSS")?);
            println!("  {minute:3}: {rate:.0} calls a second, {cpu:.1} µs each, {memory:.0} MB");
        }
        Ok(())
    }

    pub async fn refresh(&self) -> Result<()> {
        let (peak, load) = (self.peak().await?, Load { work: Work::Refresh, ..self.load });
        let found =
            compare("Token refreshes, synced", &self.recipient, &[&self.relay], load, self.rounds)
                .await?;
        println!("  {:.2} times the rate of data calls", found[0].rate().median() / peak);
        Ok(())
    }

    async fn peak(&self) -> Result<f64> {
        Ok(self.recipient.run(&self.relay, self.load).await?.per_second)
    }

    async fn compare(&self, title: &str, load: Load) -> Result<Vec<Rounds>> {
        compare(
            title,
            &self.recipient,
            &[&self.relay, &self.haproxy, &self.nginx],
            load,
            self.rounds,
        )
        .await
    }
}
