//! Reads a reply according to its layout, and collects the standard's fields.

mod lists;

use serde_json::{Map, Value};

use super::codec::Decoded;
use super::codec::tree::Node;
use super::combine;
use super::layout::{COUNTER, Item, Role};
use super::mapping::Mapping;
use super::question::Question;
use super::text::Problem;
use crate::catalogue::unpadded;
use crate::normalise::{FindingKind, Findings};

/// The unread bytes of a telegram, or one object of a JSON or XML document.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Record(&'a [u8]),
    Document(&'a Node),
}

pub struct Walk<'a> {
    pub mapping: &'a Mapping,
    /// `None` for a saved reply, whose echoes cannot be checked.
    pub question: Option<&'a Question<'a>>,
    /// `None` stands for all opt-ins.
    pub opt_ins: Option<&'a [String]>,
    pub key: Option<String>,
    pub more: Option<bool>,
    pub total: Option<usize>,
    findings: &'a mut Findings,
    /// The lists that are being read, each with the number of its current row.
    rows: Vec<(&'a str, usize)>,
    /// Whether the current row is left out, so that its values are not judged.
    is_skipping: bool,
    section_rows: usize,
}

impl<'a> Source<'a> {
    pub fn of(decoded: &'a Decoded) -> Self {
        match decoded {
            Decoded::Record(bytes) => Self::Record(bytes),
            Decoded::Tree(root) => Self::Document(root),
        }
    }

    /// Consumes the item's bytes, if this is a telegram.
    fn take(&mut self, item: &Item) -> Result<Self, Problem> {
        let Self::Record(rest) = self else { return Ok(*self) };
        let bytes = rest.split_off(..item.spelling.width.unwrap_or(0));
        bytes.map(Self::Record).ok_or("lies beyond the end of the reply")
    }
}

impl<'a> Walk<'a> {
    pub fn new(
        mapping: &'a Mapping,
        question: Option<&'a Question<'a>>,
        findings: &'a mut Findings,
    ) -> Self {
        Self {
            mapping,
            question,
            opt_ins: None,
            key: None,
            more: None,
            total: None,
            findings,
            rows: Vec::new(),
            is_skipping: false,
            section_rows: 0,
        }
    }

    /// Checks the constants and echoes in a reply's head. Returns the result code, if there is one.
    pub fn head(&self, items: &[Item], mut source: Source) -> Result<Option<String>, String> {
        let mut result = None;
        for item in items.iter().filter(|item| !matches!(item.role, Role::List(_))) {
            let flaw = |problem| format!("{} {problem}", item.name);
            let own = source.take(item).map_err(flaw)?;
            if !matches!(item.role, Role::Result | Role::Constant(_) | Role::Given(_)) {
                continue;
            }
            let text = self.text(item, own).map_err(flaw)?;
            match (&item.role, source) {
                (Role::Result, _) => result = Some(text.trim().to_owned()),
                // An error document may omit every other item. But an echo that is present must
                // match this call.
                (role, Source::Document(_))
                    if text.trim().is_empty() || !matches!(role, Role::Given(_)) => {}
                _ => self.check(item, &text).map_err(flaw)?,
            }
        }
        Ok(result)
    }

