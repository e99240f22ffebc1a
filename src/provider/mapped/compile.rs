//! Compiles a mapping file's items into the layout model. Any undefined name is an error.

use super::text::Charset;
use anyhow::{Context, Result, anyhow, bail, ensure};
use http::Method;

use super::combine;
use super::layout::{COUNTER, Exchange, Filter, Given, Item, List, Role};
use super::protocol::Protocol;
use super::source::{self, Table};
use super::value_format::Spelling;
use crate::bounds;
use crate::catalogue::Field;
use crate::catalogue::{
    Api, Kind, LIMIT, NEXT_PAGE, ORG_CODE, RSP_CODE, RSP_MSG, SEARCH_TIMESTAMP, Schema, ValueType,
};

const TEXT: ValueType = ValueType::Code { class: "aNS", bytes: usize::MAX };

pub struct Compiler<'a> {
    pub file: &'a source::File,
    pub protocol: Protocol,
    pub encoding: Charset,
    pub tran_id_bytes: usize,
    /// The mapping file's folder, if requests will be sent.
    pub folder: Option<&'a std::path::Path>,
}

/// The names that the items of one layout may refer to. A link test has no schemas.
#[derive(Clone, Copy)]
struct Scope<'a> {
    request: Option<&'a Schema>,
    reply: Option<&'a Schema>,
    values: &'a Table,
    is_reply: bool,
    is_header: bool,
    is_row: bool,
}

