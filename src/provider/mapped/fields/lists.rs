//! Reads a list's rows, and applies the mapping's filters to them.

use serde_json::Value;

use super::{Source, Walk};
use crate::catalogue::unpadded;
use crate::normalise::FindingKind;
use crate::provider::mapped::layout::{Item, List};

impl<'a> Walk<'a> {
    /// Returns `None` if there are no rows and the reply does not say that the list is empty.
    /// Otherwise a wrong path in the mapping would silently lose rows.
    pub(super) fn list(
        &mut self,
        item: &'a Item,
        list: &'a List,
        count: Option<usize>,
        source: &mut Source,
    ) -> Result<Option<Vec<Value>>, String> {
        let mut rows = Vec::new();
        let mut add = |walk: &mut Self, source: &mut Source| {
            walk.rows.push((&item.name, rows.len()));
            rows.push(walk.row(&list.rows, source)?);
            walk.rows.pop();
            Ok::<_, String>(())
        };
        match (&mut *source, list.slots) {
            (Source::Record(_), None) => {
                (0..count.unwrap_or(0)).try_for_each(|_| add(self, source))?;
            }
            (Source::Record(rest), Some(slots)) => {
                let width: usize = list.rows.iter().filter_map(|item| item.spelling.width).sum();
                let all = rest.split_off(..slots * width);
                let all =
                    all.ok_or_else(|| self.fatal(item, "lies beyond the end of the reply"))?;
                let encoding = self.mapping.encoding;
                let is_blank = |mut row: &[u8]| {
                    list.rows.iter().map(|item| &item.spelling).all(|spelling| {
                        let own = row.split_off(..spelling.width.unwrap_or(0));
                        spelling.is_blank(own.unwrap_or_default(), encoding)
                    })
                };
                let is_used = |row: &&[u8]| count.is_some() || !is_blank(row);
                for row in all.chunks(width).take(count.unwrap_or(slots)).filter(is_used) {
                    add(self, &mut Source::Record(row))?;
                }
            }
            (Source::Document(node), _) => {
                let found = node.all(&item.at).map_err(|problem| self.fatal(item, problem))?;
                let parent = node.one(&item.at[..item.at.len() - 1]).ok().flatten();
                let codec = self.mapping.protocol.codec;
                let is_empty = parent.is_some_and(|parent| codec.is_empty_list(parent));
                if found.is_empty() && !is_empty && !list.may_be_absent {
                    if count != Some(0) {
                        self.note(FindingKind::UnmatchedPath, item);
                    }
                    return Ok(None);
                }
                for row in found.into_iter().filter(|row| !row.is_bare) {
                    add(self, &mut Source::Document(row))?;
                }
            }
        }
        Ok(Some(rows))
    }

    fn row(&mut self, items: &'a [Item], source: &mut Source) -> Result<Value, String> {
        let (mut ahead, mut is_kept) = (*source, true);
        let filters =
            items.iter().rposition(|item| item.filter.is_some()).map_or(0, |last| last + 1);
        for item in &items[..filters] {
            let own = ahead.take(item).map_err(|problem| self.fatal(item, problem))?;
            if let Some(filter) = &item.filter {
                let text =
                    self.text_as_given(item, own).map_err(|problem| self.fatal(item, problem))?;
                is_kept &= filter.texts.iter().any(|it| it == unpadded(&text)) == filter.keeps;
            }
        }
        if !is_kept {
            self.findings.note(FindingKind::FilteredRow, &self.rows, "");
        }
        let was_skipping = self.is_skipping;
        self.is_skipping |= !is_kept;
        let row = self.object(items, source)?;
        self.is_skipping = was_skipping;
        Ok(if is_kept { row.into() } else { Value::Null })
    }
}
