//! Converts one value between the provider's format and the standard's format. A `Problem` never
//! quotes the value.

use super::text::Charset;
use anyhow::{Context, Result, ensure};
use jiff::civil::{self, DateTime, Time};
use jiff::fmt::strtime;

use super::number::{Sign, read_number, without_zeros, write_number};
use super::source::{self, ANY_OTHER, Pad, Table};
use super::text::Problem;
use crate::catalogue::{ValueType, unpadded};
use crate::time::korea;

pub struct Spelling {
    /// In bytes. Only a telegram has widths.
    pub width: Option<usize>,
    form: Form,
    pad: Pad,
    is_packed: bool,
    /// The texts that mean "no value" for this provider, in addition to empty text.
    absent: Vec<String>,
}

enum Form {
    Text {
        is_prose: bool,
    },
    Number {
        decimals: usize,
        sign: Option<Sign>,
        group: Option<char>,
    },
    /// A date, a time or a month, in the first of `formats` that matches. If `formats` is empty,
    /// the standard's format applies.
    Moment {
        kind: ValueType,
        formats: Vec<String>,
    },
    Codes(Table),
}

const SAMPLE: DateTime = civil::datetime(2021, 12, 31, 23, 59, 58, 0);

impl Spelling {
    pub fn new(
        item: &source::Item,
        kind: ValueType,
        file: &source::File,
        is_reply: bool,
    ) -> Result<Self> {
        let formats = &file.formats;
        let listed =
            |formats: &[&Option<String>]| formats.iter().copied().flatten().cloned().collect();
        let form = match (&item.codes, &item.format, kind) {
            (Some(name), None, _) => {
                let table =
                    file.codes.get(name).with_context(|| format!("there is no `codes.{name}`"))?;
                codes(table, kind, is_reply).with_context(|| format!("`codes.{name}`"))?
            }
            (Some(_), Some(_), _) => anyhow::bail!("`codes` and `format` cannot be combined"),
            (None, Some(format), _) => {
                Form::Moment { kind: moment_kind(kind)?, formats: vec![format.clone()] }
            }
            (.., ValueType::Date | ValueType::DashedDate) => {
                Form::Moment { kind, formats: listed(&[&formats.date]) }
            }
            (.., ValueType::Time) => Form::Moment { kind, formats: listed(&[&formats.time]) },
            (.., ValueType::Month | ValueType::DashedMonth) => {
                Form::Moment { kind, formats: listed(&[&formats.month]) }
            }
            (.., ValueType::TimeOrDate) => {
                Form::Moment { kind, formats: listed(&[&formats.time, &formats.date]) }
            }
            (.., ValueType::Boolean) => match &formats.boolean {
                Some(table) => codes(table, kind, is_reply).context("`formats.boolean`")?,
                None => Form::Text { is_prose: false },
            },
            (.., ValueType::Number { .. }) => {
                let decimals = item.decimals.unwrap_or(0).into();
                ensure!(
                    formats.group.is_none_or(|c| ", '_".contains(c)),
                    "`formats.group` must be a comma, space, ' or _"
                );
                Form::Number { decimals, sign: item.sign, group: formats.group }
            }
            (.., kind) => Form::Text { is_prose: matches!(kind, ValueType::Prose { .. }) },
        };
        let is_number = matches!(form, Form::Number { .. });
        ensure!(
            is_number || (item.decimals.is_none() && item.sign.is_none()),
            "only a number can have `decimals` or `sign`"
        );
        // The standard types a timestamp and a month as numbers.
        let is_moment = item
            .field
            .as_ref()
            .is_some_and(|it| it.ends_with("timestamp") || it.ends_with("month"));
        ensure!(
            !is_number || is_moment || item.then.is_none(),
            "`then` would join two numbers into another number; use `either` or `sign_of`"
        );
        ensure!(
            !item.packed
                || (item.width.is_some()
                    && item.pad.is_none()
                    && item.sign.is_none_or(|it| it == Sign::Leading)),
            "`packed` needs a `width`, and cannot have `pad` or a `sign` other than `leading`"
        );
        ensure!(
            !item.packed || is_number || matches!(form, Form::Moment { .. }),
            "only a number or a date can be `packed`"
        );
        if let Form::Moment { kind, formats } = &form {
            for format in formats {
                // A request may send only a part of `$now`, but a reply must give a complete value.
                let read =
                    write_moment(SAMPLE, format).map(|text| read_moment(&text, format, *kind));
                let is_enough =
                    |read: Option<String>| read.is_some() || !is_reply || item.echo.is_some();
                ensure!(read.is_some_and(is_enough), "the format {format:?} cannot give a {kind}");
            }
        }
        ensure!(item.pad.is_none() || item.width.is_some(), "`pad` needs a `width`");
        let pad = item.pad.unwrap_or(if is_number { Pad::ZerosBefore } else { Pad::SpacesAfter });
        let width = item.width.map(|width| width.get().into());
        Ok(Self { width, form, pad, is_packed: item.packed, absent: item.absent.clone() })
    }

