//! Measures each stage of a data call separately, with warm caches. docs/reference/benchmarks.md
//! has the figures.

#[path = "proxies/reply.rs"]
mod reply;

use anyhow::Result;
use criterion::{Criterion, Throughput};
use mydata_relay::bench::{proxies, stages};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let (dir, mut criterion) = (tempfile::tempdir()?, Criterion::default().configure_from_args());
    for (name, mut run) in stages::all(dir.path()).await? {
        criterion.bench_function(&name, |timer| timer.iter(|| run().expect("the stage passes")));
    }
    let (normalise, mut group) =
        (proxies::normaliser(true)?, criterion.benchmark_group("normalise"));
    for rows in [5, 500] {
        let reply = reply::of(rows, 1);
        group.throughput(Throughput::BytesDecimal(reply.len() as u64));
        group.bench_function(format!("{rows} rows"), |timer| {
            timer.iter(|| normalise(reply.as_bytes()).expect("the reply is standard"));
        });
    }
    group.finish();
    criterion.final_summary();
    Ok(())
}