    /// A row that a filter leaves out is null in its list.
    pub fn object(
        &mut self,
        items: &'a [Item],
        source: &mut Source,
    ) -> Result<Map<String, Value>, String> {
        let (mut object, mut parts) = (Map::new(), Vec::new());
        let outer_section_rows = self.section_rows;
        for item in items {
            match &item.role {
                Role::List(list) => {
                    let count = object.get(&list.count).and_then(Value::as_u64);
                    let count = count.and_then(|count| usize::try_from(count).ok());
                    if let Some(rows) = self.list(item, list, count, source)? {
                        object.insert(item.name.clone(), rows.into());
                    }
                }
                Role::Section(rows) => {
                    (0..self.section_rows).try_for_each(|_| self.object(rows, source).map(drop))?;
                }
                Role::Field | Role::Either(_) | Role::Sign { .. } => {
                    let own = source.take(item).map_err(|problem| self.fatal(item, problem))?;
                    match (self.field(item, own)?, &item.role) {
                        (Some(text), Role::Field) => {
                            _ = object.insert(item.name.clone(), text.into());
                        }
                        (text, _) => parts.extend(text.map(|text| (item, text))),
                    }
                }
                _ => {
                    let read = source.take(item).and_then(|own| self.control(item, own));
                    let count = read.map_err(|problem| self.fatal(item, problem))?;
                    object.extend(count.map(|count| (item.name.clone(), count.into())));
                }
            }
        }
        if let Err((name, problem)) = combine::apply(&parts, &mut object) {
            self.findings.fault(&self.rows, name, problem)?;
        }
        self.section_rows = outer_section_rows;
        self.expect_columns(items, *source, &object)?;
        // The counts are checked last, because in a document a count may follow its list.
        for item in items {
            let Role::List(list) = &item.role else { continue };
            let rows = object.get(&item.name).and_then(Value::as_array).map(Vec::len);
            if object.get(&list.count).is_some_and(|count| *count != rows.unwrap_or(0))
                && !self.is_skipping
            {
                let problem = format!("does not have as many rows as {} says", list.count);
                self.findings.fault(&self.rows, &item.name, problem)?;
            }
            // Filters and paging may remove rows, so the normaliser counts them again.
            if rows.is_some() {
                object.shift_remove(&list.count);
            }
            // Only a page's own rows need to keep their positions.
            if let Some(Value::Array(rows)) =
                object.get_mut(&item.name).filter(|_| !self.rows.is_empty())
            {
                rows.retain(|row| !row.is_null());
            }
        }
        Ok(object)
    }

    /// An amount is 0 only if every column says so. A column that is not there may be misspelt.
    fn expect_columns(
        &mut self,
        items: &[Item],
        source: Source,
        object: &Map<String, Value>,
    ) -> Result<(), String> {
        let Source::Document(node) = source else { return Ok(()) };
        for item in
            items.iter().filter(|it| matches!(it.role, Role::Either(_)) && it.default.is_none())
        {
            let is_zero =
                object.get(&item.name).and_then(Value::as_str).is_some_and(combine::is_zero);
            if is_zero && matches!(node.one(&item.at), Ok(None)) {
                self.findings.fault(
                    &self.rows,
                    &item.name,
                    "is 0 in one column, and lacks the other",
                )?;
            }
        }
        Ok(())
    }

    /// Notes each field whose path matches nothing in any of `nodes`.
    pub fn note_unmatched(&mut self, items: &'a [Item], nodes: &[&Node]) {
        for item in items.iter().filter(|item| !item.at.is_empty() && !nodes.is_empty()) {
            let found = || nodes.iter().flat_map(|node| node.all(&item.at).unwrap_or_default());
            match &item.role {
                _ if self.is_withheld(item) => {}
                Role::List(list) => {
                    self.rows.push((&item.name, 0));
                    self.note_unmatched(
                        &list.rows,
                        &found().filter(|row| !row.is_bare).collect::<Vec<_>>(),
                    );
                    self.rows.pop();
                }
                Role::Field | Role::Either(_) | Role::Sign { .. } | Role::Filler
                    if found().next().is_none() =>
                {
                    self.note(FindingKind::UnmatchedPath, item);
                }
                _ => {}
            }
        }
    }

    /// The value of a field, in the standard's format. A field that is not sent is never judged.
    fn field(&mut self, item: &Item, own: Source) -> Result<Option<String>, String> {
        if self.is_skipping || self.is_withheld(item) {
            return Ok(None);
        }
        match self.text(item, own).and_then(|text| self.value(item, text, own)) {
            Ok(value) => return Ok(value),
            Err(_) if self.findings.drops_invalid_values && item.may_be_dropped => {
                self.note(FindingKind::InvalidValue, item);
            }
            Err(problem) => self.findings.fault(&self.rows, &item.name, problem)?,
        }
        Ok(None)
    }

