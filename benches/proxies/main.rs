//! The relay beside HAProxy and nginx. docs/benchmarks.md has the method and the figures.

mod backend;
mod cluster;
#[expect(dead_code, clippy::unwrap_used, reason = "it is the tests', and fails as they do")]
#[path = "../../tests/relay/harness/database.rs"]
mod database;
mod load;
mod normaliser;
mod peers;
mod rounds;
mod scenes;
mod stage;
mod wire;

use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use backend::Backend;
use load::{Load, Work};
use scenes::Bench;

/// The relay's own allocator, for the normaliser's figures.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Options {
    /// What to measure [default: all but scale and soak]
    scenes: Vec<Scene>,
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// The length of a round
    #[arg(long, default_value_t = 4)]
    seconds: u64,
    #[arg(long, default_value_t = 64)]
    connections: usize,
    #[arg(long, default_value_t = 1_000_000)]
    consents: u64,
    #[arg(long, default_value_t = 20)]
    soak_minutes: u32,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

/// In the order that they run: refreshing ends the access tokens, so it follows their use.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Scene {
    Normaliser,
    Small,
    Large,
    Latency,
    Handshakes,
    Overload,
    Idle,
    Scale,
    Soak,
    Refresh,
    Rs256,
    Cluster,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let is_wanted = |scene: &&Scene| match &options.scenes[..] {
        [] => ![Scene::Scale, Scene::Soak].contains(scene),
        scenes => scenes.contains(scene),
    };
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
    peers::leave_their_core()?;
    let backend = Backend::start().await?;
    let time = Duration::from_secs(options.seconds);
    let load = Load {
        work: Work::Data,
        connections: options.connections,
        time,
        rate: None,
        may_be_refused: false,
    };
    let set = |algorithm, consents| Bench::set(algorithm, consents, &backend, load, options.rounds);

    let mut hs256 = None;
    for scene in Scene::value_variants().iter().filter(is_wanted) {
        match scene {
            Scene::Normaliser => normaliser::measure(options.rounds)?,
            Scene::Cluster => {
                cluster::measure(&backend, options.consents, load, options.rounds).await?;
            }
            Scene::Rs256 => set("RS256", options.consents).await?.cpu(5).await?,
            _ => {
                let bench = match &mut hs256 {
                    Some(bench) => bench,
                    None => hs256.insert(set("HS256", options.consents).await?),
                };
                backend.answer_with(5);
                match scene {
                    Scene::Large => bench.cpu(500).await,
                    Scene::Latency => bench.latency().await,
                    Scene::Handshakes => bench.handshakes().await,
                    Scene::Overload => bench.overload().await,
                    Scene::Idle => bench.idle().await,
                    Scene::Scale => bench.scale(&set("HS256", options.consents * 10).await?).await,
                    Scene::Soak => bench.soak(options.soak_minutes).await,
                    Scene::Refresh => bench.refresh().await,
                    _ => bench.cpu(5).await,
                }?;
            }
        }
    }
    Ok(())
}
