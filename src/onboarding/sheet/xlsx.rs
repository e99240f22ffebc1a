//! Reads the cell text of an xlsx workbook (ECMA-376). A formula counts as its saved result.
//!
//! An xlsx file is a zip archive, so the limit applies to the bytes that are really unpacked, and
//! not to the sizes that the archive declares.

use std::collections::HashMap;
use std::io::{Cursor, Read};

use anyhow::{Context, Result, anyhow, bail, ensure};
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use zip::ZipArchive;

use super::{Row, Usage, plain};
use crate::files::charset;

const WORKBOOK_BYTES: usize = 16 << 20;
const MOST_WORKBOOK_TABS: usize = 200;

struct Workbook<'a> {
    archive: ZipArchive<Cursor<&'a [u8]>>,
    unpacked: usize,
}

enum Step<'a> {
    Open(&'a str, &'a BytesStart<'a>),
    /// An element's name, and the text before its end tag.
    Close(&'a str, &'a str),
}

/// The name and the rows of each visible tab.
pub fn read(bytes: &[u8]) -> Result<Vec<(String, Vec<Row>)>> {
    ensure!(bytes.len() <= WORKBOOK_BYTES, "the workbook is larger than {WORKBOOK_BYTES} bytes");
    let archive = ZipArchive::new(Cursor::new(bytes)).context("the workbook is damaged")?;
    let mut workbook = Workbook { archive, unpacked: 0 };
    let tabs = workbook.tabs()?;
    let (mut parts, mut strings_part) = (HashMap::new(), None);
    workbook.walk("xl/_rels/workbook.xml.rels", |step| {
        if let Step::Open("Relationship", tag) = step {
            let target = attribute(tag, "Target")?;
            let part = match target.strip_prefix('/') {
                Some(absolute) => absolute.to_owned(),
                None => format!("xl/{target}"),
            };
            if attribute(tag, "Type")?.ends_with("/sharedStrings") {
                strings_part = Some(part.clone());
            }
            parts.insert(attribute(tag, "Id")?, part);
        }
        Ok(())
    })?;
    let strings = match strings_part {
        Some(part) => workbook.strings(&part)?,
        None => Vec::new(),
    };
    let (mut usage, mut sheets) = (Usage::default(), Vec::new());
    for (name, id) in tabs {
        let part = parts.get(&id).with_context(|| format!("tab {name} has no content"))?;
        let rows =
            workbook.rows(part, &strings, &mut usage).with_context(|| format!("tab {name}"))?;
        sheets.push((name, rows));
    }
    Ok(sheets)
}

