//! The bytes that start a field in standard JSON, stored for fast comparison.

use wide::u8x32;

/// `"name":"`.
#[derive(Debug)]
pub struct Opening {
    bytes: u8x32,
    /// One bit for each byte of the opening.
    bits: u64,
    length: usize,
}

impl Opening {
    /// How many bytes [`Self::matches`] looks at.
    pub const WINDOW: usize = 32;

    pub(super) fn new(name: &str) -> Self {
        let text = format!("\"{name}\":\"");
        let bytes = std::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(0));
        // A name that is longer than the window sets a bit outside the window. Such a name never
        // matches, and is read by the slow path.
        let bits = (1 << text.len().min(Self::WINDOW + 1)) - 1;
        Self { bytes: u8x32::from_array(bytes), bits, length: text.len() }
    }

    /// The length of the opening, if `window` starts with it.
    #[inline]
    pub fn matches(&self, window: &[u8; Self::WINDOW]) -> Option<usize> {
        let equal = u64::from(self.bytes.simd_eq(u8x32::from_array(*window)).to_bitmask());
        (equal & self.bits == self.bits).then_some(self.length)
    }
}
