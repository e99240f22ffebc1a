//! The bytes with which a field starts in standard JSON, kept in a form that compares quickly.

/// `"name":"`, as machine words with a mask.
#[derive(Debug)]
pub struct Opening {
    words: [u128; 2],
    masks: [u128; 2],
    length: usize,
}

impl Opening {
    /// How many bytes [`Self::matches`] looks at.
    pub const WINDOW: usize = 32;

    pub(super) fn new(name: &str) -> Self {
        let text = format!("\"{name}\":\"");
        let (mut bytes, mut mask) = ([0; Self::WINDOW], [0; Self::WINDOW]);
        if text.len() <= Self::WINDOW {
            bytes[..text.len()].copy_from_slice(text.as_bytes());
            mask[..text.len()].fill(u8::MAX);
        } else {
            // A bit outside the mask: a name this long never matches, and is read the slow way.
            bytes[0] = 1;
        }
        Self { words: words(&bytes), masks: words(&mask), length: text.len() }
    }

    /// The length of the opening, if `window` starts with it.
    #[inline]
    pub fn matches(&self, window: &[u8; Self::WINDOW]) -> Option<usize> {
        let [low, high] = words(window);
        let difference =
            ((low & self.masks[0]) ^ self.words[0]) | ((high & self.masks[1]) ^ self.words[1]);
        (difference == 0).then_some(self.length)
    }
}

#[inline]
fn words(bytes: &[u8; Opening::WINDOW]) -> [u128; 2] {
    let (halves, _) = bytes.as_chunks();
    [u128::from_le_bytes(halves[0]), u128::from_le_bytes(halves[1])]
}
