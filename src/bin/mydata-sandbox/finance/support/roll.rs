//! Tracks changes to a portal list, and reports each as I (inserted), M (modified) or D (deleted).

use std::collections::HashSet;

use jiff::ToSpan;
use jiff::civil::DateTime;
use serde_json::{Map, Value};

use crate::data;

pub struct Roll {
    /// The field that identifies an entry.
    key: &'static str,
    /// The fields that a deleted entry still shows.
    kept: &'static [&'static str],
    entries: Vec<Entry>,
    /// Each update gets a later second than the last, so that no `search_timestamp` misses a
    /// change.
    last_change: DateTime,
    stamps_given: HashSet<String>,
}

struct Entry {
    fields: Value,
    added: DateTime,
    changed: DateTime,
    is_deleted: bool,
}

impl Roll {
    pub fn new(key: &'static str, kept: &'static [&'static str]) -> Self {
        let (entries, stamps_given) = Default::default();
        Self { key, kept, entries, last_change: DateTime::MIN, stamps_given }
    }

    /// Updates the list to `listed`. Returns the reply's `search_timestamp`, and the changes since
    /// `stamp`. If this portal never issued `stamp` (for example 0), every entry is reported as
    /// new.
    pub fn since(&mut self, listed: &[Value], stamp: &str) -> (String, Vec<Value>) {
        let now = data::now_in_korea().with().subsec_nanosecond(0).build().unwrap_or(DateTime::MIN);
        self.follow(listed, now.max(self.last_change.saturating_add(1.second())));

        let since = DateTime::strptime("%Y%m%d%H%M%S", stamp).ok();
        let since = since.filter(|_| self.stamps_given.contains(stamp));
        let told = self.entries.iter().filter_map(|entry| {
            let op_type = match since {
                Some(since) if entry.changed <= since => return None,
                None if entry.is_deleted => return None,
                _ if entry.is_deleted => "D",
                Some(since) if entry.added <= since => "M",
                _ => "I",
            };
            let mut fields = Map::from_iter([("op_type".into(), op_type.into())]);
            fields.extend(entry.fields.as_object()?.clone());
            fields.retain(|name, _| {
                op_type != "D" || name == "op_type" || self.kept.contains(&&**name)
            });
            Some(fields.into())
        });
        let told = told.collect();
        self.last_change = self.last_change.max(now);
        let stamp = self.last_change.strftime("%Y%m%d%H%M%S").to_string();
        self.stamps_given.insert(stamp.clone());
        (stamp, told)
    }

    fn follow(&mut self, listed: &[Value], now: DateTime) {
        let key = self.key;
        for entry in self.entries.iter_mut().filter(|entry| !entry.is_deleted) {
            match listed.iter().find(|fields| fields[key] == entry.fields[key]) {
                Some(fields) if *fields == entry.fields => continue,
                Some(fields) => entry.fields = fields.clone(),
                None => entry.is_deleted = true,
            }
            (entry.changed, self.last_change) = (now, now);
        }
        for fields in listed {
            self.entries.retain(|entry| !entry.is_deleted || entry.fields[key] != fields[key]);
            if self.entries.iter().all(|entry| entry.fields[key] != fields[key]) {
                let fields = fields.clone();
                self.entries.push(Entry { fields, added: now, changed: now, is_deleted: false });
                self.last_change = now;
            }
        }
    }
}
