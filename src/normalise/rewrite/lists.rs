//! Rewrites a list: its rows, its count, and the part of it that fits the recipient's page.

use super::Rewriter;
use crate::catalogue::{Field, Kind, NEXT_PAGE, Schema};
use crate::normalise::{FindingKind, Flaw, Page, Problem, Scanner};

impl<'a> Rewriter<'a, '_> {
    /// Looks ahead: false for null, blank text and an empty list.
    pub(super) fn list_has_rows(&self) -> Result<bool, Problem> {
        let mut ahead = self.input.clone();
        if ahead.eat(b'[') {
            Ok(!ahead.eat(b']'))
        } else if ahead.scalar() == Ok(None) {
            Ok(false)
        } else {
            Err(Problem::Shape("a list"))
        }
    }

    /// Writes a list that has rows, preceded by the number of rows written. Returns the number of rows
    /// that the provider gave.
    pub(super) fn list(
        &mut self,
        list: &'a Field,
        count: &Field,
        comma: bool,
        rows: &'a Schema,
    ) -> Result<usize, Flaw> {
        let is_list = |at: usize| std::ptr::eq(&raw const self.api.reply.fields[at], list);
        let listing = self.api.listing.as_ref().filter(|listing| is_list(listing.list));
        let mut fields = self.api.reply.fields.iter();
        let first_list = fields.position(|field| matches!(field.kind, Kind::List { .. }));
        let page = self.view.page.filter(|_| first_list.is_some_and(is_list));
        let wanted = page.map_or(0..usize::MAX, |page| page.skip..page.skip + page.limit);
        let withheld = rows
            .fields
            .iter()
            .rev()
            .fold(0, |bits, field| bits << 1 | u64::from(!self.may_leave(field)));

        let count_at = self.write_list_head(list, count, comma);
        self.input.eat(b'[');
        self.run_start = self.input.position;
        let (depth, mut length) = (self.rows.len(), 0_usize);
        self.rows.push((&list.name, 0));
        loop {
            self.rows[depth].1 = length;
            if wanted.contains(&length) && self.open_object()? {
                match listing {
                    Some(listing) => self.asset_row(rows, listing)?,
                    None => self.row(rows, withheld)?,
                }
            } else {
                self.copy_run();
                self.read(Scanner::skip)?;
                self.run_start = self.input.position;
            }
            length += 1;
            let needs_comma = length > wanted.start && length < wanted.end;
            if !(needs_comma && self.pass(b',')) {
                self.copy_run();
                if !self.read(|input| input.has_more(b']', false))? {
                    break;
                }
                self.output.extend(needs_comma.then_some(b','));
                self.run_start = self.input.position;
            }
        }
        self.rows.pop();
        self.output.push(b']');
        if length > wanted.end {
            self.has_extra_rows = true;
            self.note(FindingKind::ExtraRows, &list.name);
        }

        let mut digits = itoa::Buffer::new();
        let digits = digits.format(length.min(wanted.end).saturating_sub(wanted.start));
        if matches!(count.kind, Kind::Count(kind) if !kind.is_standard(digits.as_bytes())) {
            self.fault(&list.name, Problem::Shape("short enough for its count"))?;
        }
        self.output.splice(count_at..=count_at, digits.bytes());
        Ok(length)
    }

    /// Writes `"count":"0","list":[`, and returns the position of the zero.
    pub(super) fn write_list_head(&mut self, list: &Field, count: &Field, comma: bool) -> usize {
        self.write_key(&count.name, comma);
        self.write_text("0");
        let count_at = self.output.len() - 2;
        self.write_key(&list.name, true);
        self.output.push(b'[');
        count_at
    }

    pub(super) fn write_own_marker(&mut self, page: &Page, field: &Field) -> Result<String, Flaw> {
        let marker = page.next_marker();
        if matches!(field.kind, Kind::Value(kind) if !kind.is_standard(marker.as_bytes())) {
            self.fault(NEXT_PAGE, Problem::Shape("short enough for the relay to page the reply"))?;
        }
        if let Some(at) = self.marker_at.take() {
            self.output.splice(at, serde_json::Value::from(&*marker).to_string().into_bytes());
        } else {
            self.write_key(NEXT_PAGE, true);
            self.write_text(&marker);
        }
        Ok(marker)
    }
}
