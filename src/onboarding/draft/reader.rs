//! Reads sheets from top to bottom, and sorts their rows into headers, bodies and repeated sections.

use anyhow::{Context, Result, bail, ensure};

use super::columns::{Column, Columns};
use super::layout::{Direction, Entry, Field, Group, Layout, Part, Total, bytes};
use super::standard::Standard;
use super::titles::{self, ListMark, Title};
use super::words::{excerpt, is_among, key, number};
use super::{picture, remarks};
use crate::catalogue::Api;
use crate::onboarding::sheet::{Row, Sheet};

const SHEET_LIST_DEPTH: usize = 4;
const MOST_SECTION_LISTS: usize = 20;
const MOST_SECTION_FIELDS: usize = 1000;

struct Reader<'a, 'l> {
    sheet: &'a Sheet,
    standard: &'a Standard<'a>,
    layout: &'l mut Layout<'a>,
    api: Option<&'a Api>,
    job: Option<String>,
    is_header: bool,
    direction: Direction,
    /// The position of the part that the last field went to.
    part: Option<usize>,
    /// How many groups of that part are open.
    depth: usize,
    /// The last text of the section columns, which a merged cell gives only once.
    section: String,
    is_between_tables: bool,
    /// Whether the open list was started by the column of repeat counts.
    repeats_by_column: bool,
}

pub fn read<'a>(sheets: &'a [Sheet], standard: &'a Standard<'a>) -> Result<Layout<'a>> {
    let mut layout = Layout::default();
    for sheet in sheets {
        let before = layout.parts.len();
        let mut reader = Reader {
            sheet,
            standard,
            layout: &mut layout,
            api: None,
            job: None,
            is_header: false,
            direction: Direction::Both,
            part: None,
            depth: 0,
            section: String::new(),
            is_between_tables: false,
            repeats_by_column: false,
        };
        reader.read()?;
        if layout.parts.len() == before {
            layout.skipped.push(format!("{} has no layout table, and was skipped", sheet.place));
        }
    }
    ensure!(
        !layout.parts.is_empty(),
        "no layout table was found; a table needs headings such as 항목명 and 길이, with fields below"
    );
    Ok(layout)
}

