//! The codec for a telegram (전문): items follow each other, each padded to its width in bytes.

use crate::provider::mapped::text::Charset;
use anyhow::{Context, Result, ensure};
use http::Method;

use super::tree::Node;
use super::{Codec, Decoded, Message};
use crate::provider::mapped::layout::{Exchange, Item, Role};
use crate::provider::mapped::question::{Question, misfit};
use crate::provider::mapped::source;
use crate::refusal::Refusal;

pub struct FixedWidth;

impl Codec for FixedWidth {
    fn default_encoding(&self) -> Charset {
        Charset::Cp949
    }

    fn media_type(&self) -> &'static str {
        "text/plain"
    }

    fn has_unquoted_values(&self) -> bool {
        false
    }

    fn check_position(&self, item: &source::Item, is_list: bool) -> Result<()> {
        ensure!(
            item.at.is_none() && item.then.is_none(),
            "a telegram (전문) item cannot have `at` or `then`"
        );
        ensure!(
            item.width.is_some() != is_list,
            "every item needs a `width`, except a list, which cannot have one"
        );
        Ok(())
    }

    fn reply_step(&self, step: &str) -> String {
        step.to_owned()
    }

    fn check_exchange(&self, exchange: &Exchange) -> Result<()> {
        let has_no_parts = exchange.method == Method::POST && !exchange.path.contains(['{', '}']);
        ensure!(has_no_parts, "a 전문 is sent whole: `call` must be a POST without `{{...}}`");
        check_lists(&exchange.reply)?;
        let head = &exchange.reply[..exchange.head];
        ensure!(
            head.iter().all(|item| !matches!(item.role, Role::List(_) | Role::Section(_))),
            "the header, rsp_code and the echo must come before any list"
        );
        Ok(())
    }

    fn encode(
        &self,
        exchange: &Exchange,
        question: &Question,
        encoding: Charset,
    ) -> Result<Message, Refusal> {
        let mut body = Vec::new();
        for item in &exchange.request {
            let fit = |text: Option<String>| item.spelling.fit(&text.unwrap_or_default(), encoding);
            body.extend(question.text(item).and_then(fit).map_err(|p| misfit(item, p))?);
        }
        Ok(Message::new(self, encoding, exchange.path.clone(), body))
    }

    fn decode<'a>(&self, reply: &'a [u8], _: Charset) -> Result<Decoded<'a>, String> {
        Ok(Decoded::Record(reply))
    }

    fn is_empty_list(&self, _: &Node) -> bool {
        false
    }
}

/// Checks that the reader can tell where each list ends.
fn check_lists(items: &[Item]) -> Result<()> {
    for (position, item) in items.iter().enumerate() {
        if let Role::Section(rows) = &item.role {
            let is_marker = |it: &&Item| matches!(it.role, Role::SectionCount | Role::Section(_));
            let last = items[..position].iter().rfind(is_marker);
            ensure!(
                last.is_some_and(|it| matches!(it.role, Role::SectionCount)),
                "`rows` without `field` need their own $count before them"
            );
            ensure!(rows.iter().any(|it| it.spelling.width.is_some()), "`rows` need a `width`");
            check_lists(rows)?;
        }
        let Role::List(list) = &item.role else { continue };
        let is_count = |item: &Item| matches!(item.role, Role::Count) && item.name == list.count;
        let is_counted = items[..position].iter().any(is_count) || list.slots.is_some();
        ensure!(is_counted, "{} needs {} before it, or `slots`", item.name, list.count);
        let has_width = list.rows.iter().any(|item| item.spelling.width.is_some());
        ensure!(has_width, "the rows of {} have no `width`", item.name);
        let is_nested = |item: &Item| matches!(item.role, Role::List(_) | Role::Section(_));
        let mut later = list.rows.iter().skip_while(|item| !is_nested(item));
        ensure!(
            later.all(|item| item.filter.is_none()),
            "`keep` and `drop` must come before any inner `rows`"
        );
        let is_flat = !list.rows.iter().any(is_nested);
        ensure!(is_flat || list.slots.is_none(), "a list with `slots` cannot contain another list");
        check_lists(&list.rows).with_context(|| item.name.clone())?;
    }
    Ok(())
}
