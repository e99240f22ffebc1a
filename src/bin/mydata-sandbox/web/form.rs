//! The first form of a page. The parser handles only the plain HTML of the relay's and the
//! providers' pages.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use quick_xml::escape::unescape;
use url::Url;

pub struct Form {
    pub action: Url,
    controls: Vec<Control>,
}

struct Control {
    name: String,
    value: String,
    /// True if the control is hidden or ticked.
    is_sent: bool,
}

impl Form {
    pub(super) fn find(page: &str, url: &Url) -> Result<Self> {
        let (_, rest) = page.split_once("<form").context("the page has no form")?;
        let (form, _) = rest.split_once("</form>").context("the form has no closing tag")?;
        let action = url.join(attributes(form)?.get("action").map_or("", String::as_str))?;
        let mut controls = Vec::new();
        for tag in form.split("<input").skip(1) {
            let mut tag = attributes(tag)?;
            let Some(name) = tag.remove("name").filter(|_| !tag.contains_key("disabled")) else {
                continue;
            };
            let is_hidden = tag.get("type").is_some_and(|kind| kind == "hidden");
            let is_sent = is_hidden || tag.contains_key("checked");
            controls.push(Control {
                name,
                value: tag.remove("value").unwrap_or_default(),
                is_sent,
            });
        }
        Ok(Self { action, controls })
    }

    /// Ticks the first `count` checkboxes named `name`, and clears the others of that name.
    pub fn tick(&mut self, name: &str, count: usize) {
        for (position, control) in self.named(name).enumerate() {
            control.is_sent = position < count;
        }
    }

    /// Chooses one of a group of radio buttons.
    pub fn choose(&mut self, name: &str, value: &str) -> Result<()> {
        self.named(name).for_each(|control| control.is_sent = control.value == value);
        ensure!(self.named(name).any(|control| control.is_sent), "the form has no {name}={value}");
        Ok(())
    }

    pub(super) fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        let sent = self.controls.iter().filter(|control| control.is_sent);
        sent.map(|control| (control.name.as_str(), control.value.as_str()))
    }

    fn named(&mut self, name: &str) -> impl Iterator<Item = &mut Control> {
        self.controls.iter_mut().filter(move |control| control.name == name)
    }
}

/// The attributes up to the first `>`. Values must be in double quotes.
fn attributes(tag: &str) -> Result<HashMap<&str, String>> {
    let (tag, _) = tag.split_once('>').context("an HTML tag has no closing `>`")?;
    let mut found = HashMap::new();
    let mut parts = tag.split('"');
    while let Some(names) = parts.next() {
        let value = unescape(parts.next().unwrap_or_default())?;
        found.extend(names.split_whitespace().map(|name| match name.strip_suffix('=') {
            Some(name) => (name, value.to_string()),
            None => (name, String::new()),
        }));
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_form_sends_what_is_hidden_or_ticked_and_not_disabled() {
        let page = r#"<form method="post" action="/consent">
            <input type="hidden" name="csrf" value="a&#38;b">
            <label><input type="checkbox" name="asset" value="0">예금</label>
            <label><input checked type="checkbox" name="asset" value="1">적금</label>
            <input type="checkbox" name="scope" value="list" checked disabled>
            <input type="radio" name="period" value="99991231" checked>
            <input type="radio" name="period" value="20271231"></form>"#;
        let mut form = Form::find(page, &"https://localhost/a/b".parse().unwrap()).unwrap();
        form.tick("asset", 1);

        assert_eq!(form.action.as_str(), "https://localhost/consent");
        let sent: Vec<_> = form.fields().collect();
        assert_eq!(sent, [("csrf", "a&b"), ("asset", "0"), ("period", "99991231")]);
        assert!(form.choose("period", "never").is_err());
    }
}
