//! Writes the items of one request or reply, and marks what is unmatched or unfilled.

use std::collections::BTreeSet;

use super::layout::{self, Direction, Entry, Field, Group};
use super::names::{self, Match, Target};
use super::output::{Output, quoted};
use super::standard::Standard;
use super::words::{excerpt, key};
use super::{remarks, spelling};
use crate::catalogue::{
    self, Api, Kind, LIMIT, NEXT_PAGE, ORG_CODE, RSP_CODE, RSP_MSG, SEARCH_TIMESTAMP, Schema,
    ValueType,
};

const SENT: [&str; 11] = [
    "$ci",
    "$sequence",
    "$tran_id",
    "$now",
    "$today",
    "$clock",
    "$job",
    "$position",
    "$page",
    LIMIT,
    NEXT_PAGE,
];
const READ: [&str; 4] = [RSP_CODE, "$more", "$total", NEXT_PAGE];
const ECHOED: [&str; 4] = ["$ci", "$sequence", "$tran_id", "$job"];
const CI_WIDTH: u32 = 88;

/// What the items of one API have done so far. An API starts with a copy of the header's.
#[derive(Clone, Default)]
pub struct Exchange {
    pub sent: BTreeSet<String>,
    pub read: BTreeSet<String>,
    pub echoed: BTreeSet<String>,
    pub success_code: Option<String>,
    pub job: Option<String>,
}

pub struct Items<'a> {
    pub out: &'a mut Output,
    pub exchange: &'a mut Exchange,
    pub standard: &'a Standard<'a>,
    /// `None` in the header.
    pub api: Option<&'a Api>,
}

