//! Compares the normaliser alone with parsing and printing the same replies in serde_json.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use mydata_relay::bench::proxies::normaliser;
use serde_json::Value;

use crate::figure::Figure;
use crate::reply;

const PASSES: u32 = 20;

pub fn measure(rounds: usize) -> Result<()> {
    let replies: Vec<String> = (0..32).map(|seed| reply::of(500, seed)).collect();
    let bytes = f64::from(u32::try_from(replies.iter().map(String::len).sum::<usize>())? * PASSES);
    let speed = |rewrite: &dyn Fn(&[u8]) -> Option<Vec<u8>>| {
        let started = Instant::now();
        for reply in (0..PASSES).flat_map(|_| &replies) {
            ensure!(
                black_box(rewrite(black_box(reply.as_bytes()))).is_some(),
                "a reply was refused"
            );
        }
        Ok(bytes / started.elapsed().as_secs_f64() / 1e9)
    };
    let serde =
        |reply: &[u8]| serde_json::to_vec(&serde_json::from_slice::<Value>(reply).ok()?).ok();
    let (whole, without_memo) = (normaliser(true)?, normaliser(false)?);
    let round = |_| Ok([speed(&whole)?, speed(&without_memo)?, speed(&serde)?]);
    let speeds = (0..rounds).map(round).collect::<Result<Vec<_>>>()?;

    println!("\nThe normaliser alone, 500 rows, GB/s");
    for (column, name) in ["standard reply", "memo removed", "serde_json"].into_iter().enumerate() {
        println!("  {name:16}{:.2}", speeds.iter().map(|round| round[column]).collect::<Figure>());
    }
    println!(
        "  over serde_json {:.1}",
        speeds.iter().map(|round| round[0] / round[2]).collect::<Figure>()
    );
    Ok(())
}
