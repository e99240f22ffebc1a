//! A provider's layout as its sheets give it.

use super::picture::Picture;
use super::words::{excerpt, is_among, key, unbracketed};
use crate::catalogue::Api;

#[derive(Default)]
pub struct Layout<'a> {
    pub parts: Vec<Part<'a>>,
    /// Each tab or row that was not understood, as a sentence.
    pub skipped: Vec<String>,
}

/// A header or a body, in one direction or in both.
pub struct Part<'a> {
    pub place: &'a str,
    pub row: usize,
    /// `None` for a header.
    pub api: Option<&'a Api>,
    pub direction: Direction,
    /// The job code (업무구분) that a title gives.
    pub job: Option<String>,
    pub entries: Vec<Entry>,
    pub totals: Vec<Total>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Request,
    Reply,
    Both,
}

pub enum Entry {
    Field(Field),
    Group(Group),
}

pub struct Field {
    pub row: usize,
    pub label: String,
    pub name: String,
    pub picture: Picture,
    pub start: Option<u32>,
    pub end: Option<u32>,
    pub value: String,
    pub note: String,
}

/// A repeated section (반복부).
pub struct Group {
    pub row: usize,
    pub label: String,
    pub times: Option<u32>,
    /// Whether `times` is only an upper bound.
    pub is_variable: bool,
    pub entries: Vec<Entry>,
}

pub struct Total {
    pub row: usize,
    pub bytes: u32,
    /// The sums that the total could mean. The first sum is of all the rows above it.
    pub sums: Vec<i64>,
}

impl Part<'_> {
    pub fn covers(&self, direction: Direction) -> bool {
        self.direction == direction || self.direction == Direction::Both
    }

    /// The first field of a header, if that field is the 전문's length.
    pub fn length_prefix(&self) -> Option<&Field> {
        let Entry::Field(first) = self.entries.first()? else { return None };
        Some(first).filter(|first| self.api.is_none() && first.is_length())
    }
}

impl Field {
    pub fn is_called(&self, list: &str) -> bool {
        [&self.label, &self.name].iter().any(|text| is_among(&key(&unbracketed(text)), list))
    }

    pub fn is_length(&self) -> bool {
        self.is_called(
            "전문길이 전문총길이 전체전문길이 총전문길이 총길이 전체길이 길이 전문크기 메시지길이 length len \
             msglen totlen",
        )
    }

    pub fn is_filler(&self) -> bool {
        let bare =
            |text: &str| key(&unbracketed(text)).trim_end_matches(char::is_numeric).to_owned();
        let fillers = "filler 필러 예비 예비영역 예비필드 예비항목 공백 공란 여분 여백 예약 미사용 reserved spare";
        is_among(&bare(&self.label), fillers) || is_among(&bare(&self.name), fillers)
    }

    /// The row and the sheet's names for the field.
    pub fn origin(&self) -> String {
        format!("row {}: {}", self.row, excerpt(format!("{} {}", self.label, self.name).trim()))
    }
}

/// The bytes of `entries`, with each group counted `times(group)` times.
pub fn bytes(entries: &[Entry], times: fn(&Group) -> u32) -> i64 {
    let size = |entry: &Entry| match entry {
        Entry::Field(field) => field.picture.width.into(),
        Entry::Group(group) => bytes(&group.entries, times).saturating_mul(times(group).into()),
    };
    entries.iter().map(size).fold(0, i64::saturating_add).min(u32::MAX.into())
}

pub fn fields(entries: &[Entry]) -> impl Iterator<Item = &Field> {
    entries.iter().filter_map(|entry| match entry {
        Entry::Field(field) => Some(field),
        Entry::Group(_) => None,
    })
}
