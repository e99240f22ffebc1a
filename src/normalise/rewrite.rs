//! Reads a reply according to its schema, and writes the standard reply.
//!
//! Most members of a good reply are already standard. Such members are only checked, and each run
//! of consecutive standard members is copied at once. Any other member is read token by token and
//! rewritten.

use std::borrow::Cow;

use super::scan::Scanner;
use super::simd::standard_string;
use super::{Flaw, Problem, View};
use crate::catalogue::{Api, Field, IS_CONSENT, Kind, Listing, NEXT_PAGE, Schema};

pub struct Rewriter<'a, 'v> {
    input: Scanner<'a>,
    /// The input from here up to the scanner's position is standard, and not yet copied.
    run_start: usize,
    output: Vec<u8>,
    api: &'a Api,
    view: View<'v>,
}

/// Progress through one object. Each `u64` is a bit set with one bit for each field of the schema.
#[derive(Default)]
struct Object<'a> {
    any_read: bool,
    seen: u64,
    written: u64,
    /// Counts that the provider gave as zero. The provider may omit their lists.
    zero_counts: u64,
    /// The values by field, kept only where the caller asked for them.
    values: Vec<Option<Cow<'a, str>>>,
}

impl<'a, 'v> Rewriter<'a, 'v> {
    pub fn new(text: &'a str, api: &'a Api, view: View<'v>) -> Self {
        let output = Vec::with_capacity(text.len() + 64);
        Self { input: Scanner::new(text), run_start: 0, output, api, view }
    }

    /// The standard reply, and its `next_page`.
    pub fn reply(mut self) -> Result<(Vec<u8>, Option<String>), Flaw> {
        let schema = &self.api.reply;
        let mut values = self.object_with_values(schema)?.values;
        self.output.push(b'}');
        if self.input.peek().is_some() {
            return Err(self.input.syntax().into());
        }
        let next_page = schema.position(NEXT_PAGE).and_then(|position| values[position].take());
        Ok((self.output, next_page.map(Cow::into_owned)))
    }

