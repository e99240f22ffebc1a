//! Compares the relay with HAProxy and nginx. docs/reference/benchmarks.md has the method and the
//! figures.

mod backend;
mod chart;
mod cluster;
#[expect(dead_code, clippy::unwrap_used, reason = "it is the tests', and fails as they do")]
#[path = "../../tests/relay/harness/database.rs"]
mod database;
mod figure;
mod launch;
mod load;
mod manifest;
mod normaliser;
mod own_sandbox;
mod peers;
mod recipient;
mod reply;
mod rounds;
mod scenes;
mod stage;
mod wire;
mod workers;

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use backend::Backend;
use load::{Load, Pace};
use recipient::Work;
use scenes::Bench;
use stage::Plan;

/// The same allocator as the relay, for the scenes that run the relay's code in this process.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Options {
    /// What to measure [default: all but scale and soak]
    scenes: Vec<Scene>,
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// The length of a round
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u64).range(1..=25))]
    seconds: u64,
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..))]
    connections: u16,
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(10_000..))]
    consents: u64,
    #[arg(long, default_value_t = 20)]
    soak_minutes: u32,
    /// Keeps the filled stores in target/tmp, and reuses stores from an earlier run
    #[arg(long)]
    keep: bool,
    /// Sends load to the running sandbox in this folder, in place of running the scenes
    #[arg(long, value_name = "DIR", conflicts_with = "scenes")]
    sandbox: Option<PathBuf>,
    /// Calls per second for --sandbox [default: as many as are answered]
    #[arg(long, requires = "sandbox")]
    rate: Option<NonZeroU32>,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

/// Scenes run in this order. A refresh invalidates the access tokens, so the refresh scene comes
/// after the scenes that use them.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Scene {
    Normaliser,
    Workers,
    Small,
    Rs256,
    Large,
    Latency,
    Handshakes,
    Scale,
    Soak,
    Overload,
    Idle,
    Refresh,
    Cluster,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
    let load = Load {
        work: Work::Data,
        connections: options.connections.into(),
        time: Duration::from_secs(options.seconds),
        pace: options.rate.map_or(Pace::Full, |rate| Pace::Fixed(rate.get().into())),
    };
    match &options.sandbox {
        Some(dir) => own_sandbox::measure(dir, load, options.rounds.into()).await,
        None => play(&options, load).await,
    }
}

async fn play(options: &Options, load: Load) -> Result<()> {
    let is_wanted = |scene: &&Scene| match &options.scenes[..] {
        [] => ![Scene::Scale, Scene::Soak].contains(scene),
        scenes => scenes.contains(scene),
    };
    let (cores, rounds) = (std::thread::available_parallelism()?.get(), options.rounds.into());
    let backend = Backend::start().await?;
    let Options { consents, keep, .. } = *options;
    let plan = Plan { algorithm: "HS256", consents, backend: backend.address, keep };
    let (mut hs256, mut chart) = (None, Vec::new());
    for &scene in Scene::value_variants().iter().filter(is_wanted) {
        // The first core is reserved for the proxies.
        peers::run_on(usize::from(scene != Scene::Workers)..cores)?;
        let rows = if scene == Scene::Large { 500 } else { 5 };
        backend.answer_with(rows);
        match scene {
            Scene::Normaliser => normaliser::measure(rounds)?,
            Scene::Workers => workers::measure(plan, cores, rounds).await?,
            Scene::Cluster => cluster::measure(plan, load, rounds).await?,
            Scene::Rs256 => {
                let bench = Bench::set(Plan { algorithm: "RS256", ..plan }, load, rounds).await?;
                chart.push(bench.cpu(rows).await?);
            }
            _ => {
                let bench = match &mut hs256 {
                    Some(bench) => bench,
                    None => hs256.insert(Bench::set(plan, load, rounds).await?),
                };
                match scene {
                    Scene::Latency => bench.latency().await,
                    Scene::Handshakes => bench.handshakes().await,
                    Scene::Scale => bench.scale().await,
                    Scene::Soak => bench.soak(options.soak_minutes).await,
                    Scene::Overload => bench.overload().await,
                    Scene::Idle => bench.idle().await,
                    Scene::Refresh => bench.refresh().await,
                    _ => bench.cpu(rows).await.map(|group| chart.push(group)),
                }?;
            }
        }
    }
    if chart.is_empty() { Ok(()) } else { chart::draw(&chart) }
}