impl<'a> Reader<'a, '_> {
    fn read(&mut self) -> Result<()> {
        let (sheet, mut columns, mut position) = (self.sheet, None, 0);
        self.title(&sheet.title, 0)?;
        while let Some(row) = sheet.rows.get(position) {
            let at = || format!("{}, row {}", sheet.place, row.number);
            let heading = Columns::read(row, sheet.rows.get(position + 1)).with_context(at)?;
            position += heading.as_ref().map_or(1, |(_, rows)| *rows);
            let starts_code_table = row.cells.iter().all(|cell| number(cell).is_none())
                && row
                    .cells
                    .iter()
                    .any(|cell| is_among(&key(cell), "코드 코드값 응답코드 오류코드"))
                && row.cells.iter().any(|cell| is_among(&key(cell), "설명 내용 의미 메시지"));
            match (heading, &columns) {
                (Some((found, _)), _) => (columns, self.is_between_tables) = (Some(found), false),
                _ if starts_code_table => {
                    columns = None;
                    self.layout
                        .skipped
                        .push(format!("{} starts a table of codes; copy them", at()));
                }
                (None, Some(columns)) => self.row(columns, row).with_context(at)?,
                (None, None) => {
                    self.title(&row.cells.join(" "), row.number).with_context(at)?;
                }
            }
        }
        Ok(())
    }

    fn row(&mut self, columns: &Columns, row: &Row) -> Result<()> {
        let get = |column| columns.get(column, row);
        let (label, name) = (get(Column::Label), get(Column::Name));
        // Beside a class such as N, a second column may have the whole picture.
        let mut kinds = columns.all(Column::Type, row).into_iter();
        let kind = kinds.find(|cell| cell.contains('(')).unwrap_or(get(Column::Type));
        let is_numbered = number(get(Column::Number)).is_some();
        if kind.is_empty()
            && row.cells.iter().any(|cell| titles::is_total(cell))
            && (!is_numbered || label.is_empty())
        {
            let stated = [get(Column::Length), get(Column::End)].into_iter().find_map(number);
            if stated.is_none_or(|stated| self.total(row.number, stated)) {
                return Ok(());
            }
        }
        let is_group =
            is_among(&key(kind), "group grp g array list grid occurs 그룹 배열 반복 반복부");
        let is_section = is_group || titles::is_section_name(label);
        let picture = match picture::read(kind, get(Column::Length), get(Column::Scale)) {
            _ if is_section => None,
            Ok(Some(picture)) => Some(picture),
            _ if !is_numbered && self.is_title_block(row) => {
                return self.title(&row.cells.join(" "), row.number).map(drop);
            }
            other => other?,
        };
        let note = columns.all(Column::Note, row).join(" ");
        let is_item = is_numbered || !kind.is_empty();
        if picture.is_none() && !is_item {
            let text = row.cells.join(" ");
            let title = format!("{text} {}", section_text(columns, row));
            if !self.title(&title, row.number)? && !label.is_empty() && self.part.is_some() {
                let (place, text) = (&self.sheet.place, excerpt(text.trim()));
                let skipped = format!("{place}, row {} has no length: {text}", row.number);
                self.layout.skipped.push(skipped);
            }
            return Ok(());
        }
        self.section_columns(section_text(columns, row), row.number)?;
        let repeat = get(Column::Repeat);
        let Some(mut picture) = picture else {
            let title = Title::read(&format!("{label} {name} {kind}"));
            if title.list == Some(ListMark::End) {
                self.depth = self.depth.saturating_sub(1);
            } else if is_group || title.list.is_some() {
                let times =
                    if number(repeat).is_some() { format!("{repeat}회") } else { repeat.into() };
                self.open_group(row.number, label, &format!("{label} {kind} {times} {note}"))?;
            } else if !is_section && [label, name, kind].iter().any(|cell| !cell.is_empty()) {
                bail!("{} has no length", excerpt(format!("{label} {name}").trim()));
            }
            if !is_group && is_section && self.depth > 0 {
                let skipped = format!(
                    "{}, row {} is in a list, but is named like a section",
                    self.sheet.place, row.number
                );
                self.layout.skipped.push(skipped);
            }
            // What remains is a numbered empty row, or one row that stands for the whole header.
            return Ok(());
        };
        let is_single = is_among(&key(repeat), "0 1 n x");
        if self.repeats_by_column && self.depth > 0 && is_single {
            self.depth = 0;
        } else if self.repeats_by_column && self.depth > 0 && key(repeat).is_empty() {
            picture
                .doubt
                .get_or_insert("has no repeat count; move it if it is not part of this list");
        }
        self.repeats_by_column &= self.depth > 0;
        if self.depth == 0 && !is_single && !key(repeat).is_empty() {
            self.repeats_by_column = true;
            self.open_group(row.number, "", &format!("{repeat}회"))?;
        }
        let position = |column| number(get(column).split(['~', '-']).next().unwrap_or_default());
        let field = Field {
            row: row.number,
            label: label.to_owned(),
            name: name.to_owned(),
            picture,
            start: position(Column::Start),
            end: position(Column::End),
            value: get(Column::Value).to_owned(),
            note,
        };
        let entries = self.entries(row.number)?;
        ensure!(
            entries.len() < MOST_SECTION_FIELDS,
            "a section has more than {MOST_SECTION_FIELDS} fields"
        );
        entries.push(Entry::Field(field));
        self.is_between_tables = false;
        Ok(())
    }

    /// Whether `row` is among the titles between two tables, whose cells ignore the columns.
    fn is_title_block(&mut self, row: &Row) -> bool {
        let text = row.cells.join(" ");
        self.is_between_tables |= !titles::is_footnote(text.trim())
            && (titles::api(&text, &self.standard.apis).is_some() || remarks::job(&text).is_some());
        self.is_between_tables
    }

    fn section_columns(&mut self, text: String, row: usize) -> Result<()> {
        if !text.is_empty() && text != self.section {
            if Title::read(&self.section).list.is_some() && Title::read(&text).list.is_none() {
                self.depth = 0;
            }
            self.title(&text, row)?;
            self.section = text;
        }
        Ok(())
    }

    /// Follows a title. Returns whether the title said anything.
    fn title(&mut self, text: &str, row: usize) -> Result<bool> {
        if titles::is_footnote(text.trim()) {
            return Ok(true);
        }
        let (title, api) = (Title::read(text), titles::api(text, &self.standard.apis));
        if api.is_some_and(|api| self.api.is_none_or(|known| known.code != api.code)) {
            if self.api.is_some() {
                self.job = None;
            }
            if self.part.is_some() {
                (self.is_header, self.direction) = (false, Direction::Both);
            }
            (self.api, self.depth) = (api, 0);
            self.section.clear();
        }
        let job = remarks::job(text);
        self.job = job.clone().or(self.job.take());
        if let Some(direction) = title.direction {
            // A header that has both its directions is complete, so a body follows.
            let is_next_header =
                self.direction == Direction::Request && direction == Direction::Reply;
            if self.current().is_some() && direction != self.direction && !is_next_header {
                self.is_header = false;
            }
            if direction != self.direction {
                (self.direction, self.depth) = (direction, 0);
            }
        }
        if let Some(is_header) = title.is_header {
            self.is_header = is_header;
            if title.list.is_none() {
                self.depth = 0;
            }
        }
        match title.list {
            Some(ListMark::Start) if row > 0 => self.open_group(row, text, text)?,
            Some(ListMark::End) => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
        Ok(!title.is_empty() || api.is_some() || job.is_some())
    }

    /// A group inside a group follows its own count. Otherwise the earlier group has ended.
    fn open_group(&mut self, row: usize, label: &str, remark: &str) -> Result<()> {
        self.is_header = false;
        let (times, is_variable) = remarks::times(remark);
        let is_inside = self.depth > 0;
        match self.entries(row)?.last() {
            // The section column and a row of its own both announce this group.
            None if is_inside => {
                self.depth -= 1;
                self.entries(row)?.pop();
            }
            Some(Entry::Field(last)) if remarks::is_count(last) => {}
            _ => self.depth = self.depth.saturating_sub(1),
        }
        ensure!(
            self.depth < SHEET_LIST_DEPTH,
            "lists are nested more than {SHEET_LIST_DEPTH} deep"
        );
        let group = Group { row, label: label.to_owned(), times, is_variable, entries: Vec::new() };
        let entries = self.entries(row)?;
        let lists = entries.iter().filter(|entry| matches!(entry, Entry::Group(_))).count();
        ensure!(lists < MOST_SECTION_LISTS, "a section has more than {MOST_SECTION_LISTS} lists");
        entries.push(Entry::Group(group));
        self.depth += 1;
        Ok(())
    }

    /// Returns false if there are no fields to total.
    fn total(&mut self, row: usize, stated: u32) -> bool {
        let Some(position) = self.current() else { return false };
        let part = &mut self.layout.parts[position];
        let counts: [fn(&Group) -> u32; 3] = [|_| 1, |group| group.times.unwrap_or(1), |_| 0];
        let mut sums = counts.map(|times| bytes(&part.entries, times)).to_vec();
        sums.extend(part.totals.last().map(|last| sums[0] - last.sums[0]));
        let mut entries = &part.entries;
        while let Some(Entry::Group(group)) = entries.last() {
            let once = bytes(&group.entries, |_| 1);
            sums.extend([once, once.saturating_mul(group.times.unwrap_or(1).into())]);
            entries = &group.entries;
        }
        part.totals.push(Total { row, bytes: stated, sums });
        self.depth = self.depth.saturating_sub(1);
        true
    }

    fn body_api(&self) -> Option<&'a Api> {
        if self.is_header { None } else { self.api.or(self.standard.default_api) }
    }

    /// The last part, if the titles since then have not started another part.
    fn current(&self) -> Option<usize> {
        self.part.filter(|position| {
            let (part, code) = (&self.layout.parts[*position], |api: &Api| api.code);
            part.api.is_none() == self.is_header
                && part.api.map(code) == self.body_api().map(code)
                && part.direction == self.direction
        })
    }

    /// Where the next entry goes.
    fn entries(&mut self, row: usize) -> Result<&mut Vec<Entry>> {
        let position = self.current().unwrap_or(self.layout.parts.len());
        if position == self.layout.parts.len() {
            ensure!(
                self.is_header || self.body_api().is_some(),
                "no title says which API this row belongs to; give --api, or write the API's code, \
                 such as {}, in a title or in the tab's name",
                self.standard.apis[0].code
            );
            self.layout.parts.push(Part {
                place: &self.sheet.place,
                row,
                api: self.body_api(),
                direction: self.direction,
                job: self.job.clone(),
                entries: Vec::new(),
                totals: Vec::new(),
            });
            (self.part, self.depth) = (Some(position), 0);
        }
        let mut entries = &mut self.layout.parts[position].entries;
        for _ in 0..self.depth {
            let Some(Entry::Group(group)) = entries.last_mut() else {
                bail!("the row is in a repeated section that has no start");
            };
            entries = &mut group.entries;
        }
        Ok(entries)
    }
}

/// The text of the section columns, with I and O spelt out.
fn section_text(columns: &Columns, row: &Row) -> String {
    let word = |cell| match &*key(cell) {
        "i" | "in" => "요청",
        "o" | "out" => "응답",
        "io" => "요청 응답",
        _ => cell,
    };
    columns.all(Column::Section, row).into_iter().map(word).collect::<Vec<_>>().join(" ")
}