    /// Rewrites an object up to its closing brace, which the caller writes.
    fn object_with_values(&mut self, schema: &Schema) -> Result<Object<'a>, Flaw> {
        let mut object = Object { values: vec![None; schema.fields.len()], ..Object::default() };
        self.open_object()?;
        while self.rewrite_member(schema, &mut object)? {}
        self.complete(schema, &mut object)?;
        Ok(object)
    }

    /// Rewrites a row of a list. Members that are already standard take the fast path.
    #[inline]
    fn row(&mut self, schema: &Schema, withheld: u64) -> Result<(), Flaw> {
        let mut object = Object::default();
        self.open_object()?;
        loop {
            self.pass_standard_members(schema, withheld, &mut object);
            let is_complete = object.written & schema.required == schema.required;
            if is_complete && self.pass(b'}') {
                return Ok(());
            }
            if !self.rewrite_member(schema, &mut object)? {
                self.complete(schema, &mut object)?;
                self.output.push(b'}');
                return Ok(());
            }
        }
    }

    /// Rewrites a row that names one of the subject's assets, and adds `is_consent` to it.
    fn asset_row(&mut self, schema: &Schema, listing: &Listing) -> Result<(), Flaw> {
        let values = self.object_with_values(schema)?.values;
        let consented = (self.view.is_consented)(&listing.asset(&values));
        self.write_key(IS_CONSENT, true);
        self.write_text(if consented { "true" } else { "false" });
        self.output.push(b'}');
        Ok(())
    }

    /// Adds members that need no change to the current run, and omits members that are `withheld`.
    #[inline]
    fn pass_standard_members(&mut self, schema: &Schema, withheld: u64, object: &mut Object<'a>) {
        // After a dropped first member, the input's comma would be wrong in the output.
        if object.any_read && object.written == 0 {
            return;
        }
        let bytes = self.input.text.as_bytes();
        let (mut position, mut comma) = (self.input.position, usize::from(object.any_read));
        let mut unseen = !object.seen & schema.all;
        let (before, mut next) = (unseen, 0);
        while let Some(rest) =
            bytes.get(position + comma..).filter(|_| comma == 0 || bytes[position] == b',')
            && let Some((index, opening)) =
                rest.first_chunk().and_then(|window| schema.opened_by(window, unseen, next))
            && let Kind::Value(kind) = schema.fields[index as usize].kind
            && let Some(length) = standard_string(kind, &rest[opening..])
        {
            let end = position + comma + opening + length + 1;
            if withheld & (1 << index) != 0 {
                if comma == 0 {
                    break;
                }
                self.output.extend_from_slice(&bytes[self.run_start..position]);
                self.run_start = end;
            }
            (position, comma, next) = (end, 1, index + 1);
            unseen &= !(1 << index);
        }
        self.input.position = position;
        object.any_read = comma == 1;
        object.seen |= before & !unseen;
        object.written |= before & !unseen & !withheld;
    }

    /// Reads the next member and writes its standard form. Returns false at the end of the object.
    fn rewrite_member(&mut self, schema: &Schema, object: &mut Object<'a>) -> Result<bool, Flaw> {
        self.copy_run();
        let has_more = self.input.has_more(b'}', !object.any_read)?;
        if has_more {
            object.any_read = true;
            let name = self.input.key()?;
            match schema.position(&name) {
                Some(index) => self.field(schema, index, object).map_err(|f| f.inside(name))?,
                None => _ = self.input.skip()?,
            }
        }
        self.run_start = self.input.position;
        Ok(has_more)
    }

    fn field(
        &mut self,
        schema: &Schema,
        index: usize,
        object: &mut Object<'a>,
    ) -> Result<(), Flaw> {
        let (field, bit) = (&schema.fields[index], 1 << index);
        if object.seen & bit != 0 {
            return Err(Problem::Repeated.into());
        }
        object.seen |= bit;
        match &field.kind {
            Kind::Value(kind) if self.may_leave(field) => {
                let Some(value) = self.input.scalar()? else { return Ok(()) };
                let value = kind.standardise(value).map_err(Problem::from)?;
                self.write_key(&field.name, object.written != 0);
                self.write_text(&value);
                if let Some(kept) = object.values.get_mut(index) {
                    *kept = Some(value);
                }
                object.written |= bit;
            }
            Kind::List { count, rows } if self.may_leave(field) => {
                if self.list_has_rows()? {
                    let is_listing = |listing: &&Listing| {
                        std::ptr::eq(&raw const self.api.reply.fields[listing.list], field)
                    };
                    let listing = self.api.listing.as_ref().filter(is_listing);
                    self.list(field, &schema.fields[*count], object.written != 0, rows, listing)?;
                    object.written |= bit;
                } else if self.input.skip()?.starts_with('[') {
                    object.zero_counts |= 1 << count;
                }
            }
            Kind::Count(_) => {
                if self.input.scalar()?.is_some_and(|count| count.parse() == Ok(0)) {
                    object.zero_counts |= bit;
                }
            }
            Kind::IsConsent | Kind::Value(_) | Kind::List { .. } => _ = self.input.skip()?,
        }
        Ok(())
    }

    /// Looks ahead: false for null, blank text and an empty list.
    fn list_has_rows(&self) -> Result<bool, Problem> {
        let mut ahead = self.input.clone();
        if ahead.eat(b'[') {
            Ok(!ahead.eat(b']'))
        } else if ahead.scalar() == Ok(None) {
            Ok(false)
        } else {
            Err(Problem::Shape("a list"))
        }
    }

    /// Writes a list that has rows, preceded by the actual number of rows.
    fn list(
        &mut self,
        list: &Field,
        count: &Field,
        comma: bool,
        rows: &Schema,
        listing: Option<&Listing>,
    ) -> Result<(), Flaw> {
        let count_at = self.write_list_head(list, count, comma);
        self.input.eat(b'[');
        self.run_start = self.input.position;
        let withheld = rows
            .fields
            .iter()
            .rev()
            .fold(0, |bits, field| bits << 1 | u64::from(!self.may_leave(field)));
        let mut length = 0_usize;
        loop {
            match listing {
                Some(listing) => self.asset_row(rows, listing),
                None => self.row(rows, withheld),
            }
            .map_err(|flaw| flaw.inside(format_args!("[{length}]")))?;
            length += 1;
            if !self.pass(b',') {
                self.copy_run();
                if !self.input.has_more(b']', false)? {
                    break;
                }
                self.output.push(b',');
                self.run_start = self.input.position;
            }
        }
        self.output.push(b']');

        let mut digits = itoa::Buffer::new();
        let digits = digits.format(length);
        if matches!(count.kind, Kind::Count(kind) if !kind.is_standard(digits.as_bytes())) {
            return Err(Problem::Shape("short enough for its count").into());
        }
        self.output.splice(count_at..=count_at, digits.bytes());
        Ok(())
    }

    /// Writes `"count":"0","list":[`, and returns the position of the zero.
    fn write_list_head(&mut self, list: &Field, count: &Field, comma: bool) -> usize {
        self.write_key(&count.name, comma);
        self.write_text("0");
        let count_at = self.output.len() - 2;
        self.write_key(&list.name, true);
        self.output.push(b'[');
        count_at
    }

    /// Called at the end of an object. Writes required lists that have no rows, and refuses any
    /// other missing required field.
    fn complete(&mut self, schema: &Schema, object: &mut Object<'a>) -> Result<(), Flaw> {
        let missing = schema.required & !object.written;
        for (index, field) in schema.fields.iter().enumerate() {
            match field.kind {
                _ if missing & (1 << index) == 0 => {}
                Kind::List { count, .. } if object.zero_counts & (1 << count) != 0 => {
                    self.write_list_head(field, &schema.fields[count], object.written != 0);
                    self.output.push(b']');
                    object.written |= 1 << index;
                }
                _ => return Err(Flaw::from(Problem::Missing).inside(&field.name)),
            }
        }
        Ok(())
    }

    #[inline]
    fn open_object(&mut self) -> Result<(), Problem> {
        if !self.pass(b'{') {
            self.copy_run();
            if !self.input.eat(b'{') {
                return Err(Problem::Shape("an object"));
            }
            self.output.push(b'{');
            self.run_start = self.input.position;
        }
        Ok(())
    }

    #[inline]
    fn may_leave(&self, field: &Field) -> bool {
        field.opt_in.as_ref().is_none_or(|opt_in| self.view.opt_ins.contains(opt_in))
    }

    /// Adds `byte` to the run, if `byte` is next in the input.
    #[inline]
    fn pass(&mut self, byte: u8) -> bool {
        let found = self.input.rest().first() == Some(&byte);
        self.input.position += usize::from(found);
        found
    }

    fn copy_run(&mut self) {
        let run = &self.input.text.as_bytes()[self.run_start..self.input.position];
        self.output.extend_from_slice(run);
        self.run_start = self.input.position;
    }

    fn write_key(&mut self, name: &str, comma: bool) {
        self.output.extend_from_slice(if comma { b",\"" } else { b"\"" });
        self.output.extend_from_slice(name.as_bytes());
        self.output.extend_from_slice(b"\":");
    }

    fn write_text(&mut self, text: &str) {
        serde_json::to_writer(&mut self.output, text).expect("a Vec takes any string");
    }
}
