//! Compares the search of an index on disk with a linear scan.

use std::io::Write;

use super::index::Entry;
use super::{Summary, Volume};
use crate::fuzz::choose;
use crate::history::Chain;

/// Every five input bytes give a key and its number of entries, so that a short input fills many
/// windows. An unsorted index is damaged, but its search must still terminate.
pub fn index(input: &[u8]) -> bool {
    let (&is_damaged, input) = choose(&[true, false], input);
    let run = |&[key @ .., length]: &[u8; 5]| (u32::from_be_bytes(key), 2 * u16::from(length));
    let mut runs: Vec<_> = input.as_chunks().0.iter().take(16).map(run).collect();
    if !is_damaged {
        runs.sort_unstable();
        runs.dedup_by_key(|(key, _)| *key);
    }
    let entries =
        runs.iter().flat_map(|&(key, pages)| (0..pages).map(move |at| Entry::new(key, at)));
    let bytes: Vec<u8> = entries.flat_map(Entry::to_bytes).collect();
    let mut file = tempfile::tempfile().expect("there is a temporary folder");
    file.write_all(&bytes).expect("it takes a small file");
    let summary = Summary {
        start: Chain::default(),
        end: Chain::default(),
        earliest: 0,
        latest: 0,
        ends: [0, 0, 0, bytes.len() as u64],
        checks_digest: [0; 32],
        digest: [0; 32],
    };
    let volume = Volume { summary, file, footer: Vec::new() };
    for key in runs.iter().step_by(7).flat_map(|(key, _)| [*key, key ^ 1]) {
        let found = volume.pages_with(key).expect("the file is whole");
        let pages = runs.iter().find(|(listed, _)| *listed == key).map_or(0, |(_, pages)| *pages);
        assert!(is_damaged || found.into_iter().eq(0..usize::from(pages)), "key {key}");
    }
    true
}