    /// Whether `text` means "no value". `"0"` in `absent` matches any number of zeros.
    pub fn is_absent(&self, text: &str) -> bool {
        let text = unpadded(text);
        let is_zero = || text.bytes().all(|byte| b"0+-.".contains(&byte));
        text.is_empty() || self.absent.iter().any(|mark| mark == text || (mark == "0" && is_zero()))
    }

    /// Converts the provider's text to the standard's format.
    pub fn read(&self, text: &str) -> Result<Option<String>, Problem> {
        if self.is_absent(text) {
            return Ok(None);
        }
        let text = unpadded(text);
        let bare = if self.pad == Pad::ZerosBefore { without_zeros(text) } else { text };
        Ok(Some(match &self.form {
            Form::Text { .. } => bare.to_owned(),
            Form::Codes(table) => {
                let code = [text, bare, ANY_OTHER].into_iter().find_map(|code| table.get(code));
                code.ok_or("is not in its table of codes")?.clone()
            }
            Form::Number { decimals, sign, group } => {
                let is_dressed = self.width.is_some()
                    || *decimals > 0
                    || sign.is_some()
                    || group.is_some_and(|group| text.contains(group));
                if is_dressed {
                    read_number(text, *decimals, *sign, *group)
                        .ok_or("is not a number in the mapping's format")?
                } else {
                    text.to_owned()
                }
            }
            // Such as 00000000 and 0000-00-00.
            Form::Moment { .. } if text.bytes().all(|byte| b"0-./: ".contains(&byte)) => {
                return Ok(None);
            }
            Form::Moment { kind, formats } => {
                let read = formats.iter().find_map(|format| read_moment(text, format, *kind));
                // `TimeOrDate` has two formats. If the mapping sets only one, the other is the
                // standard's format.
                let may_be_standard = formats.is_empty() || *kind == ValueType::TimeOrDate;
                let standard = || may_be_standard.then(|| text.to_owned());
                read.or_else(standard).ok_or("is not a date or time in the mapping's format")?
            }
        }))
    }

    /// Converts a value from the standard's format to the provider's format.
    pub fn write(&self, value: &str) -> Result<String, Problem> {
        match &self.form {
            Form::Text { .. } => Ok(value.to_owned()),
            Form::Codes(table) => {
                let code =
                    table.iter().find(|(own, standard)| *standard == value && *own != ANY_OTHER);
                code.map(|(own, _)| own.clone()).ok_or("has no code at the provider")
            }
            Form::Number { decimals, sign, .. } => write_number(value, *decimals, *sign),
            Form::Moment { formats, .. } => {
                // A `search_timestamp` of 0 means that there is no timestamp.
                if value.bytes().all(|byte| byte == b'0') {
                    return Ok(String::new());
                }
                let bytes = value.as_bytes();
                let day = korea::parse_date(bytes).or_else(|| korea::parse_month(bytes));
                let day = day.or_else(|| korea::parse_dashed(bytes));
                let format = if day.is_some() { formats.last() } else { formats.first() };
                let Some(format) = format else { return Ok(value.to_owned()) };
                let moment = korea::parse_time(bytes).or(day.map(DateTime::from));
                moment
                    .and_then(|moment| write_moment(moment, format))
                    .ok_or("is not a date or time")
            }
        }
    }

    /// The bytes of `text`, padded to the width. Text that is too long is refused, never truncated.
    pub fn fit(&self, text: &str, encoding: Charset) -> Result<Vec<u8>, Problem> {
        let mut bytes = encoding.encode(text)?;
        let Some(width) = self.width else { return Ok(bytes) };
        if self.is_packed {
            return super::number::pack(text, width);
        }
        let room = width.checked_sub(bytes.len()).ok_or("is too long for the provider's field")?;
        let (at, filling) = match self.pad {
            Pad::SpacesAfter => (bytes.len(), encoding.space()),
            Pad::SpacesBefore => (0, encoding.space()),
            Pad::ZerosBefore => (usize::from(text.starts_with('+')), encoding.zero()),
        };
        bytes.splice(at..at, std::iter::repeat_n(filling, room));
        Ok(bytes)
    }