    fn value(
        &mut self,
        item: &Item,
        mut text: String,
        own: Source,
    ) -> Result<Option<String>, Problem> {
        // A telegram's provider may have truncated a name in the middle of its last character.
        if matches!(own, Source::Record(_)) && text.ends_with(char::REPLACEMENT_CHARACTER) {
            text.pop();
            self.note(FindingKind::CutText, item);
        }
        if text.contains(char::REPLACEMENT_CHARACTER) {
            self.note(FindingKind::ReplacedCharacter, item);
        }
        if let Role::Sign { .. } = item.role {
            return Ok(Some(unpadded(&text).to_owned()));
        }
        let value = match item.spelling.read(&text) {
            Err(_) if item.is_optional && item.spelling.means_no_value(&text) => {
                self.note(FindingKind::NoValue, item);
                None
            }
            read => read?,
        };
        Ok(value.or_else(|| item.default.clone()))
    }

    /// Reads an item that steers the reading. Returns its value if it is a list's count.
    fn control(&mut self, item: &Item, own: Source) -> Result<Option<usize>, Problem> {
        if let Role::Filler = item.role {
            return Ok(None);
        }
        let text = self.text(item, own)?;
        let read = || Ok::<_, Problem>(item.spelling.read(&text)?.or_else(|| item.default.clone()));
        let count = || {
            let count = read()?.and_then(|count| COUNTER.standardise(count.into()).ok());
            let count = count.and_then(|count| count.parse::<usize>().ok());
            count.ok_or("is not a valid count")
        };
        match item.role {
            Role::Count => return count().map(Some),
            Role::SectionCount => self.section_rows = count()?,
            Role::Total => self.total = Some(count()?),
            Role::More => {
                let more = read()?.and_then(|more| more.to_ascii_lowercase().parse().ok());
                self.more = Some(more.ok_or("is neither true nor false")?);
            }
            // The key is sent back to the provider exactly as received, including leading spaces.
            Role::Key => self.key = Some(text.clone()).filter(|key| !item.spelling.is_absent(key)),
            _ => self.check(item, &text)?,
        }
        Ok(None)
    }

    /// Checks a constant or an echo. A reply to a different request may be about another subject.
    fn check(&self, item: &Item, text: &str) -> Result<(), Problem> {
        let (expected, problem) = match (&item.role, self.question) {
            (Role::Constant(expected), _) => {
                (expected.clone(), "is not where the mapping expects this constant")
            }
            (Role::Given(_), Some(question)) => {
                (question.text(item)?.unwrap_or_default(), "does not match the request")
            }
            _ => return Ok(()),
        };
        let encoding = self.mapping.encoding;
        let padded = item.spelling.unfit(&item.spelling.fit(&expected, encoding)?, encoding)?;
        if [padded.trim(), expected.trim()].contains(&text.trim()) { Ok(()) } else { Err(problem) }
    }

    /// `own` is the item's bytes, or the object that contains the item.
    fn text(&self, item: &Item, own: Source) -> Result<String, Problem> {
        let text = self.text_as_given(item, own)?;
        let is_usable = item.spelling.is_prose() || !text.contains(char::REPLACEMENT_CHARACTER);
        if is_usable { Ok(text) } else { Err("is not text in the mapping's encoding") }
    }

    fn text_as_given(&self, item: &Item, own: Source) -> Result<String, Problem> {
        Ok(match own {
            Source::Record(bytes) => item.spelling.unfit(bytes, self.mapping.encoding)?,
            Source::Document(_) if item.at.is_empty() => String::new(),
            Source::Document(node) if item.then.is_empty() => node.text_at(&item.at)?.to_owned(),
            Source::Document(node) => {
                [node.text_at(&item.at)?.trim(), node.text_at(&item.then)?.trim()].concat()
            }
        })
    }

    fn is_withheld(&self, item: &Item) -> bool {
        item.opt_in
            .as_ref()
            .zip(self.opt_ins)
            .is_some_and(|(needed, given)| !given.contains(needed))
    }

    fn note(&mut self, kind: FindingKind, item: &Item) {
        self.findings.note(kind, &self.rows, &item.name);
    }

    /// A fault after which nothing more can be read.
    fn fatal(&mut self, item: &Item, problem: Problem) -> String {
        self.findings.fatal(&self.rows, &item.name, problem)
    }
}