impl Compiler<'_> {
    pub fn api(&self, source: &source::Api, api: &Api) -> Result<Exchange> {
        let scope = Scope {
            request: Some(&api.request),
            reply: Some(&api.reply),
            ..Scope::empty(&source.values)
        };
        let layout = |name, header: &[source::Item], own: &[source::Item], is_reply| {
            let (scope, in_header) = (Scope { is_reply, ..scope }, format!("header.{name}"));
            let mut items = self.items(&in_header, header, Scope { is_header: true, ..scope })?;
            items.extend(self.items(name, own, scope)?);
            anyhow::Ok(items)
        };
        let header = &self.file.header;
        let request = layout("request", &header.request, &source.request, false)?;
        let reply = layout("reply", &header.reply, &source.reply, true)?;
        let (method, path) = self.protocol.transport.read_call(source.call.as_deref())?;
        let after = |found: Option<usize>| found.map_or(0, |position| position + 1);
        let head = after(reply.iter().position(|item| matches!(item.role, Role::Result)))
            .max(after(reply.iter().position(Item::names_the_call)))
            .max(header.reply.len());
        let mut headers = super::headers::compile(self.file, source, self.folder)?;
        let is_soap = super::codec::soap::add_headers(&request, self.encoding, &mut headers);
        Ok(Exchange { method, path, request, reply, head, headers, is_soap })
    }

    /// A link test, a sign-on or a sign-off.
    pub fn control(&self, source: &source::Layouts) -> Result<Exchange> {
        let values = Table::new();
        let scope = Scope::empty(&values);
        let request = self.items("request", &source.request, scope)?;
        let reply = self.items("reply", &source.reply, Scope { is_reply: true, ..scope })?;
        ensure!(
            !request.is_empty() && !reply.is_empty(),
            "`request` and `reply` each need at least one item"
        );
        Ok(Exchange {
            method: Method::POST,
            path: String::new(),
            request,
            head: reply.len(),
            reply,
            headers: http::HeaderMap::new(),
            is_soap: false,
        })
    }

    fn items(&self, name: &str, sources: &[source::Item], scope: Scope) -> Result<Vec<Item>> {
        let item = |(position, source)| {
            self.item(source, scope).with_context(|| format!("`{name}[{position}]`"))
        };
        sources.iter().enumerate().map(item).collect()
    }

    fn item(&self, source: &source::Item, scope: Scope) -> Result<Item> {
        let (role, kind) = match (&source.field, &source.echo, &source.value) {
            (None, None, None) if source.sign_of.is_some() && scope.is_reply => {
                (combine::sign(source)?, TEXT)
            }
            (None, None, None) if source.rows.is_some() && scope.is_reply => {
                (self.section(source, scope)?, TEXT)
            }
            (None, None, None) => (Role::Filler, TEXT),
            (None, None, Some(value)) => (Role::Constant(value.clone()), TEXT),
            (Some(name), None, None) if !scope.is_reply => given(name, source, scope)?,
            (None, Some(name), None) if scope.is_reply => given(name, source, scope)?,
            (Some(name), None, _) if scope.is_reply => self.taken(name, source, scope)?,
            _ if scope.is_reply => bail!("`echo` cannot be combined with `field` or `value`"),
            _ => bail!("a request item cannot have `echo`, or both `field` and `value`"),
        };
        let is_list = matches!(role, Role::List(_) | Role::Section(_));
        check_keys(source, &role, scope)?;
        ensure!(
            is_list || (source.rows.is_none() && source.slots.is_none() && !source.may_be_absent),
            "only a list can have `rows`, `slots` or `may_be_absent`"
        );
        let is_limit = source.field.as_deref() == Some(LIMIT);
        ensure!(is_limit || source.most.is_none(), "only `limit` can have `most`");
        ensure!(
            !source.unquoted || (self.protocol.codec.has_unquoted_values() && !scope.is_reply),
            "only a JSON request can have `unquoted`"
        );
        ensure!(scope.is_reply || source.then.is_none(), "only a reply can have `then`");

        let fixed = source.value.as_ref().filter(|_| source.field.is_some());
        let is_placed = source.at.is_some() || source.width.is_some();
        if fixed.is_some() {
            ensure!(matches!(role, Role::Field), "only a plain field can be given a `value`");
            ensure!(
                !is_placed,
                "a field with a `value` is not read from the reply; remove `at` and `width`"
            );
        } else {
            self.protocol.codec.check_position(source, is_list)?;
        }
        let default = fixed.or(source.default.as_ref()).cloned();
        if let Some(default) = &default {
            ensure!(kind.is_standard(default.as_bytes()), "{default:?} is not a valid {kind}");
        }
        let name = [&source.field, &source.echo, &source.value, &source.sign_of]
            .into_iter()
            .flatten()
            .next();
        let field =
            name.zip(scope.reply).and_then(|(name, it)| Some(&it.fields[it.position(name)?]));
        let field =
            field.filter(|_| scope.is_reply && source.echo.is_none() && source.field.is_some());
        let filter =
            |texts: &Option<Vec<String>>, keeps| Some(Filter { texts: texts.clone()?, keeps });
        let item = Item {
            name: name.cloned().unwrap_or_else(|| "a filler".to_owned()),
            role,
            at: self.path(source.at.as_deref(), scope)?,
            then: self.path(source.then.as_deref(), scope)?,
            spelling: Spelling::new(source, kind, self.file, scope.is_reply)?,
            default,
            unquoted: source.unquoted,
            opt_in: field.and_then(|field| field.opt_in.clone()),
            may_be_dropped: field.is_some_and(Field::may_be_dropped),
            may_repeat: source.may_repeat,
            is_optional: field.is_some_and(|field| field.optional),
            filter: filter(&source.keep, true).or_else(|| filter(&source.drop, false)),
        };
        self.try_width(&item, kind).map_err(|problem| anyhow!("{} {problem}", item.name))?;
        Ok(item)
    }

    /// The role and the type of a reply item that has `field`.
    fn taken(&self, name: &str, source: &source::Item, scope: Scope) -> Result<(Role, ValueType)> {
        let field = scope.reply.and_then(|schema| Some(&schema.fields[schema.position(name)?]));
        Ok(match (name, field.map(|field| &field.kind)) {
            (RSP_CODE, _) if !scope.is_row => (Role::Result, TEXT),
            (NEXT_PAGE, _) if !scope.is_row => (Role::Key, TEXT),
            ("$more", _) if !scope.is_row => (Role::More, ValueType::Boolean),
            ("$total", _) if !scope.is_row => (Role::Total, COUNTER),
            (RSP_MSG, _) | (_, Some(Kind::IsConsent)) => {
                bail!("the relay fills {name} itself; remove this item")
            }
            ("$count", _) => (Role::SectionCount, COUNTER),
            (_, Some(Kind::Value(kind))) => {
                if field.is_some_and(Field::is_amount) {
                    combine::check_amount(source)?;
                }
                let either = source.either.then(|| combine::either(source, name, scope.reply));
                (either.transpose()?.unwrap_or(Role::Field), *kind)
            }
            (_, Some(Kind::Count(_))) => (Role::Count, COUNTER),
            (_, Some(Kind::List { count, rows })) => {
                let sources = source.rows.as_deref().filter(|rows| !rows.is_empty());
                let sources = sources.with_context(|| format!("{name} needs `rows`"))?;
                let inner = Scope { reply: Some(rows), is_row: true, is_header: false, ..scope };
                let list = List {
                    count: scope.reply.map(|s| s.fields[*count].name.clone()).unwrap_or_default(),
                    rows: self.items("rows", sources, inner)?,
                    slots: source.slots.map(|slots| slots.get().into()),
                    may_be_absent: source.may_be_absent,
                };
                (Role::List(list), TEXT)
            }
            (SEARCH_TIMESTAMP, None) if scope.is_header => (Role::Filler, COUNTER),
            (_, None) => bail!("the standard's reply has no field {name} at this level"),
        })
    }

    /// Rows that the standard lacks.
    fn section(&self, source: &source::Item, scope: Scope) -> Result<Role> {
        ensure!(
            source.at.is_none() && source.slots.is_none(),
            "`rows` without `field` cannot have `at` or `slots`"
        );
        let scope = Scope { reply: None, is_row: true, is_header: false, ..scope };
        Ok(Role::Section(self.items("rows", source.rows.as_deref().unwrap_or_default(), scope)?))
    }

    fn path(&self, path: Option<&str>, scope: Scope) -> Result<Vec<String>> {
        let Some(path) = path else { return Ok(Vec::new()) };
        let steps: Vec<&str> = path.split('/').collect();
        let is_sound = steps.len() <= bounds::DOCUMENT_DEPTH && !steps.contains(&"");
        ensure!(
            is_sound,
            "{path:?} has an empty name or too many levels; use a path such as a/b/c"
        );
        let step = |step: &str| {
            let name = |name: &str| {
                if scope.is_reply { self.protocol.codec.reply_step(name) } else { name.to_owned() }
            };
            super::codec::tree::step(step, name)
        };
        Ok(steps.into_iter().map(step).collect())
    }

    /// Encodes a sample value at load time, to find an error that would otherwise fail every call.
    fn try_width(&self, item: &Item, kind: ValueType) -> Result<(), &'static str> {
        let sample = match (&item.role, kind) {
            (Role::Constant(text), _) => return item.spelling.fit(text, self.encoding).map(drop),
            (Role::Given(Given::Limit { most }), _) => most.to_string(),
            (Role::Given(Given::Ci), _) => "C".repeat(88),
            (Role::Given(Given::TranId), _) => "T".repeat(self.tran_id_bytes),
            (Role::Given(_) | Role::Field, ValueType::Time) => "20211231235959".to_owned(),
            (Role::Given(_) | Role::Field, ValueType::Date) => "20211231".to_owned(),
            (Role::Given(_) | Role::Field, ValueType::Month) => "202112".to_owned(),
            (Role::Given(_) | Role::Field, ValueType::DashedDate) => "2021-12-31".to_owned(),
            (Role::Given(_) | Role::Field, ValueType::DashedMonth) => "2021-12".to_owned(),
            _ => return Ok(()),
        };
        item.spelling.fit(&item.spelling.write(&sample)?, self.encoding).map(drop)
    }
}

