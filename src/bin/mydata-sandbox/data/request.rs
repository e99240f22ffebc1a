//! A data call, and the fields that all APIs share: periods, pages and `search_timestamp`.

use std::collections::HashMap;

use jiff::civil::{Date, DateTime, Time};

use super::template::Object;
use super::{DTIME, Refusal};

/// A data call with the standard's paths and field names, whatever its wire format was.
#[derive(Clone)]
pub struct Request {
    pub method: String,
    /// Such as `/v1/bank/accounts`.
    pub path: String,
    /// From the query or the body.
    pub fields: HashMap<String, String>,
}

const MAX_PAGE_ROWS: usize = 500;

impl Request {
    pub fn field(&self, name: &str) -> Option<&str> {
        self.fields.get(name).map(String::as_str)
    }

    /// The time that the reply describes: now, or the end of the billing month if that is earlier.
    pub(super) fn as_of(&self, now: DateTime) -> Result<DateTime, Refusal> {
        if self.field("charge_month").is_none() {
            return Ok(now);
        }
        Ok(now.min(self.period()?.1))
    }

    pub(super) fn period(&self) -> Result<(DateTime, DateTime), Refusal> {
        let months = |from, to| Ok((self.date(from, "01")?, self.date(to, "01")?.last_of_month()));
        let days: Result<_, Refusal> = if self.field("charge_month").is_some() {
            months("charge_month", "charge_month")
        } else if self.field("from_month").is_some() {
            months("from_month", "to_month")
        } else {
            Ok((self.date("from_date", "")?, self.date("to_date", "")?))
        };
        let (from, to) = days?;
        Ok((from.to_datetime(Time::midnight()), to.to_datetime(Time::MAX)))
    }

    /// Only a first page has a `search_timestamp`. A request with `charge_month` has none.
    pub(super) fn takes_timestamp(&self) -> bool {
        self.field("next_page").is_none() && self.field("charge_month").is_none()
    }

    pub(super) fn search_timestamp(&self) -> Result<Option<DateTime>, Refusal> {
        self.field("search_timestamp")
            .filter(|text| text.bytes().any(|digit| digit != b'0'))
            .map(|text| DateTime::strptime(DTIME, text))
            .transpose()
            .map_err(|_| Refusal::BadField("search_timestamp"))
    }

    /// Returns the requested page, and `next_page` if more rows remain. `next_page` names a row,
    /// not an offset, so a new transaction between two requests does not shift the pages.
    pub(super) fn page(
        &self,
        numbers: impl Iterator<Item = usize>,
        row: impl Fn(usize) -> anyhow::Result<Object>,
    ) -> Result<(Vec<Object>, Option<String>), Refusal> {
        let limit = self.field("limit").map_or(Some(MAX_PAGE_ROWS), |text| text.parse().ok());
        let limit = limit.filter(|limit| (1..=MAX_PAGE_ROWS).contains(limit));
        let limit = limit.ok_or(Refusal::BadField("limit"))?;

        let mut numbers = numbers.peekable();
        if let Some(page) = self.field("next_page") {
            let first = page.strip_prefix("row").and_then(|number| number.parse().ok());
            while numbers.next_if(|number| Some(*number) != first).is_some() {}
            numbers.peek().ok_or(Refusal::BadField("next_page"))?;
        }
        let rows = numbers.by_ref().take(limit).map(row).collect::<Result<_, _>>()?;
        Ok((rows, numbers.next().map(|number| format!("row{number}"))))
    }

    fn date(&self, name: &'static str, day: &str) -> Result<Date, Refusal> {
        let text = self.field(name).ok_or(Refusal::BadField(name))?;
        Date::strptime("%Y%m%d", format!("{text}{day}")).map_err(|_| Refusal::BadField(name))
    }
}
