//! Checks of the parsers, each a function of arbitrary bytes. `make test` feeds them damaged seeds,
//! and `make fuzz` lets libFuzzer do so. Each stands beside its parser, in a file named `fuzz.rs`.

pub(crate) mod samples;
#[cfg(test)]
mod tests;
pub(crate) mod wire;

use crate::{edge, history, identity, normalise, outbound, provider, regime, store};

pub struct Target {
    pub name: &'static str,
    /// Well-formed inputs, made by the code here.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Panics if the parser breaks a promise, and otherwise says whether it took the input.
    pub run: fn(&[u8]) -> bool,
}

pub const TARGETS: [Target; 10] = [
    normalise::fuzz::NORMALISER,
    regime::fuzz::REQUESTS,
    identity::fuzz::CMS,
    identity::fuzz::AUTHORITIES,
    provider::fuzz::TELEGRAMS,
    provider::fuzz::DOCUMENTS,
    outbound::fuzz::REPLIES,
    edge::fuzz::FORWARDING,
    store::fuzz::STATE,
    history::fuzz::HISTORY,
];

/// Where a target has several readers or settings, the first byte chooses one of `choices`.
pub(crate) fn choose<'a, 'b, T>(choices: &'a [T], input: &'b [u8]) -> (&'a T, &'b [u8]) {
    let (first, rest) = input.split_first().unwrap_or((&0, &[]));
    (&choices[usize::from(*first) % choices.len()], rest)
}

/// An input that makes [`choose`] take the choice at `position`.
pub(crate) fn choosing(position: usize, rest: impl AsRef<[u8]>) -> Vec<u8> {
    [&[position.try_into().expect("at most 256 choices")], rest.as_ref()].concat()
}

/// A target made of several readers, of which the first byte chooses one.
pub(crate) fn any_of(readers: &[fn(&[u8]) -> bool], input: &[u8]) -> bool {
    let (reader, rest) = choose(readers, input);
    reader(rest)
}
