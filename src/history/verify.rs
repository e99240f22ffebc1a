//! Recomputes the chain from the records, and verifies the chain against every signature.
//!
//! After a fault, verification resumes at the next stored link, so that each fault is reported with
//! its position.

use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::block::{Check, unframe};
use super::directory::{Label, span};
use super::volume::Volume;
use super::{Block, Chain, HistoryDir, Purpose, Seal};
use crate::bounds;
use crate::keys::seal::PublicKeys;

/// A placeholder for the link after records that cannot be read.
const UNKNOWN: [u8; 32] = [0xff; 32];

#[derive(Debug)]
pub struct Report {
    pub records: Range<u64>,
    /// The records before this sequence number are covered by a signature.
    pub sealed: u64,
    pub volumes: usize,
    /// The number of seals compared with the chain. Seals of removed records are not compared.
    pub seals: usize,
    pub faults: Vec<String>,
}

struct Verifier {
    chain: Chain,
    /// The seals that the chain has not reached yet. The nearest seal is last.
    seals: Vec<Seal>,
    report: Report,
}

/// The caller must verify the signatures of `seals`, and must read `seals` before taking the
/// snapshot `tail`.
pub fn verify(
    history_dir: &HistoryDir,
    tail: impl Iterator<Item = Result<Block>>,
    seals: Vec<Seal>,
    keys: &PublicKeys,
    on_progress: &mut dyn FnMut(u64),
) -> Result<Report> {
    let _hold = history_dir.hold()?;
    let start = history_dir.seal(Purpose::Start)?;
    let path = history_dir.seal_path(Purpose::Start);
    start.map(|seal| seal.check(keys)).transpose().with_context(|| path.display().to_string())?;
    let mut verifier = Verifier::new(start.map(|seal| seal.chain).unwrap_or_default(), seals);
    let mut tail = tail.peekable();
    let packed = tail.peek().and_then(|first| Some(first.as_ref().ok()?.first_sequence));
    for label in history_dir.volumes(verifier.chain.next_sequence..u64::MAX)? {
        if packed.is_none_or(|packed| verifier.chain.next_sequence < packed) {
            verifier.volume(&label, keys, on_progress);
        }
    }
    Ok(verifier.finish(tail))
}

/// Like [`verify`], for a history that consists only of blocks.
pub fn verify_blocks(
    start: Chain,
    blocks: impl Iterator<Item = Result<Block>>,
    seals: Vec<Seal>,
) -> Report {
    Verifier::new(start, seals).finish(blocks)
}

/// Verifies that the tail, which follows `packed`, still contains everything that `seal` signed.
pub fn verify_tail(
    packed: Chain,
    tail: impl Iterator<Item = Result<Block>>,
    seal: Seal,
) -> Result<()> {
    ensure!(
        packed.next_sequence <= seal.chain.next_sequence,
        "the end seal is older than the packed records"
    );
    let faults = Verifier::new(packed, vec![seal]).finish(tail).faults;
    ensure!(faults.is_empty(), faults.join("; "));
    Ok(())
}

impl Verifier {
    fn new(start: Chain, mut seals: Vec<Seal>) -> Self {
        seals.sort_by_key(|seal| std::cmp::Reverse(seal.chain.next_sequence));
        let first = start.next_sequence;
        let report = Report {
            records: first..first,
            sealed: first,
            volumes: 0,
            seals: 0,
            faults: Vec::new(),
        };
        let mut verifier = Self { chain: start, seals, report };
        verifier.resume_at(start);
        verifier
    }

    fn volume(&mut self, label: &Label, keys: &PublicKeys, on_progress: &mut dyn FnMut(u64)) {
        self.report.volumes += 1;
        let place = label.path.display();
        let volume = match Volume::open(label).and_then(|it| it.check_signature(keys).map(|()| it))
        {
            Ok(volume) => volume,
            Err(error) => {
                self.note(format!("{} in {place}: {error:#}", span(&label.records)));
                return self.skip_to(label.records.end);
            }
        };
        let (start, end) = (volume.summary.start, volume.summary.end);
        self.arrive_at(start.next_sequence);
        if self.is_known() && self.chain != start {
            self.note(format!("{place} does not continue the chain of the previous records"));
        }
        self.resume_at(start);
        if let Err(error) = self.pages(&volume, on_progress) {
            self.note(format!("{place}: {error:#}"));
        }
        self.resume_at(end);
        self.report.sealed = end.next_sequence;
    }

