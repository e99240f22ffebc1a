//! A poll that the provider starts while it owes a reply. The answer is the poll itself, with some
//! fields replaced.

use anyhow::{Result, anyhow, ensure};

use super::source::PollItem;
use super::text::Charset;

#[derive(Default)]
pub struct Poll {
    /// Each text that a poll has, with its position.
    marks: Vec<(usize, Vec<u8>)>,
    answers: Vec<(usize, Vec<u8>)>,
    size: usize,
}

impl Poll {
    pub fn compile(items: &[PollItem], encoding: Charset) -> Result<Self> {
        let mut poll = Self::default();
        for PollItem { width, value, answer } in items {
            let width = usize::from(width.get());
            for (text, all) in [(value, &mut poll.marks), (answer, &mut poll.answers)] {
                let Some(text) = text else { continue };
                let mut bytes =
                    encoding.encode(text).map_err(|problem| anyhow!("{text:?} {problem}"))?;
                ensure!(bytes.len() <= width, "{text:?} is longer than its `width`");
                bytes.resize(width, encoding.space());
                all.push((poll.size, bytes));
            }
            poll.size += width;
        }
        ensure!(
            items.is_empty() || !poll.marks.is_empty(),
            "no item has a `value` that marks a poll"
        );
        Ok(poll)
    }

    pub fn answer(&self, message: &[u8]) -> Option<Vec<u8>> {
        let has = |(at, mark): &(usize, Vec<u8>)| message[*at..].starts_with(mark);
        if self.marks.is_empty() || message.len() != self.size || !self.marks.iter().all(has) {
            return None;
        }
        let mut answer = message.to_vec();
        for (at, bytes) in &self.answers {
            answer[*at..][..bytes.len()].copy_from_slice(bytes);
        }
        Some(answer)
    }
}