impl<'a> Scope<'a> {
    fn empty(values: &'a Table) -> Self {
        Self {
            request: None,
            reply: None,
            values,
            is_reply: false,
            is_header: false,
            is_row: false,
        }
    }
}

/// Refuses a key that has no effect on an item in this role.
fn check_keys(source: &source::Item, role: &Role, scope: Scope) -> Result<()> {
    let is_sign = matches!(role, Role::Sign { .. });
    ensure!(
        is_sign
            || [source.negative.is_some(), source.positive.is_some(), source.sign_of.is_some()]
                == [false; 3],
        "`sign_of`, `negative` and `positive` need a reply item of their own, without `field`"
    );
    ensure!(
        matches!(role, Role::Either(_)) || (!source.either && source.sets.is_empty()),
        "only an amount in a reply can have `either`, and `sets` needs `either`"
    );
    ensure!(
        matches!(role, Role::Given(Given::Sequence)) || !source.may_repeat,
        "only $sequence can have `may_repeat`"
    );
    let may_filter =
        scope.is_row && matches!(role, Role::Filler | Role::Field) && source.value.is_none();
    ensure!(
        usize::from(source.keep.is_some()) + usize::from(source.drop.is_some())
            <= usize::from(may_filter),
        "only a field or a filler in `rows` can have `keep` or `drop`, and not both"
    );
    Ok(())
}

/// The value that a request item sends, or that a reply item echoes.
fn given(name: &str, source: &source::Item, scope: Scope) -> Result<(Role, ValueType)> {
    let field = scope.request.and_then(|schema| Some(&schema.fields[schema.position(name)?]));
    let constant = name.strip_prefix('$').and_then(|name| scope.values.get(name));
    let (given, kind) = match (name, field.map(|field| &field.kind)) {
        ("$sequence", _) => (Given::Sequence, COUNTER),
        ("$now", _) => (Given::Now, ValueType::Time),
        _ if scope.request.is_none() => {
            bail!("a telegram that is about no subject cannot use {name}")
        }
        ("$tran_id", _) => (Given::TranId, TEXT),
        ("$ci", _) => (Given::Ci, TEXT),
        ("$api_type", _) => (Given::ApiType, TEXT),
        ("$offset", _) => (Given::Offset, COUNTER),
        ("$position", _) => (Given::Position, COUNTER),
        ("$page", _) => (Given::Page, COUNTER),
        (NEXT_PAGE, _) => (Given::Key, TEXT),
        (LIMIT, _) => {
            let most = source.most.map_or(bounds::PAGE_ROWS, Into::into);
            (Given::Limit { most }, COUNTER)
        }
        (_, Some(Kind::Value(kind))) => (Given::Field, *kind),
        // A header is shared by every API, including APIs that do not have these fields.
        (SEARCH_TIMESTAMP, _) if scope.is_header => (Given::Field, COUNTER),
        (ORG_CODE, _) if scope.is_header => (Given::Field, TEXT),
        _ => match constant {
            Some(value) => return Ok((Role::Constant(value.clone()), TEXT)),
            None if name.starts_with('$') => {
                bail!("{name} is neither built in nor defined in `values`")
            }
            None => bail!("the standard's request has no field {name}"),
        },
    };
    Ok((Role::Given(given), kind))
}
