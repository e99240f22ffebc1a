//! The template language of `products/`. A field's value is text with `{placeholders}`.
//!
//! | Placeholder | Value |
//! |---|---|
//! | `{name}` | an earlier field, a fact of the asset, or a word from `words.toml` |
//! | `{subject}`, `{opened}` | the subject's name; the day the asset was opened |
//! | `{date}`, `{time}` | the transaction's date and time; otherwise the reply's |
//! | `{opening}`, `{balance}`, `{debt}` | the opening balance; the balance; the unsigned balance |
//! | `{amount}`, `{count}` | the transaction's amount; the number of transactions so far |
//! | `{maybe name}` | omits the field if the asset has no such fact |
//! | `{digits 9}`, `{number 1, 50}` | digits; a number in a range |
//! | `{pick A, B}` | one of the choices; in one row, lists of equal length use the same position |
//! | `{flow A, B}` | A if the balance rose, B if it fell |
//! | `{times x, 1.04}`, `{sum x, y}`, `{less x, y}` | whole numbers, rounded towards zero |
//! | `{anniversary 30}`, `{month -1}` | `opened` plus years; YYYYMM, counted from `date` |
//!
//! An argument that starts with a lowercase letter is a name. An array of tables is a nested list.

use std::collections::HashMap;
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow, bail};
use jiff::Span;
use jiff::civil::{Date, DateTime};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::DTIME;
use super::ledger::Entry;
use super::seed::Seed;

pub type Object = Map<String, Value>;

/// The templates of an object's fields, in order.
#[derive(Default, Deserialize)]
pub struct Fields(Object);

/// The values that a template can refer to.
#[derive(Clone)]
pub struct Scope<'a> {
    seed: Seed,
    opened: Date,
    date: Date,
    rose: bool,
    values: Vec<(&'a str, String)>,
}

const DATE: &str = "%Y%m%d";

static WORDS: LazyLock<Result<HashMap<String, Vec<String>>, toml::de::Error>> =
    LazyLock::new(|| toml::from_str(include_str!("words.toml")));

impl Fields {
    /// Each filled field is added to the scope, so later fields can refer to it.
    pub fn fill<'a>(&'a self, scope: &mut Scope<'a>) -> Result<Object> {
        scope.fill(&self.0)
    }
}

/// Adds `NAME_cnt` and `NAME_list`.
pub fn put_list(object: &mut Object, name: &str, rows: Vec<Object>) {
    object.insert(format!("{name}_cnt"), rows.len().to_string().into());
    object.insert(format!("{name}_list"), rows.into());
}

impl<'a> Scope<'a> {
    pub fn new(seed: Seed, subject: &str, opened: Date) -> Self {
        let values =
            vec![("subject", subject.into()), ("opened", opened.strftime(DATE).to_string())];
        Self { seed, opened, date: opened, rose: true, values }
    }

    pub fn with_entry(mut self, entry: &Entry) -> Self {
        self.rose = entry.change > 0;
        self.values.extend([
            ("opening", entry.opening.abs().to_string()),
            ("balance", entry.balance.to_string()),
            ("debt", entry.balance.abs().to_string()),
            ("amount", entry.change.abs().to_string()),
            ("count", (entry.number + 1).to_string()),
        ]);
        self.on(entry.time)
    }

    pub fn on(mut self, time: DateTime) -> Self {
        self.date = time.date();
        self.values.push(("date", time.strftime(DATE).to_string()));
        self.values.push(("time", time.strftime(DTIME).to_string()));
        self
    }

    /// A copy of the scope with a separate seed for row `number`.
    pub fn row(&self, number: usize) -> Self {
        Self { seed: self.seed.and(number), ..self.clone() }
    }

    pub fn value(&self, name: &str) -> Option<&str> {
        self.values.iter().rfind(|(own, _)| *own == name).map(|(_, value)| value.as_str())
    }

    fn fill(&mut self, templates: &'a Object) -> Result<Object> {
        let mut object = Object::new();
        for (name, template) in templates {
            if let (Value::Array(rows), Some(list)) = (template, name.strip_suffix("_list")) {
                let rows = rows.iter().enumerate().map(|(number, row)| {
                    self.row(number).fill(row.as_object().context("a row is not a table")?)
                });
                put_list(&mut object, list, rows.collect::<Result<_>>()?);
                continue;
            }
            let template = template.as_str().with_context(|| format!("{name} is not a string"))?;
            let text = self.expand(name, template).with_context(|| format!("field {name}"))?;
            if !text.is_empty() {
                object.insert(name.clone(), text.as_str().into());
                self.values.push((name, text));
            }
        }
        Ok(object)
    }

    fn expand(&self, field: &str, mut template: &str) -> Result<String> {
        let mut text = String::new();
        while let Some((before, rest)) = template.split_once('{') {
            let (placeholder, after) =
                rest.split_once('}').context("a placeholder has no closing brace")?;
            text += before;
            text += &self.evaluate(placeholder, self.seed.and((field, after.len())))?;
            template = after;
        }
        Ok(text + template)
    }

    fn evaluate(&self, placeholder: &str, chance: Seed) -> Result<String> {
        let Some((function, arguments)) = placeholder.split_once(' ') else {
            return self.argument(placeholder);
        };
        let arguments: Vec<_> = arguments.split(',').map(str::trim).collect();
        let number = |argument| anyhow::Ok(self.argument(argument)?.parse::<i64>()?);
        Ok(match (function, arguments.as_slice()) {
            ("maybe", [name]) => self.value(name).unwrap_or_default().into(),
            ("digits", [count]) => {
                (0..number(count)?).map(|at| chance.and(at).between(0, 9).to_string()).collect()
            }
            ("number", [low, high]) => chance.between(number(low)?, number(high)?).to_string(),
            ("pick", choices) => self.argument(self.seed.pick(choices).context("no choices")?)?,
            ("flow", [up, down]) => self.argument(if self.rose { up } else { down })?,
            ("sum", [left, right]) => (number(left)? + number(right)?).to_string(),
            ("less", [left, right]) => (number(left)? - number(right)?).to_string(),
            ("times", [value, factor]) => {
                let decimals = factor.split_once('.').map_or(0, |(_, fraction)| fraction.len());
                let product = number(value)? * factor.replace('.', "").parse::<i64>()?;
                (product / 10_i64.pow(decimals.try_into()?)).to_string()
            }
            ("anniversary", [years]) => {
                let day = self.opened.checked_add(Span::new().try_years(number(years)?)?)?;
                day.strftime(DATE).to_string()
            }
            ("month", [months]) => {
                let day = self.date.checked_add(Span::new().try_months(number(months)?)?)?;
                day.strftime("%Y%m").to_string()
            }
            _ => bail!("unknown placeholder {{{placeholder}}}"),
        })
    }

    fn argument(&self, text: &str) -> Result<String> {
        if !text.starts_with(|first: char| first.is_ascii_lowercase()) {
            return Ok(text.into());
        }
        if let Some(value) = self.value(text) {
            return Ok(value.into());
        }
        let words = WORDS.as_ref().map_err(|error| anyhow!("words.toml: {error}"))?;
        let word = words.get(text).and_then(|words| self.seed.pick(words));
        word.cloned().with_context(|| format!("no field, fact or word is named {text}"))
    }
}