    fn pages(&mut self, volume: &Volume, on_progress: &mut dyn FnMut(u64)) -> Result<()> {
        let checks = volume.checks()?;
        let mut checks = checks.iter();
        for page in volume.pages()? {
            let damaged = || format!("the page of {} is damaged", span(&page.records));
            self.records(unframe(&volume.unpack(&page).with_context(damaged)?), &mut checks)?;
            on_progress(self.chain.next_sequence);
        }
        self.ends_at(volume.summary.end, volume.summary.start.next_sequence)?;
        volume.check_digest().context("the records are intact, but the index or page table is not")
    }

    fn finish(mut self, tail: impl Iterator<Item = Result<Block>>) -> Report {
        for block in tail {
            match block {
                Ok(block) => self.block(&block),
                Err(error) => {
                    self.note(format!(
                        "the store, from record {}: {error:#}",
                        self.chain.next_sequence
                    ));
                    break;
                }
            }
        }
        let reached = self.chain.next_sequence;
        if let Some(seal) = self.seals.first() {
            let (lost, time) = (span(&(reached..seal.chain.next_sequence)), seal.shown_time());
            self.note(format!("{lost}: sealed at {time}, but cut from the end"));
        }
        self.report.records.end = reached;
        self.report
    }

    fn block(&mut self, block: &Block) {
        let reached = self.chain.next_sequence;
        // This block's records are also in a volume.
        if block.first_sequence < reached && block.end.next_sequence <= reached {
            return;
        }
        self.arrive_at(block.first_sequence);
        if self.is_known() {
            let outcome = self.records(block.records(), &mut block.checks().iter());
            if let Err(error) = outcome.and_then(|()| self.ends_at(block.end, reached)) {
                self.note(format!("the store: {error:#}"));
            }
        }
        self.resume_at(block.end);
    }

    fn records<'a>(
        &mut self,
        records: impl Iterator<Item = &'a [u8]>,
        checks: &mut std::slice::Iter<Check>,
    ) -> Result<()> {
        for record in records {
            let sequence = self.chain.next_sequence;
            if checks.next() != Some(&self.chain.push(record)) {
                bail!("record {sequence} was changed, removed or moved");
            }
            self.meet_seals();
        }
        Ok(())
    }

    fn ends_at(&self, end: Chain, first: u64) -> Result<()> {
        match self.chain.next_sequence..end.next_sequence {
            _ if self.chain == end => Ok(()),
            lost if !lost.is_empty() => Err(anyhow!("{}: missing", span(&lost))),
            _ => Err(anyhow!("{}: changed after being written", span(&(first..end.next_sequence)))),
        }
    }

    fn meet_seals(&mut self) {
        let chain = self.chain;
        while let Some(seal) = self.seals.pop_if(|it| it.chain.next_sequence == chain.next_sequence)
        {
            self.report.seals += 1;
            if seal.chain == chain {
                self.report.sealed = self.report.sealed.max(chain.next_sequence);
            } else {
                let (before, time) = (chain.next_sequence, seal.shown_time());
                self.note(format!(
                    "the records before {before} do not match the seal made at {time}"
                ));
            }
        }
    }

    fn arrive_at(&mut self, sequence: u64) {
        if self.chain.next_sequence < sequence {
            self.note(format!("{}: missing", span(&(self.chain.next_sequence..sequence))));
            self.skip_to(sequence);
        }
    }

    fn resume_at(&mut self, chain: Chain) {
        self.chain = chain;
        while self.seals.pop_if(|it| it.chain.next_sequence < chain.next_sequence).is_some() {}
        self.meet_seals();
    }

    /// Continues after a fault that leaves the link unknown.
    fn skip_to(&mut self, next_sequence: u64) {
        self.chain = Chain { next_sequence, link: UNKNOWN };
        while self.seals.pop_if(|it| it.chain.next_sequence <= next_sequence).is_some() {}
    }

    /// A link may count as unknown only after a fault has been reported.
    fn is_known(&self) -> bool {
        self.chain.link != UNKNOWN || self.report.faults.is_empty()
    }

    fn note(&mut self, fault: String) {
        if self.report.faults.len() < bounds::HISTORY_FAULTS {
            self.report.faults.push(fault);
        }
    }
}
