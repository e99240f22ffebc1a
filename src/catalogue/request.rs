//! A request whose fields have been validated against its API. Only these values reach a provider.

use std::borrow::Cow;

use super::{Api, Kind, LIMIT, ValueProblem, ValueType};
use crate::bounds;
use crate::call::fields::Fields;
use crate::refusal::Refusal;

#[derive(Clone)]
pub struct Request<'a> {
    pub api: &'a Api,
    /// By position in `api.request`.
    values: Vec<Option<Cow<'a, str>>>,
}

impl<'a> Request<'a> {
    /// Keeps the fields that `api` defines, and drops all others.
    pub fn check(api: &'a Api, fields: &'a Fields<'_>) -> Result<Self, Refusal> {
        let values = (0..api.request.fields.len())
            .map(|position| Ok(Self::check_field(api, fields, position)?.map(Cow::Borrowed)))
            .collect::<Result<_, Refusal>>()?;
        Ok(Self { api, values })
    }

    /// The validated value of one field. The value is never corrected: the provider gets what the
    /// recipient sent.
    pub fn check_field(
        api: &Api,
        fields: &'a Fields<'_>,
        position: usize,
    ) -> Result<Option<&'a str>, Refusal> {
        let field = &api.request.fields[position];
        let (Kind::Value(kind), Some(value)) = (&field.kind, fields.get(&field.name)) else {
            return if field.optional { Ok(None) } else { fields.require(&field.name).map(Some) };
        };
        let printable = match kind {
            ValueType::Prose { .. } => !value.contains(char::is_control),
            ValueType::Number { .. } => !value.starts_with('-'),
            _ => value.bytes().all(|byte| byte.is_ascii_graphic()),
        };
        if !printable || !kind.is_standard(value.as_bytes()) {
            return Err(Refusal::bad_field(
                &field.name,
                ValueProblem::Malformed(*kind).to_string(),
            ));
        }
        let is_page_size = |rows| (1..=bounds::PAGE_ROWS).contains(&rows);
        if field.name == LIMIT && !value.parse().is_ok_and(is_page_size) {
            return Err(Refusal::bad_field(
                LIMIT,
                format!("is not from 1 to {}", bounds::PAGE_ROWS),
            ));
        }
        Ok(Some(value))
    }

    pub fn at(&self, position: usize) -> Option<&str> {
        self.values[position].as_deref()
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.at(self.api.request.position(name)?)
    }

    /// The asset, its seqno and its part. The limits count the call under these values.
    pub fn about(&self) -> [Option<&str>; 3] {
        [self.api.asset, self.api.seqno, self.api.part].map(|position| self.at(position?))
    }

    /// The same request with the field `name` set to `value`, if the API has that field.
    #[must_use]
    pub fn with(mut self, name: &str, value: &'a str) -> Self {
        if let Some(position) = self.api.request.position(name) {
            self.values[position] = Some(Cow::Borrowed(value));
        }
        self
    }

    /// Sets or removes the field `name`, if the API has that field.
    pub fn set(&mut self, name: &str, value: Option<String>) {
        if let Some(position) = self.api.request.position(name) {
            self.values[position] = value.map(Cow::Owned);
        }
    }

    /// The names and values of the fields that were given, in the standard's order.
    pub fn given(&self) -> impl Iterator<Item = (&str, &str)> {
        let fields = self.api.request.fields.iter().zip(&self.values);
        fields.filter_map(|(field, value)| Some((&*field.name, value.as_deref()?)))
    }
}
