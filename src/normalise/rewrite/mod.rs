//! Reads a reply according to its schema, and writes the standard reply.
//!
//! Most members of a good reply are already standard. Such members are only checked, and each run
//! of consecutive standard members is copied at once. Any other member is read token by token and
//! rewritten.

mod lists;

use std::borrow::Cow;
use std::ops::Range;

use super::scan::Scanner;
use super::simd::standard_string;
use super::{FindingKind, Findings, Flaw, Problem, View, value};
use crate::catalogue::{Api, Field, IS_CONSENT, Kind, Listing, NEXT_PAGE, Schema, ValueType};

pub struct Rewriter<'a, 'v> {
    input: Scanner<'a>,
    /// The input from here up to the scanner's position is standard, and not yet copied.
    run_start: usize,
    output: Vec<u8>,
    api: &'a Api,
    view: View<'v>,
    findings: &'a mut Findings,
    /// The lists that are being read, each with the number of its current row.
    rows: Vec<(&'a str, usize)>,
    /// Where the output has the provider's `next_page`.
    marker_at: Option<Range<usize>>,
    /// Whether the reply has rows beyond [`View::page`].
    has_extra_rows: bool,
}

/// Progress through one object. Each `u64` is a bit set with one bit for each field of the schema.
#[derive(Default)]
struct Object<'a> {
    any_read: bool,
    seen: u64,
    written: u64,
    /// Counts that the provider gave as zero. The provider may omit their lists.
    zero_counts: u64,
    /// The counts above zero that the provider gave, by the count's field.
    counts: Vec<(usize, usize)>,
    /// The number of rows that the provider gave, by the count's field.
    lengths: Vec<(usize, usize)>,
    /// The values by field, kept only where the caller asked for them.
    values: Vec<Option<Cow<'a, str>>>,
}

impl<'a, 'v> Rewriter<'a, 'v> {
    pub fn new(text: &'a str, api: &'a Api, view: View<'v>, findings: &'a mut Findings) -> Self {
        Self {
            input: Scanner::new(text),
            run_start: 0,
            output: Vec::with_capacity(text.len() + 64),
            api,
            view,
            findings,
            rows: Vec::new(),
            marker_at: None,
            has_extra_rows: false,
        }
    }

    /// The standard reply, and its `next_page`.
    pub fn reply(mut self) -> Result<(Vec<u8>, Option<String>), Flaw> {
        let schema = &self.api.reply;
        self.open_object()?;
        let mut values = self.object_with_values(schema)?.values;
        if self.input.peek().is_some() {
            return Err(self.fatal(self.input.syntax()));
        }
        let position = schema.position(NEXT_PAGE);
        let mut next_page = position.and_then(|at| values[at].take()).map(Cow::into_owned);
        if let Some((page, at)) = self.view.page.filter(|_| self.has_extra_rows).zip(position) {
            next_page = Some(self.write_own_marker(page, &schema.fields[at])?);
        }
        self.output.push(b'}');
        Ok((self.output, next_page))
    }

