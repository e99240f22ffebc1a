//! Reads a reply according to its layout, and collects the standard's fields.

use serde_json::{Map, Value};

use super::codec::Decoded;
use super::codec::tree::Node;
use super::layout::{COUNTER, Item, List, Role};
use super::mapping::Mapping;
use super::question::Question;
use super::text::Problem;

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
    pub key: Option<String>,
    pub more: Option<bool>,
    pub total: Option<usize>,
}

impl<'a> Source<'a> {
    pub fn of(decoded: &'a Decoded) -> Self {
        match decoded {
            Decoded::Record(bytes) => Self::Record(bytes),
            Decoded::Tree(root) => Self::Document(root),
        }
    }
}

impl<'a> Walk<'a> {
    pub fn new(mapping: &'a Mapping, question: Option<&'a Question<'a>>) -> Self {
        Self { mapping, question, key: None, more: None, total: None }
    }

    /// Checks the constants and echoes in a reply's head. Returns the result code, if there is one.
    pub fn head(&self, items: &[Item], mut source: Source) -> Result<Option<String>, String> {
        let mut result = None;
        for item in items.iter().filter(|item| !matches!(item.role, Role::List(_))) {
            let text = self.text(item, &mut source).map_err(|problem| flaw(item, problem))?;
            match (&item.role, source) {
                (Role::Result, _) => result = Some(text.trim().to_owned()),
                // An error document may omit every other item. But an echo that is present must
                // match this call.
                (role, Source::Document(_))
                    if text.trim().is_empty() || !matches!(role, Role::Given(_)) => {}
                _ => self.check(item, &text).map_err(|p| flaw(item, p))?,
            }
        }
        Ok(result)
    }

    pub fn object(
        &mut self,
        items: &[Item],
        source: &mut Source,
    ) -> Result<Map<String, Value>, String> {
        let mut object = Map::new();
        for item in items {
            if let Role::List(list) = &item.role {
                let count = object.get(&list.count).and_then(Value::as_u64);
                let count = count.and_then(|count| usize::try_from(count).ok());
                if let Some(rows) = self.list(item, list, count, source)? {
                    object.insert(item.name.clone(), rows.into());
                }
            } else if let Some(value) = self.value(item, source).map_err(|p| flaw(item, p))? {
                object.insert(item.name.clone(), value);
            }
        }
        // The counts are checked last, because in a document a count may follow its list.
        for item in items {
            let Role::List(list) = &item.role else { continue };
            let rows = object.get(&item.name).and_then(Value::as_array).map_or(0, Vec::len);
            if object.get(&list.count).is_some_and(|count| *count != rows) {
                return Err(format!(
                    "{} does not have as many rows as {} says",
                    item.name, list.count
                ));
            }
        }
        Ok(object)
    }

    fn value(&mut self, item: &Item, source: &mut Source) -> Result<Option<Value>, Problem> {
        let text = self.text(item, source)?;
        let read = || Ok::<_, Problem>(item.spelling.read(&text)?.or_else(|| item.default.clone()));
        let count = || {
            let count = read()?.and_then(|count| COUNTER.standardise(count.into()).ok());
            let count = count.and_then(|count| count.parse::<usize>().ok());
            count.ok_or("is not a valid count")
        };
        match item.role {
            Role::Field => return Ok(read()?.map(Value::from)),
            Role::Count => return Ok(Some(count()?.into())),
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

    fn text(&self, item: &Item, source: &mut Source) -> Result<String, Problem> {
        match source {
            Source::Record(rest) => {
                let bytes = rest.split_off(..item.spelling.width.unwrap_or(0));
                let bytes = bytes.ok_or("lies beyond the end of the reply")?;
                match item.role {
                    Role::Filler => Ok(String::new()),
                    _ => item.spelling.unfit(bytes, self.mapping.encoding),
                }
            }
            Source::Document(_) if item.at.is_empty() => Ok(String::new()),
            Source::Document(node) if item.then.is_empty() => {
                Ok(node.text_at(&item.at)?.to_owned())
            }
            Source::Document(node) => {
                Ok([node.text_at(&item.at)?.trim(), node.text_at(&item.then)?.trim()].concat())
            }
        }
    }

    /// Returns `None` if there are no rows and the reply does not say that the list is empty.
    /// Otherwise a wrong path in the mapping would silently lose rows.
    fn list(
        &mut self,
        item: &Item,
        list: &List,
        count: Option<usize>,
        source: &mut Source,
    ) -> Result<Option<Vec<Value>>, String> {
        let mut rows = Vec::new();
        let mut add = |walk: &mut Self, source: &mut Source| {
            let row = walk.object(&list.rows, source);
            rows.push(row.map_err(|flaw| format!("{}[{}].{flaw}", item.name, rows.len()))?.into());
            Ok::<_, String>(())
        };
        match (&mut *source, list.slots) {
            (Source::Record(_), None) => {
                (0..count.unwrap_or(0)).try_for_each(|_| add(self, source))?;
            }
            (Source::Record(rest), Some(slots)) => {
                let width: usize = list.rows.iter().filter_map(|item| item.spelling.width).sum();
                let all = rest.split_off(..slots * width);
                let all = all.ok_or_else(|| flaw(item, "lies beyond the end of the reply"))?;
                let is_used =
                    |row: &&[u8]| count.is_some() || row.iter().any(|b| !b" 0\0".contains(b));
                for row in all.chunks(width).take(count.unwrap_or(slots)).filter(is_used) {
                    add(self, &mut Source::Record(row))?;
                }
            }
            (Source::Document(node), _) => {
                let found = node.all(&item.at).map_err(|problem| flaw(item, problem))?;
                let parent = node.one(&item.at[..item.at.len() - 1]).ok().flatten();
                let codec = self.mapping.protocol.codec;
                let is_empty = parent.is_some_and(|parent| codec.is_empty_list(parent));
                if found.is_empty() && !is_empty && !list.may_be_absent {
                    return Ok(None);
                }
                for row in found.into_iter().filter(|row| !row.is_bare) {
                    add(self, &mut Source::Document(row))?;
                }
            }
        }
        Ok(Some(rows))
    }
}

fn flaw(item: &Item, problem: Problem) -> String {
    format!("{} {problem}", item.name)
}
