//! Everything that was dropped, cut or corrected in one reply. A finding names a field, and never
//! holds a value.

use std::fmt;

use crate::bounds;

/// Stands for a field whose name is not kept.
pub const OTHER_FIELD: &str = "(other)";

#[derive(Default)]
pub struct Findings {
    /// The provider's `drop_invalid_values`.
    pub drops_invalid_values: bool,
    /// Whether reading continues after a fault. The reply is still refused.
    pub lists_every_fault: bool,
    all: Vec<Finding>,
}

pub struct Finding {
    pub kind: FindingKind,
    /// Such as `trans_list.trans_memo`.
    pub field: String,
    /// The first occurrence, such as `trans_list[3].trans_memo`.
    first: String,
    /// For a fault, what is wrong.
    problem: String,
    pub count: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FindingKind {
    Fault,
    UnknownField,
    NoValue,
    InvalidValue,
    Respelled,
    CutText,
    ReplacedCharacter,
    CorrectedCount,
    UnlistedCode,
    UnmatchedPath,
    FilteredRow,
    AssetWithoutScope,
    ExtraRows,
}

/// The lists around a field, each with the number of its current row.
pub type Rows<'a> = [(&'a str, usize)];

impl Findings {
    pub fn new(drops_invalid_values: bool) -> Self {
        Self { drops_invalid_values, ..Self::default() }
    }

    pub fn note(&mut self, kind: FindingKind, rows: &Rows, name: &str) {
        self.add(kind, rows, name, String::new());
    }

    /// Notes a fault. Returns its description as an error, unless every fault is to be listed.
    pub fn fault(
        &mut self,
        rows: &Rows,
        name: &str,
        problem: impl fmt::Display,
    ) -> Result<(), String> {
        self.add(FindingKind::Fault, rows, name, problem.to_string());
        if self.lists_every_fault { Ok(()) } else { Err(format!("{} {problem}", path(rows, name))) }
    }

    /// Notes a fault after which nothing more can be read, and returns its description.
    pub fn fatal(&mut self, rows: &Rows, name: &str, problem: impl fmt::Display) -> String {
        self.fault(rows, name, &problem).ok();
        format!("{} {problem}", path(rows, name))
    }

    pub fn has_fault_in(&self, rows: &Rows, name: &str) -> bool {
        self.faults().any(|it| it.is_about(rows, name))
    }

    pub fn faults(&self) -> impl Iterator<Item = &Finding> {
        self.iter().filter(|it| it.kind == FindingKind::Fault)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Finding> {
        self.all.iter()
    }

    fn add(&mut self, kind: FindingKind, rows: &Rows, name: &str, problem: String) {
        let is_same = |it: &Finding, rows: &Rows, name: &str| {
            it.kind == kind && it.problem == problem && it.is_about(rows, name)
        };
        // Only unknown fields can have more names than the schema has.
        let is_unbounded = kind == FindingKind::UnknownField
            && (name.len() > bounds::FINDING_NAME_BYTES
                || (self.all.len() >= bounds::REPLY_FINDINGS
                    && !self.iter().any(|it| is_same(it, rows, name))));
        let (rows, name) = if is_unbounded { (&[][..], OTHER_FIELD) } else { (rows, name) };
        if let Some(earlier) = self.all.iter_mut().find(|it| is_same(it, rows, name)) {
            earlier.count += 1;
            return;
        }
        let steps =
            rows.iter().map(|(list, _)| *list).chain([name]).filter(|step| !step.is_empty());
        let field = steps.collect::<Vec<_>>().join(".");
        self.all.push(Finding { kind, field, first: path(rows, name), problem, count: 1 });
    }
}

impl Finding {
    /// The finding without its count.
    pub fn describe(&self) -> String {
        let what = if self.problem.is_empty() { self.kind.text().1 } else { &self.problem };
        format!("{} {what}", self.first.escape_debug())
    }

    /// The finding for a log or a report, which must hold no data.
    pub fn without_data(&self) -> String {
        format!("{} {}", self.label(), self.kind.text().1)
    }

    /// Some systems use data as keys, such as an account number or a person's name. So a label keeps
    /// only a key that looks like an identifier in a program.
    pub(super) fn label(&self) -> &str {
        let bytes = || self.field.bytes();
        let is_a_name = bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte))
            && bytes().filter(u8::is_ascii_digit).count() <= 2;
        if is_a_name || self.kind != FindingKind::UnknownField { &self.field } else { OTHER_FIELD }
    }

    fn is_about(&self, rows: &Rows, name: &str) -> bool {
        let rest = rows.iter().try_fold(&*self.field, |rest, (list, _)| {
            rest.strip_prefix(list).map(|rest| rest.strip_prefix('.').unwrap_or(rest))
        });
        rest == Some(name)
    }
}

impl FindingKind {
    /// The metric's label, and the words that follow a field's name.
    pub fn text(self) -> (&'static str, &'static str) {
        match self {
            Self::Fault => ("fault", "is not valid, so the reply was refused"),
            Self::UnknownField => ("unknown_field", "was dropped: the standard has no such field"),
            Self::NoValue => ("no_value", "was dropped: its text means that there is no value"),
            Self::InvalidValue => ("invalid_value", "was dropped: it is not valid"),
            Self::Respelled => ("respelled", "was rewritten in the standard's format"),
            Self::CutText => ("cut_text", "was cut: it is too long, or ends in half a character"),
            Self::ReplacedCharacter => {
                ("replaced_character", "has a character that cannot be decoded, which was replaced")
            }
            Self::CorrectedCount => ("corrected_count", "was corrected to the number of rows"),
            Self::UnlistedCode => {
                ("unlisted_code", "is not in the standard's code table, but was sent")
            }
            Self::UnmatchedPath => {
                ("unmatched_path", "has an `at` in the mapping that matched nothing")
            }
            Self::FilteredRow => ("filtered_row", "was dropped by the mapping's filter"),
            Self::AssetWithoutScope => (
                "asset_without_scope",
                "is an asset under no scope, so no subject can consent to it",
            ),
            Self::ExtraRows => ("extra_rows", "has more rows than `limit`, so the relay pages it"),
        }
    }
}

/// Such as `trans_list[3].trans_amt`. An empty `name` stands for the row, or for the whole reply.
fn path(rows: &Rows, name: &str) -> String {
    let steps = rows.iter().map(|(list, row)| format!("{list}[{row}]"));
    let steps: Vec<_> = steps.chain((!name.is_empty()).then(|| name.to_owned())).collect();
    if steps.is_empty() { "the reply".to_owned() } else { steps.join(".") }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.describe())?;
        if self.count > 1 { write!(f, " ({} times)", self.count) } else { Ok(()) }
    }
}