impl Workbook<'_> {
    /// Each visible tab's name and relationship id.
    fn tabs(&mut self) -> Result<Vec<(String, String)>> {
        let mut tabs = Vec::new();
        self.walk("xl/workbook.xml", |step| {
            if let Step::Open("sheet", tag) = step
                && ["", "visible"].contains(&&*attribute(tag, "state")?)
            {
                ensure!(
                    tabs.len() < MOST_WORKBOOK_TABS,
                    "there are more than {MOST_WORKBOOK_TABS} tabs"
                );
                // Excel allows 31 characters.
                let name: String = attribute(tag, "name")?.chars().take(64).collect();
                tabs.push((plain(&name), attribute(tag, "id")?));
            }
            Ok(())
        })?;
        Ok(tabs)
    }

    fn strings(&mut self, part: &str) -> Result<Vec<Box<str>>> {
        let (mut strings, mut text) = (Vec::new(), RichText::default());
        self.walk(part, |step| {
            text.follow(&step);
            if let Step::Close("si", _) = step {
                strings.push(text.take().into());
            }
            Ok(())
        })?;
        Ok(strings)
    }

    fn rows(&mut self, part: &str, strings: &[Box<str>], usage: &mut Usage) -> Result<Vec<Row>> {
        let (mut rows, mut text) = (Vec::new(), RichText::default());
        let (mut number, mut column, mut kind) = (0_usize, 0_usize, String::new());
        self.walk(part, |step| {
            text.follow(&step);
            match step {
                Step::Open("row", tag) => {
                    number = attribute(tag, "r")?.parse().unwrap_or(number.saturating_add(1));
                    column = 0;
                }
                Step::Open("c", tag) => {
                    column = column_of(&attribute(tag, "r")?).unwrap_or(column);
                    kind = attribute(tag, "t")?;
                }
                Step::Close("c", _) => column = column.saturating_add(1),
                Step::Close("is", _) => usage.put(&mut rows, number, column, &text.take())?,
                Step::Close("v", value) if kind == "s" => {
                    let string = value.trim().parse().ok().and_then(|at: usize| strings.get(at));
                    let string = string.with_context(|| format!("row {number} is damaged"))?;
                    usage.put(&mut rows, number, column, string)?;
                }
                // Excel saves 15.2 as 15.199999999999999.
                Step::Close("v", value) => match (&*kind, value.parse::<f64>()) {
                    ("" | "n", Ok(real)) => {
                        usage.put(&mut rows, number, column, &real.to_string())?;
                    }
                    _ => usage.put(&mut rows, number, column, value)?,
                },
                _ => {}
            }
            Ok(())
        })?;
        Ok(rows)
    }

    fn unpack(&mut self, part: &str) -> Result<Vec<u8>> {
        let file = self.archive.by_name(part).map_err(|error| {
            anyhow!("cannot open {} ({error}); save the file as xlsx or CSV", plain(part))
        })?;
        let (mut bytes, room) = (Vec::new(), WORKBOOK_BYTES - self.unpacked);
        file.take(room as u64 + 1).read_to_end(&mut bytes).context("the workbook is damaged")?;
        ensure!(
            bytes.len() <= room,
            "the workbook unpacks to more than {WORKBOOK_BYTES} bytes; copy the layout's tabs to a \
             new workbook"
        );
        self.unpacked += bytes.len();
        Ok(bytes)
    }

    /// Calls `visit` at the start and at the end of each element of an XML part.
    fn walk(&mut self, part: &str, mut visit: impl FnMut(Step) -> Result<()>) -> Result<()> {
        let damaged = || format!("the workbook is damaged in {}", plain(part));
        let bytes = self.unpack(part)?;
        let bytes = charset::unmarked(&bytes);
        let mut reader = Reader::from_str(str::from_utf8(&bytes).with_context(damaged)?);
        reader.config_mut().expand_empty_elements = true;
        let (mut text, mut depth) = (String::new(), 0_usize);
        loop {
            // The parser's error is discarded, because it quotes the file's raw text.
            match reader.read_event().ok().with_context(damaged)? {
                Event::Start(tag) => {
                    depth += 1;
                    text.clear();
                    visit(Step::Open(tag.local_name().into_inner(), &tag))?;
                }
                Event::End(tag) => {
                    depth = depth.saturating_sub(1);
                    visit(Step::Close(tag.local_name().into_inner(), &text))?;
                    text.clear();
                }
                Event::Text(part) => text += &part.xml10_content(),
                Event::CData(part) => text += &part.xml10_content(),
                Event::GeneralRef(name) => {
                    match name.resolve_char_ref().ok().with_context(damaged)? {
                        Some(character) => text.push(character),
                        None => text += resolve_xml_entity(&name).with_context(damaged)?,
                    }
                }
                Event::Eof if depth == 0 => return Ok(()),
                Event::Eof | Event::DocType(_) => bail!(damaged()),
                _ => {}
            }
        }
    }
}

/// Joins the runs of a formatted string, without its phonetic guide.
#[derive(Default)]
struct RichText {
    text: String,
    is_phonetic: bool,
}

impl RichText {
    fn follow(&mut self, step: &Step) {
        match step {
            Step::Open("rPh", _) => self.is_phonetic = true,
            Step::Close("rPh", _) => self.is_phonetic = false,
            Step::Close("t", run) if !self.is_phonetic => self.text += run,
            _ => {}
        }
    }

    fn take(&mut self) -> String {
        std::mem::take(&mut self.text).replace("_x000D_", " ")
    }
}

/// The attribute's value under any namespace prefix, or empty text.
fn attribute(tag: &BytesStart, name: &str) -> Result<String> {
    for attribute in tag.attributes().with_checks(false) {
        let attribute = attribute.ok().context("the workbook is damaged")?;
        if attribute.key.local_name().into_inner() == name {
            let value = attribute.normalized_value(XmlVersion::Implicit1_0);
            return Ok(value.ok().context("the workbook is damaged")?.into_owned());
        }
    }
    Ok(String::new())
}

/// The column of a reference such as `AB12`, counted from 0.
fn column_of(reference: &str) -> Option<usize> {
    let letters = reference.bytes().take_while(u8::is_ascii_uppercase);
    let add =
        |sum: usize, letter| sum.saturating_mul(26).saturating_add(usize::from(letter - b'@'));
    letters.fold(0, add).checked_sub(1)
}