    /// Rewrites an object's members. The caller writes both braces.
    fn object_with_values(&mut self, schema: &'a Schema) -> Result<Object<'a>, Flaw> {
        let mut object = Object { values: vec![None; schema.fields.len()], ..Object::default() };
        while self.rewrite_member(schema, &mut object)? {}
        self.complete(schema, &mut object)?;
        Ok(object)
    }

    /// Rewrites a row of a list. Members that are already standard take the fast path.
    #[inline]
    fn row(&mut self, schema: &'a Schema, withheld: u64) -> Result<(), Flaw> {
        let mut object = Object::default();
        loop {
            self.pass_standard_members(schema, withheld, &mut object);
            let is_complete = object.written & schema.required == schema.required;
            if is_complete
                && object.counts.is_empty()
                && object.lengths.is_empty()
                && self.pass(b'}')
            {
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
    fn asset_row(&mut self, schema: &'a Schema, listing: &Listing) -> Result<(), Flaw> {
        let values = self.object_with_values(schema)?.values;
        let asset = listing.asset(&values);
        if asset.scopes().next().is_none() {
            self.note(FindingKind::AssetWithoutScope, "");
        }
        let consented = (self.view.is_consented)(&asset);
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
            && let field = &schema.fields[index as usize]
            && let Kind::Value(kind) = field.kind
            && let Some(length) = standard_string(kind, &rest[opening..])
            && field.is_plain(&rest[opening..opening + length])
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
    fn rewrite_member(
        &mut self,
        schema: &'a Schema,
        object: &mut Object<'a>,
    ) -> Result<bool, Flaw> {
        self.copy_run();
        let has_more = self.read(|input| input.has_more(b'}', !object.any_read))?;
        if has_more {
            object.any_read = true;
            let name = self.read(Scanner::key)?;
            if let Some(index) = schema.position(&name) {
                self.field(schema, index, object)?;
            } else {
                self.note(FindingKind::UnknownField, &name);
                self.read(Scanner::skip)?;
            }
        }
        self.run_start = self.input.position;
        Ok(has_more)
    }

    fn field(
        &mut self,
        schema: &'a Schema,
        index: usize,
        object: &mut Object<'a>,
    ) -> Result<(), Flaw> {
        let (field, bit) = (&schema.fields[index], 1 << index);
        let is_repeated = object.seen & bit != 0;
        object.seen |= bit;
        match &field.kind {
            // A field that is not sent is never judged.
            _ if !self.may_leave(field) => {}
            Kind::IsConsent => {}
            _ if is_repeated => self.fault(&field.name, Problem::Repeated)?,
            Kind::Value(kind) => return self.value(field, *kind, index, object),
            Kind::List { count, rows } => match self.list_has_rows() {
                Ok(true) => {
                    let length =
                        self.list(field, &schema.fields[*count], object.written != 0, rows)?;
                    object.lengths.push((*count, length));
                    object.written |= bit;
                    return Ok(());
                }
                Ok(false) if self.input.peek() == Some(b'[') => object.zero_counts |= 1 << count,
                Ok(false) => {}
                Err(problem) => self.fault(&field.name, problem)?,
            },
            Kind::Count(_) => {
                match self.input.clone().scalar().map(|it| it.as_deref().map(whole_number)) {
                    Ok(None) => {}
                    Ok(Some(None)) => self.note(FindingKind::CorrectedCount, &field.name),
                    Ok(Some(Some(0))) => object.zero_counts |= bit,
                    Ok(Some(Some(count))) => object.counts.push((index, count)),
                    Err(problem) => self.fault(&field.name, problem)?,
                }
            }
        }
        self.read(Scanner::skip).map(drop)
    }

    fn value(
        &mut self,
        field: &Field,
        kind: ValueType,
        index: usize,
        object: &mut Object<'a>,
    ) -> Result<(), Flaw> {
        let verdict = match self.input.scalar() {
            Ok(None) => return Ok(()),
            Ok(Some(given)) => {
                if self.input.is_damaged && matches!(kind, ValueType::Prose { .. }) {
                    self.note(FindingKind::ReplacedCharacter, &field.name);
                }
                value::judge(field, kind, given, self.input.is_damaged)
            }
            Err(problem @ Problem::Shape(_)) => self.read(Scanner::skip).map(|_| Err(problem))?,
            Err(problem) => return Err(self.fatal(problem)),
        };
        let (value, finding) = match verdict {
            Ok(verdict) => verdict,
            Err(_) if self.findings.drops_invalid_values && field.may_be_dropped() => {
                (None, Some(FindingKind::InvalidValue))
            }
            Err(problem) => return self.fault(&field.name, problem),
        };
        if let Some(finding) = finding {
            self.note(finding, &field.name);
        }
        let Some(value) = value else { return Ok(()) };
        self.write_key(&field.name, object.written != 0);
        let start = self.output.len();
        self.write_text(&value);
        if self.rows.is_empty() && field.name == NEXT_PAGE {
            self.marker_at = Some(start..self.output.len());
        }
        if let Some(kept) = object.values.get_mut(index) {
            *kept = Some(value);
        }
        object.written |= 1 << index;
        Ok(())
    }

    /// Called at the end of an object. Compares each count with its list, writes required lists that
    /// have no rows, and refuses any other missing required field.
    fn complete(&mut self, schema: &Schema, object: &mut Object<'a>) -> Result<(), Flaw> {
        let missing = schema.required & !object.written;
        for (index, field) in schema.fields.iter().enumerate() {
            let is_missing = missing & (1 << index) != 0;
            if let Kind::List { count, .. } = field.kind {
                let of =
                    |all: &[(usize, usize)]| all.iter().find(|it| it.0 == count).map(|it| it.1);
                let is_zero = object.zero_counts & (1 << count) != 0;
                match (of(&object.counts).or(is_zero.then_some(0)), of(&object.lengths)) {
                    (Some(given), Some(length)) if given != length => {
                        self.note(FindingKind::CorrectedCount, &schema.fields[count].name);
                    }
                    (Some(1..), None) if self.may_leave(field) => {
                        self.fault(&field.name, Problem::RowsMissing)?;
                        continue;
                    }
                    (Some(0), None) if is_missing => {
                        self.write_list_head(field, &schema.fields[count], object.written != 0);
                        self.output.push(b']');
                        object.written |= 1 << index;
                        continue;
                    }
                    _ => {}
                }
            }
            if is_missing && !self.findings.has_fault_in(&self.rows, &field.name) {
                self.fault(&field.name, Problem::Missing)?;
            }
        }
        Ok(())
    }

    /// Returns false if the next value is no object, and reading goes on despite that fault.
    #[inline]
    fn open_object(&mut self) -> Result<bool, Flaw> {
        if !self.pass(b'{') {
            self.copy_run();
            if !self.input.eat(b'{') {
                self.run_start = self.input.position;
                return self.fault("", Problem::Shape("an object")).map(|()| false);
            }
            self.output.push(b'{');
            self.run_start = self.input.position;
        }
        Ok(true)
    }

    /// Reads from the input. Nothing can be read after a syntax error.
    fn read<T>(
        &mut self,
        step: impl FnOnce(&mut Scanner<'a>) -> Result<T, Problem>,
    ) -> Result<T, Flaw> {
        step(&mut self.input).map_err(|problem| self.fatal(problem))
    }

    fn note(&mut self, kind: FindingKind, name: &str) {
        self.findings.note(kind, &self.rows, name);
    }

    fn fault(&mut self, name: &str, problem: Problem) -> Result<(), Flaw> {
        self.findings.fault(&self.rows, name, problem).map_err(Flaw)
    }

    fn fatal(&mut self, problem: Problem) -> Flaw {
        Flaw::of(self.findings, &self.rows, "", problem)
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

/// A count, however it is written. `None` if it is not a whole number.
fn whole_number(text: &str) -> Option<usize> {
    let kind = ValueType::Number { digits: 18, scale: 0 };
    text.parse().ok().or_else(|| kind.standardise(text.into()).ok()?.parse().ok())
}