    /// The text of a telegram's field, without trailing padding.
    pub fn unfit(&self, bytes: &[u8], encoding: Charset) -> Result<String, Problem> {
        let is_padding = |byte: &&u8| [encoding.space(), 0].contains(byte);
        let kept = bytes.len() - bytes.iter().rev().take_while(is_padding).count();
        if self.is_packed && kept > 0 {
            return super::number::unpack(bytes).ok_or("is not a packed decimal");
        }
        encoding.expect(&bytes[..kept])?;
        Ok(encoding.decode(&bytes[..kept]).into_owned())
    }

    /// The number that has only nines in this field. A field without a width takes nine digits.
    pub fn largest_count(&self) -> u64 {
        let digits =
            self.width.map_or(9, |width| if self.is_packed { 2 * width - 1 } else { width });
        (0..digits.min(18)).fold(0, |nines, _| nines * 10 + 9)
    }

    /// Whether `text`, which could not be read, is a usual way to write that there is no value.
    pub fn means_no_value(&self, text: &str) -> bool {
        let kind =
            if let Form::Moment { kind, .. } = self.form { kind } else { ValueType::Boolean };
        kind.means_no_value(unpadded(text))
    }

    /// Whether the value is free text, in which a damaged character can be replaced.
    pub fn is_prose(&self) -> bool {
        matches!(self.form, Form::Text { is_prose: true })
    }

    /// Whether `bytes` hold nothing but padding and zeros.
    pub fn is_blank(&self, bytes: &[u8], encoding: Charset) -> bool {
        bytes.iter().all(|byte| [encoding.space(), encoding.zero(), 0].contains(byte))
            || (self.is_packed && super::number::unpack(bytes).is_some_and(|it| it == "0"))
    }
}

fn moment_kind(kind: ValueType) -> Result<ValueType> {
    match kind {
        ValueType::Number { digits: 6, scale: 0 } => Ok(ValueType::Month),
        ValueType::Number { digits: 14.., scale: 0 } => Ok(ValueType::Time),
        ValueType::Date
        | ValueType::Time
        | ValueType::TimeOrDate
        | ValueType::Month
        | ValueType::DashedDate
        | ValueType::DashedMonth => Ok(kind),
        _ => anyhow::bail!("a field of type {kind} cannot have a `format`"),
    }
}

fn codes(table: &Table, kind: ValueType, is_reply: bool) -> Result<Form> {
    for (position, standard) in table.values().enumerate() {
        ensure!(kind.is_standard(standard.as_bytes()), "{standard:?} is not a valid {kind}");
        let is_alone = table.values().take(position).all(|earlier| earlier != standard);
        ensure!(is_reply || is_alone, "a request cannot choose between two codes for {standard:?}");
    }
    Ok(Form::Codes(table.clone()))
}

fn read_moment(text: &str, format: &str, kind: ValueType) -> Option<String> {
    let parts = strtime::parse(format, text).ok()?;
    // Without separators, a missing digit would shift the others: 2024111.
    if text.bytes().all(|byte| byte.is_ascii_digit()) && parts.to_string(format).ok()? != text {
        return None;
    }
    // %Y also accepts two digits, and would read 24.02.29 as the year 24.
    if parts.year().is_some_and(|year| year < 1000 && !text.contains(&format!("{year:04}"))) {
        return None;
    }
    if kind == ValueType::Month {
        return Some(format!("{:04}{:02}", parts.year()?, parts.month()?));
    }
    if kind == ValueType::DashedMonth {
        return Some(format!("{:04}-{:02}", parts.year()?, parts.month()?));
    }
    let has_time = parts.hour().is_some();
    let time = if has_time { parts.to_time().ok()? } else { Time::midnight() };
    let mut moment = parts.to_date().ok()?.to_datetime(time);
    if let Some(offset) = parts.offset() {
        moment = korea::time(offset.to_timestamp(moment).ok()?);
    }
    match kind {
        ValueType::Time | ValueType::TimeOrDate if has_time => {
            Some(moment.strftime("%Y%m%d%H%M%S").to_string())
        }
        ValueType::Time => None,
        ValueType::DashedDate => Some(moment.date().to_string()),
        _ => Some(korea::format_date(moment.date())),
    }
}

fn write_moment(moment: DateTime, format: &str) -> Option<String> {
    let mut parts = strtime::BrokenDownTime::from(moment);
    parts.set_offset(Some(korea::OFFSET));
    parts.to_string(format).ok()
}
