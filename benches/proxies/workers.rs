//! Measures whether contention on shared state slows the workers.
//!
//! Each thread calls the pipeline directly, with no socket and no provider. So the load generator
//! needs no separate core, and calls contend for shared state far more often than in production.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use futures_util::future::try_join_all;
use mydata_relay::bench::pipeline::Pipeline;
use mydata_relay::bench::proxies::Held;

use crate::figure::Figure;
use crate::load::BURST;
use crate::stage::{Plan, Stage};

/// Concurrent calls per thread, so that the thread has work while a batch waits for fsync.
const CALLS_AT_ONCE: usize = 1024;
const ROUND: Duration = Duration::from_secs(1);

pub async fn measure(plan: Plan, cores: usize, rounds: usize) -> Result<()> {
    let stage = Stage::set(Plan { keep: false, consents: plan.consents / 10, ..plan }).await?;
    let caller = crate::manifest::text(&stage.manifest["recipients"][0]["org_code"])?;
    let pipeline = Pipeline::open(&stage.path("relay.toml"), caller, &stage.serial)?;
    let held = &stage.recipient.held;
    let rate = |threads: usize| {
        let started = Instant::now();
        let calls = std::thread::scope(|scope| {
            let shares = held.chunks(held.len().div_ceil(threads));
            let running: Vec<_> = shares.map(|it| scope.spawn(|| work(&pipeline, it))).collect();
            running
                .into_iter()
                .map(|it| it.join().map_err(|_| anyhow!("a panic"))?)
                .sum::<Result<u32>>()
        });
        anyhow::Ok(f64::from(calls?) / started.elapsed().as_secs_f64())
    };
    let found = (0..rounds).map(|_| Ok([rate(1)?, rate(cores)?])).collect::<Result<Vec<_>>>()?;
    let [one, all] = [0, 1].map(|column| found.iter().map(|it| it[column]).collect::<Figure>());
    let ratio: Figure = found.iter().map(|[one, all]| all / one).collect();
    println!("\nThe pipeline without sockets, in synced calls a second");
    println!("  1 worker   {one:.0}\n  {cores} workers  {all:.0}: {ratio} times as many");
    pipeline.close().await;
    Ok(())
}

/// Returns the number of calls made.
fn work(pipeline: &Pipeline, held: &[Held]) -> Result<u32> {
    let started = Instant::now();
    let bursts = held.chunks(held.len().div_ceil(CALLS_AT_ONCE)).map(async |own| {
        let mut calls = 0;
        for held in own.iter().cycle().take_while(|_| started.elapsed() < ROUND) {
            for _ in 0..BURST {
                pipeline.ask_terms(held).await?;
            }
            calls += BURST;
        }
        anyhow::Ok(calls)
    });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let calls = runtime.block_on(tokio::task::coop::unconstrained(try_join_all(bursts)))?;
    Ok(calls.into_iter().sum())
}
