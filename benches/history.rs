//! Measures the history's size on disk, its CPU cost, and its look-up times compared with a full
//! scan. docs/operate/history.md has the figures.
//!
//! `cargo bench --bench history -- [RECORDS]`. It needs 250 bytes per record in the temporary
//! folder.

#![expect(clippy::cast_precision_loss, reason = "figures are shown to three digits")]

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mydata_relay::bench::history::{Bench, LookUp};
use rustix::fs::{Advice, fadvise};

const RECORDS_A_SYNC: u64 = 100;
const SAMPLES: u64 = 200;
/// Every Nth sample is also looked up with an empty page cache.
const COLD_EVERY: usize = 20;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let given = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let records = given.map_or(Ok(10_000_000), |text| text.parse())?;
    ensure!(records > 0 && records % 1000 == 0, "the number of records is a multiple of 1000");
    let dir = tempfile::tempdir()?;
    for name in ["storage-1.key", "index.key", "seal-1.key"] {
        fs::write(dir.path().join(name), hex::encode([(); 32].map(|()| fastrand::u8(..))))?;
    }
    busy(&dir.path().join("busy"), dir.path(), records).await?;
    quiet(&dir.path().join("quiet"), dir.path(), records / 200).await
}

async fn busy(data_dir: &Path, keys_dir: &Path, records: u64) -> Result<()> {
    let mut bench = Bench::open(data_dir, keys_dir)?;
    let a_record = |time: Duration| time.as_secs_f64() * 1e6 / records as f64;
    let before = cpu_time()?;
    bench.rehearse(records)?;
    let rehearsed = cpu_time()?;
    let packing = bench.write(records, RECORDS_A_SYNC, SAMPLES, cpu_time).await?;
    let writing =
        cpu_time()?.saturating_sub(rehearsed).saturating_sub(rehearsed.saturating_sub(before));
    println!("{records} records, {RECORDS_A_SYNC} a sync");
    let syncing = writing.saturating_sub(packing);
    println!("CPU to queue, chain and sync: {:.2} µs a record", a_record(syncing));
    println!("CPU to seal, compress and index: {:.2} µs a record", a_record(packing));
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or_default();
    println!("peak resident memory: {}", peak.trim());

    let started = Instant::now();
    ensure!(Bench::scan(data_dir)? == records, "records are missing");
    let scan = started.elapsed();
    println!("full scan: {scan:.1?}");
    println!(
        "\nIn segments and the tail: {:.1} bytes a record",
        bytes_a_record(data_dir, records)?
    );
    look_up(&bench, data_dir, scan).await?;

    let before = cpu_time()?;
    bench.close_days().await?;
    println!("\nCPU to archive: {:.2} µs a record", a_record(cpu_time()?.saturating_sub(before)));
    println!("In archives: {:.1} bytes a record", bytes_a_record(data_dir, records)?);
    look_up(&bench, data_dir, scan).await?;

    let started = Instant::now();
    bench.verify(data_dir)?;
    println!("\nverify: {:.1?}", started.elapsed());
    bench.close().await;
    Ok(())
}

async fn quiet(data_dir: &Path, keys_dir: &Path, records: u64) -> Result<()> {
    let mut bench = Bench::open(data_dir, keys_dir)?;
    bench.write(records, 1, SAMPLES, cpu_time).await?;
    let open = bytes_a_record(data_dir, records)?;
    let slowest = bench.look_up(LookUp::TransactionId, 1, || Ok(())).await?.into_iter().max();
    bench.close_days().await?;
    let closed = bytes_a_record(data_dir, records)?;
    println!(
        "\n{records} records, one a sync: {open:.1} bytes a record in the tail, {closed:.1} after midnight"
    );
    println!("slowest look-up by transaction id in that tail: {:.1?}", slowest.unwrap_or_default());
    bench.close().await;
    Ok(())
}

async fn look_up(bench: &Bench, data_dir: &Path, scan: Duration) -> Result<()> {
    let drop_cache = || {
        // RocksDB may delete one of its files during this loop.
        let open = files(data_dir)?.into_iter().filter_map(|path| File::open(path).ok());
        Ok(open.into_iter().try_for_each(|file| fadvise(file, 0, None, Advice::DontNeed))?)
    };
    let mut warm = Vec::new();
    for kind in LookUp::ALL {
        warm.push(bench.look_up(kind, 1, || Ok(())).await?);
    }
    println!(
        "| Look-up | Median | 95th percentile | Slowest | Full scan / slowest | Median, cache dropped |"
    );
    for (kind, mut warm) in LookUp::ALL.into_iter().zip(warm) {
        let mut cold = bench.look_up(kind, COLD_EVERY, drop_cache).await?;
        warm.sort();
        cold.sort();
        let (median, slowest) = (warm[warm.len() / 2], warm[warm.len() - 1]);
        let high = warm[warm.len() * 95 / 100];
        let (ratio, cold) = (scan.div_duration_f64(slowest), cold[cold.len() / 2]);
        println!(
            "| {kind:?} | {median:.1?} | {high:.1?} | {slowest:.1?} | {ratio:.0} | {cold:.1?} |"
        );
    }
    Ok(())
}

/// Counts every file in `data_dir`, including RocksDB's write-ahead logs.
fn bytes_a_record(data_dir: &Path, records: u64) -> Result<f64> {
    let sizes = files(data_dir)?.into_iter().filter_map(|path| path.metadata().ok());
    Ok(sizes.map(|file| file.len()).sum::<u64>() as f64 / records as f64)
}

fn files(data_dir: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for folder in data_dir.read_dir()? {
        for file in folder?.path().read_dir()? {
            files.push(file?.path());
        }
    }
    Ok(files)
}

/// The user and system CPU time of all threads.
fn cpu_time() -> Result<Duration> {
    const TICK: Duration = Duration::from_millis(10);
    let stat = fs::read_to_string("/proc/self/stat")?;
    let fields = stat.rsplit(") ").next().unwrap_or_default().split(' ');
    Ok(TICK * fields.skip(11).take(2).map(str::parse::<u32>).sum::<Result<u32, _>>()?)
}
