//! A volume's index: a sorted list of entries, searched on disk. Each entry is a key and the number
//! of a page that contains the key.

use anyhow::Result;

use super::{Part, Volume};

pub const ENTRY_BYTES: usize = 6;
/// The number of entries in one read: about one disk page.
const WINDOW: u64 = 680;
/// Keys are hashes, so a key's position can be estimated by interpolation. After this many misses,
/// the search changes to binary search.
const GUESSES: u32 = 3;

/// The key is in the high bits and the page number in the low bits, so entries sort as integers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry(u64);

impl Entry {
    pub fn new(key: u32, page: u16) -> Self {
        Self(u64::from(key) << 16 | u64::from(page))
    }

    pub fn from_bytes(bytes: [u8; ENTRY_BYTES]) -> Self {
        let mut whole = [0; 8];
        whole[2..].copy_from_slice(&bytes);
        Self(u64::from_be_bytes(whole))
    }

    pub fn to_bytes(self) -> [u8; ENTRY_BYTES] {
        let [_, _, bytes @ ..] = self.0.to_be_bytes();
        bytes
    }

    /// This entry in a merged volume, where `pages` other pages come before this volume's pages.
    pub fn behind(self, pages: u16) -> Self {
        Self(self.0 + u64::from(pages))
    }

    fn key(self) -> u64 {
        self.0 >> 16
    }

    fn page(self) -> usize {
        (self.0 & 0xffff) as usize
    }
}

impl Volume {
    /// The numbers of the pages that may contain a record with `key`, in order.
    pub fn pages_with(&self, key: u32) -> Result<Vec<usize>> {
        let key = u64::from(key);
        let (mut at, mut pages) = (self.place_before(key)?, Vec::new());
        loop {
            let window = self.window(at)?;
            pages
                .extend(window.iter().filter(|entry| entry.key() == key).map(|entry| entry.page()));
            if window.last().is_none_or(|last| last.key() > key) {
                return Ok(pages);
            }
            at += WINDOW;
        }
    }

    /// A position at most one window before the first entry with `key`.
    fn place_before(&self, key: u64) -> Result<u64> {
        let index = self.range(Part::Index);
        let (mut low, mut high) = (0, (index.end - index.start) / ENTRY_BYTES as u64);
        let (mut low_key, mut high_key, mut round) = (0, 1 << 32, 0);
        while high - low > WINDOW {
            let (part, whole) =
                if round < GUESSES { (key - low_key, high_key - low_key) } else { (1, 2) };
            let guess = low + (high - low).saturating_mul(part) / whole;
            let at = guess.saturating_sub(WINDOW / 2).clamp(low, high - WINDOW);
            match self.window(at)?[..] {
                [first, ..] if key <= first.key() && at > low => {
                    (high, high_key) = (at, first.key() + 1);
                }
                [.., last] if last.key() < key => (low, low_key) = (at + WINDOW, last.key()),
                _ => return Ok(at),
            }
            round += 1;
        }
        Ok(low)
    }

    fn window(&self, at: u64) -> Result<Vec<Entry>> {
        let index = self.range(Part::Index);
        let place = |entry: u64| (index.start + entry * ENTRY_BYTES as u64).min(index.end);
        let bytes = self.read(place(at)..place(at + WINDOW))?;
        Ok(bytes.as_chunks().0.iter().copied().map(Entry::from_bytes).collect())
    }
}