impl Items<'_> {
    pub fn request(&mut self, entries: &[Entry], is_shared: bool) {
        let schema = self.api.map(|api| &api.request);
        let subject = self.api.and_then(|api| Some(&*api.request.fields[api.subject?].name));
        let mut targets = targets(schema, &[&SENT[..], &READ, &[SEARCH_TIMESTAMP]].concat());
        targets.retain(|target| Some(target.name) != subject);
        let mut matches = assign(entries, &targets).into_iter();
        // In a layout that serves both directions, the request leaves the reply's fields blank.
        let of_reply = self.api.filter(|_| is_shared).map(|api| &api.reply);
        let mut in_reply = assign(entries, &self::targets(of_reply, &[])).into_iter();
        for entry in entries {
            let field = match entry {
                Entry::Field(field) => field,
                Entry::Group(group) => {
                    self.unmatched_group(group, "a request cannot have a repeated section");
                    continue;
                }
            };
            let (found, in_reply) = (matches.next().unwrap_or(Match::Nothing), in_reply.next());
            match found {
                Match::To(name) if READ.contains(&name) && name != NEXT_PAGE => self.filler(field),
                Match::To(name) => self.send(field, name, find(schema, name)),
                Match::Nothing if matches!(in_reply, Some(Match::To(_))) => self.filler(field),
                other => self.unmatched(field, &other, Direction::Request),
            }
        }
        for field in schema.iter().flat_map(|schema| &schema.fields) {
            let is_dispensable = [ORG_CODE, LIMIT, SEARCH_TIMESTAMP].contains(&&*field.name);
            if !field.optional && !is_dispensable && !self.exchange.sent.contains(&field.name) {
                self.out.mark("", &format!("nothing sends the required {}", named(field)));
            }
        }
    }

    fn send(&mut self, field: &Field, name: &str, target: Option<&catalogue::Field>) {
        let width = field.picture.width;
        let needed = match name {
            "$ci" => CI_WIDTH,
            "$tran_id" => self.standard.tran_id_bytes.try_into().unwrap_or(u32::MAX),
            "$now" => 14,
            "$today" => 8,
            "$clock" => 6,
            ORG_CODE => 10,
            _ => 1,
        };
        if width < needed {
            let point =
                format!("{} is too narrow for the {needed} bytes of {name}", field.origin());
            return self.out.mark(&format!("{{ width = {width} }},"), &point);
        }
        self.exchange.sent.insert(name.to_owned());
        let (keys, doubt) = match (name, target) {
            ("$today", _) => (format!("width = {width}, format = \"%Y%m%d\""), None),
            ("$clock", _) => (format!("width = {width}, format = \"%H%M%S\""), None),
            (LIMIT, _) if width < 3 => {
                (format!("width = {width}, most = {}", 10_u32.pow(width) - 1), None)
            }
            (_, Some(target)) => spelling::of(field, width, target),
            _ => (format!("width = {width}"), None),
        };
        if name == "$job" {
            self.exchange.job = remarks::constant(field, Direction::Request);
        }
        let name = if ["$today", "$clock"].contains(&name) { "$now" } else { name };
        self.item(&format!("field = {}, {keys}", quoted(name)), field, doubt);
    }

    pub fn reply(&mut self, entries: &[Entry]) {
        self.object(entries, self.api.map(|api| &api.reply), true);
    }

    fn object(&mut self, entries: &[Entry], schema: Option<&Schema>, is_top: bool) {
        let mut own = Vec::new();
        if is_top {
            own.extend(SENT.iter().chain(&READ).chain(&[SEARCH_TIMESTAMP]));
            own.extend(self.api.iter().flat_map(|api| &api.request.fields).map(|it| &*it.name));
        }
        let mut targets = targets(schema, &own);
        for target in targets.iter_mut().filter(|target| target.label.is_empty()) {
            let request = find(self.api.map(|api| &api.request), target.name);
            target.label = request.map_or("", |field| &field.label);
        }
        let mut matches = assign(entries, &targets).into_iter();
        let lists: Vec<_> = entries.iter().map(|entry| list_for(entry, entries, schema)).collect();
        let mut filled = if is_top { self.exchange.read.clone() } else { BTreeSet::new() };
        let mut rest = entries.iter().enumerate().peekable();
        while let Some((position, entry)) = rest.next() {
            let field = match entry {
                Entry::Field(field) => field,
                Entry::Group(group) => {
                    self.list(group, lists[position], schema, &mut filled);
                    continue;
                }
            };
            let mut found = matches.next().unwrap_or(Match::Nothing);
            // A count that stands just before a list is that list's count, unless it is a total.
            if let (Some(Some(list)), Some(schema)) = (lists.get(position + 1), schema)
                && let Kind::List { count, .. } = list.kind
                && found == Match::Nothing
                && remarks::is_count(field)
                && !matches.as_slice().contains(&Match::To(&schema.fields[count].name))
            {
                found = Match::To(&schema.fields[count].name);
            }
            let Match::To(name) = found else {
                self.unmatched(field, &found, Direction::Reply);
                continue;
            };
            match find(schema, name).filter(|_| !READ.contains(&name)) {
                Some(_) if filled.contains(name) => {
                    self.unmatched(field, &Match::Unsure(vec![name]), Direction::Reply);
                }
                Some(target) => {
                    let mut width = field.picture.width;
                    if rest.next_if(|(_, next)| is_time_of(field, next, target)).is_some() {
                        matches.next();
                        width += 6;
                        self.out.line("", "The next item is a date with the time that follows it.");
                    }
                    filled.insert(name.to_owned());
                    let (keys, doubt) = spelling::of(field, width, target);
                    self.item(&format!("field = {}, {keys}", quoted(name)), field, doubt);
                }
                None => self.control(field, name),
            }
        }
        for field in schema.iter().flat_map(|schema| &schema.fields) {
            let is_own = field.is_filled_by_relay() || [RSP_CODE, RSP_MSG].contains(&&*field.name);
            if !field.optional && !is_own && !filled.contains(&field.name) {
                self.out.mark("", &format!("nothing fills the required {}", named(field)));
            }
        }
    }

    /// A reply's field that is no data: the result, the paging, or a copy of the request's field.
    fn control(&mut self, field: &Field, name: &str) {
        let (width, sent) = (field.picture.width, &self.exchange.sent);
        let counts = sent.contains("$position") || sent.contains("$page");
        let is_usable = match name {
            NEXT_PAGE => sent.contains(NEXT_PAGE),
            "$more" => counts || sent.contains(NEXT_PAGE),
            "$total" => counts,
            _ => true,
        };
        let is_asset = |api: &Api| {
            [api.asset, api.part].iter().flatten().any(|at| api.request.fields[*at].name == name)
        };
        let is_read = READ.contains(&name) || (name == SEARCH_TIMESTAMP && self.api.is_none());
        if is_read && is_usable && self.exchange.read.insert(name.to_owned()) {
            if name == RSP_CODE {
                self.exchange.success_code = remarks::success_code(field).map(str::to_owned);
            }
            self.item(&format!("field = {}, width = {width}", quoted(name)), field, None);
        } else if !is_usable && name != "$total" {
            let point = format!("{} is {name}, but the request asks for no page", field.origin());
            self.out.mark(&format!("{{ width = {width} }},"), &point);
        } else if sent.contains(name) && (ECHOED.contains(&name) || self.api.is_some_and(is_asset))
        {
            self.exchange.echoed.insert(name.to_owned());
            self.item(&format!("echo = {}, width = {width}", quoted(name)), field, None);
        } else {
            self.filler(field);
        }
    }

    fn list(
        &mut self,
        group: &Group,
        list: Option<&catalogue::Field>,
        schema: Option<&Schema>,
        filled: &mut BTreeSet<String>,
    ) {
        let (Some(catalogue::Field { name, kind: Kind::List { count, rows }, .. }), Some(schema)) =
            (list.filter(|list| !filled.contains(&list.name)), schema)
        else {
            return self.unmatched_group(group, "matches no list of the standard");
        };
        filled.insert(name.clone());
        let count = &schema.fields[*count].name;
        let (slots, doubt) = match group.times {
            Some(times) if !group.is_variable => (format!(" slots = {times},"), None),
            _ if !filled.contains(count) => {
                (String::new(), Some(format!("needs {count} before it, or `slots`")))
            }
            Some(times) => (
                String::new(),
                Some(format!("needs `slots = {times}` if unused rows are sent too")),
            ),
            None => (String::new(), None),
        };
        let code = format!("{{ field = {},{slots} rows = [", quoted(name));
        match doubt {
            Some(doubt) => self.out.mark(&code, &format!("row {}: the list {doubt}", group.row)),
            None => self.out.line(&code, &format!("row {}", group.row)),
        }
        self.out.indent += 1;
        self.object(&group.entries, Some(rows), false);
        self.out.indent -= 1;
        self.out.line("] },", "");
    }

    /// `check` refuses the empty name, so the section's bytes cannot be forgotten.
    fn unmatched_group(&mut self, group: &Group, why: &str) {
        let point = format!("row {}: {}: {why}", group.row, excerpt(group.label.trim()));
        self.out.mark("{ field = \"\", rows = [", &point);
        self.out.indent += 1;
        for entry in &group.entries {
            match entry {
                Entry::Field(field) => self.filler(field),
                Entry::Group(inner) => self.unmatched_group(inner, why),
            }
        }
        self.out.indent -= 1;
        self.out.line("] },", "");
    }

    fn unmatched(&mut self, field: &Field, found: &Match, direction: Direction) {
        let width = field.picture.width;
        let constant = remarks::constant(field, direction);
        let why = match (found, constant) {
            (Match::Unsure(names), _) => format!("may be {}", names.join(" or ")),
            _ if field.is_filler() => return self.filler(field),
            (_, Some(constant)) => {
                // A column of values usually describes the request, or gives only an example.
                let is_unsure =
                    direction == Direction::Reply && key(&field.value) == key(&constant);
                let doubt = is_unsure
                    .then(|| "must have this value in every reply; confirm that".to_owned());
                return self.item(
                    &format!("value = {}, width = {width}", quoted(&constant)),
                    field,
                    doubt,
                );
            }
            _ => "matches no field".to_owned(),
        };
        let note = excerpt(format!("{} {}", field.value, field.note).trim());
        let note = if note.is_empty() { note } else { format!(" ({note})") };
        self.out
            .mark(&format!("{{ width = {width} }},"), &format!("{} {why}{note}", field.origin()));
    }

    fn filler(&mut self, field: &Field) {
        self.item(
            &format!("width = {}", field.picture.width),
            field,
            field.picture.doubt.map(str::to_owned),
        );
    }

    fn item(&mut self, keys: &str, field: &Field, doubt: Option<String>) {
        let code = format!("{{ {keys} }},");
        match doubt {
            Some(doubt) => self.out.mark(&code, &format!("{} {doubt}", field.origin())),
            None => self.out.line(&code, &field.origin()),
        }
    }
}

