use std::cell::Cell;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::TARGETS;

const CASES: u32 = 1500;

/// Byte sequences that terminate, nest, escape, pad or give a length in one of the formats.
const MARKS: &[&[u8]] = &[
    b"",
    b"\"",
    b"\\",
    b",",
    b":",
    b"{",
    b"}",
    b"[",
    b"]",
    b"<",
    b">",
    b"&",
    b"=",
    b"%",
    b"/",
    b" ",
    b"\r\n",
    b"\n",
    b"\0",
    b"-",
    b"+",
    b".",
    b"e",
    b"0",
    b"9",
    b"null",
    b"\\u0000",
    b"\\ud800",
    b"\x30\x80",
    b"\0\0",
    b"\x80",
    b"\xff",
    b"\xb0\xa1",
    b"\xe3\x80\x80",
];

#[derive(Clone, Debug)]
enum Edit {
    Splice { removed: usize, mark: &'static [u8] },
    Set(u8),
    Repeat(usize),
    Cut,
}

impl Edit {
    fn apply(&self, at: Index, input: &mut Vec<u8>) {
        let at = at.index(input.len() + 1);
        let end = |length: usize| (at + length).min(input.len());
        let (end, new) = match *self {
            Self::Splice { removed, mark } => (end(removed), mark.to_vec()),
            Self::Set(byte) => (end(1), vec![byte]),
            Self::Repeat(length) => (at, input[at..end(length)].to_vec()),
            Self::Cut => (input.len(), Vec::new()),
        };
        input.splice(at..end, new);
    }
}

#[test]
fn every_parser_takes_its_seeds_and_keeps_its_promises_when_they_are_damaged() {
    let edit = prop_oneof![
        8 => (0..4_usize, select(MARKS)).prop_map(|(removed, mark)| Edit::Splice { removed, mark }),
        4 => any::<u8>().prop_map(Edit::Set),
        2 => (1..40_usize).prop_map(Edit::Repeat),
        1 => Just(Edit::Cut),
    ];
    let damage = (any::<Index>(), prop::collection::vec((any::<Index>(), edit), 1..4));
    let config = Config {
        cases: CASES,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let mut failures = Vec::new();
    for target in TARGETS {
        let (seeds, taken) = ((target.seeds)(), Cell::new(0));
        let refused = seeds.iter().filter(|seed| !(target.run)(seed));
        failures.extend(refused.map(|seed| format!("{}: {}", target.name, seed.escape_ascii())));

        let inputs = (&damage).prop_map(|(seed, edits)| {
            let mut input = seed.get(&seeds).clone();
            for (at, edit) in edits {
                edit.apply(at, &mut input);
            }
            input
        });
        let outcome = TestRunner::new(config.clone()).run(&inputs, |input| {
            taken.set(taken.get() + u32::from((target.run)(&input)));
            Ok(())
        });
        match outcome {
            Err(error) => failures.push(format!("{}: {error}", target.name)),
            Ok(()) => assert!((1..CASES).contains(&taken.get()), "{} has one verdict", target.name),
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