/// The plain fields of `schema`, and each of `own` that the schema lacks.
fn targets<'a>(schema: Option<&'a Schema>, own: &[&'a str]) -> Vec<Target<'a>> {
    let fields = schema.iter().flat_map(|schema| &schema.fields);
    let plain = fields
        .filter(|it| matches!(it.kind, Kind::Value(_) | Kind::Count(_)) && it.name != RSP_MSG);
    let mut targets: Vec<_> = plain.map(|it| Target { name: &it.name, label: &it.label }).collect();
    for name in own {
        if targets.iter().all(|target| target.name != *name) {
            targets.push(Target { name, label: "" });
        }
    }
    targets
}

fn assign<'a>(entries: &[Entry], targets: &[Target<'a>]) -> Vec<Match<'a>> {
    names::assign(&layout::fields(entries).collect::<Vec<_>>(), targets)
}

fn find<'a>(schema: Option<&'a Schema>, name: &str) -> Option<&'a catalogue::Field> {
    schema?.fields.iter().find(|field| field.name == name)
}

fn named(field: &catalogue::Field) -> String {
    format!("{} ({})", field.name, field.label)
}

/// The list for which `entry` has more matching fields than for any other list, and more than any
/// other group has.
fn list_for<'a>(
    entry: &Entry,
    siblings: &[Entry],
    schema: Option<&'a Schema>,
) -> Option<&'a catalogue::Field> {
    let score = |entry: &Entry, list: &catalogue::Field| {
        let (Entry::Group(group), Kind::List { rows, .. }) = (entry, &list.kind) else { return 0 };
        let matches = assign(&group.entries, &targets(Some(rows), &[]));
        let is_named = key(&group.label).contains(&key(&list.label));
        1 + usize::from(is_named) + matches.iter().filter(|it| matches!(it, Match::To(_))).count()
    };
    let fields = &schema?.fields;
    let (best, list) =
        fields.iter().map(|list| (score(entry, list), list)).max_by_key(|it| it.0)?;
    let is_only = best > 0
        && fields.iter().filter(|other| score(entry, other) >= best).count() == 1
        && siblings.iter().filter(|other| score(other, list) >= best).count() == 1;
    if is_only { Some(list) } else { None }
}

/// Whether `next` is the time of `date`, as 거래시간 is of 거래일자, and `target` takes both.
fn is_time_of(date: &Field, next: &Entry, target: &catalogue::Field) -> bool {
    let Entry::Field(time) = next else { return false };
    let takes_time = matches!(target.kind, Kind::Value(ValueType::Time | ValueType::TimeOrDate));
    let (day, clock) = (key(&date.label), key(&time.label));
    let stem = day.strip_suffix("일자").or(day.strip_suffix('일'));
    let is_same =
        stem.is_some() && stem == clock.strip_suffix("시간").or(clock.strip_suffix("시각"));
    takes_time && is_same && (date.picture.width, time.picture.width) == (8, 6)
}
