//! Whether an API's mapping is whole: it asks the right question, fills every required field, and
//! can reach every page.

use anyhow::{Context, Result, ensure};
use http::Method;

use super::mapping::{Exchange, Given, Item, Role};
use crate::catalogue::{
    Api, Kind, LIMIT, NEXT_PAGE, ORG_CODE, RSP_CODE, RSP_MSG, SEARCH_TIMESTAMP, Schema,
};
use crate::config::AdapterKind;

/// Request fields that a provider can do without: the answer is about the same thing either way.
pub const DISPENSABLE: [&str; 4] = [ORG_CODE, LIMIT, NEXT_PAGE, SEARCH_TIMESTAMP];

pub fn check(exchange: &Exchange, api: &Api, adapter: AdapterKind) -> Result<()> {
    for field in api.request.fields.iter().filter(|field| !field.optional) {
        let name = &*field.name;
        ensure!(
            DISPENSABLE.contains(&name) || exchange.sends_field(name),
            "the request does not send {name} ({})",
            field.label
        );
    }
    for echo in &exchange.reply {
        let is_sent = exchange.request.iter().any(|item| item.name == echo.name);
        let is_echo = matches!(echo.role, Role::Given(_));
        ensure!(is_sent || !is_echo, "the reply echoes {}, which is not sent", echo.name);
    }
    fills(&exchange.reply, &api.reply, adapter)?;
    pages(exchange)?;
    match adapter {
        AdapterKind::Telegram => telegram(exchange),
        AdapterKind::Json | AdapterKind::Xml => places(exchange, adapter),
    }
}

fn fills(items: &[Item], schema: &Schema, adapter: AdapterKind) -> Result<()> {
    let is_taken =
        |item: &&Item| !matches!(item.role, Role::Filler | Role::Constant(_) | Role::Given(_));
    let taken: Vec<&Item> = items.iter().filter(is_taken).collect();
    for (position, item) in taken.iter().enumerate() {
        let is_earlier = |name: &str| taken[..position].iter().any(|item| item.name == name);
        ensure!(!is_earlier(&item.name), "{} is filled twice", item.name);
        let kind = schema.position(&item.name).map(|position| &schema.fields[position].kind);
        if let (Role::List(list), Some(Kind::List { rows, .. })) = (&item.role, kind) {
            if adapter == AdapterKind::Telegram {
                let is_counted = is_earlier(&list.count) || list.slots.is_some();
                ensure!(is_counted, "{} needs {} before it, or `slots`", item.name, list.count);
                let has_width = list.rows.iter().any(|item| item.spelling.width.is_some());
                ensure!(has_width, "the rows of {} have no width", item.name);
                let is_flat = list.rows.iter().all(|item| !matches!(item.role, Role::List(_)));
                ensure!(is_flat || list.slots.is_none(), "a list with `slots` holds no list");
            }
            fills(&list.rows, rows, adapter).with_context(|| item.name.clone())?;
        }
    }
    let missing: Vec<String> = (schema.fields.iter())
        .filter(|field| !field.optional && !field.is_filled_by_relay())
        .filter(|field| ![RSP_CODE, RSP_MSG].contains(&&*field.name))
        .filter(|field| taken.iter().all(|item| item.name != field.name))
        .map(|field| format!("{} ({})", field.name, field.label))
        .collect();
    ensure!(missing.is_empty(), "nothing fills the required {}", missing.join(", "));
    Ok(())
}

fn pages(exchange: &Exchange) -> Result<()> {
    let reads = |wanted: fn(&Role) -> bool| exchange.reply.iter().any(|item| wanted(&item.role));
    let has_key = reads(|role| matches!(role, Role::Key));
    ensure!(
        has_key == exchange.sends(Given::Key),
        "{NEXT_PAGE} is in both the request and the reply, or in neither"
    );
    let counts = exchange.counts_rows();
    let tells_end = reads(|role| matches!(role, Role::More | Role::Total));
    ensure!(has_key || tells_end || !counts, "the reply needs $more or $total to end the pages");
    ensure!(
        has_key || counts || !tells_end,
        "the request needs {NEXT_PAGE}, $offset, $position or $page to ask for more"
    );
    Ok(())
}

fn telegram(exchange: &Exchange) -> Result<()> {
    ensure!(exchange.sends(Given::Ci), "the request does not name the subject with $ci");
    let head = &exchange.reply[..exchange.head];
    ensure!(head.iter().any(|item| matches!(item.role, Role::Result)), "nothing fills {RSP_CODE}");
    ensure!(
        head.iter().any(Item::names_the_call),
        "the reply must echo $sequence or $tran_id, to be matched to its request"
    );
    ensure!(
        head.iter().all(|item| !matches!(item.role, Role::List(_))),
        "{RSP_CODE} and the echo come before any list"
    );
    Ok(())
}

/// Whether the request's items make one well-formed message.
fn places(exchange: &Exchange, adapter: AdapterKind) -> Result<()> {
    let mut path = exchange.path.clone();
    let mut earlier: Vec<&[String]> = Vec::new();
    for at in exchange.request.iter().map(|item| &*item.at) {
        let shown = at.join("/");
        if shown.starts_with('{') {
            ensure!(path.contains(&shown), "`call` has no {shown}");
            path = path.replace(&shown, "");
            continue;
        }
        let is_inside = |outer: &[String], inner: &[String]| {
            let is_attribute = |step: &String| adapter == AdapterKind::Xml && step.starts_with('@');
            inner.strip_prefix(outer).is_some_and(|rest| !rest.first().is_some_and(is_attribute))
        };
        let collides = earlier.iter().any(|other| is_inside(other, at) || is_inside(at, other));
        ensure!(!collides, "two of the request's items meet at {shown}");
        if exchange.method == Method::GET {
            ensure!(at.len() == 1, "{shown} cannot be a parameter of a GET");
        } else if adapter == AdapterKind::Xml {
            let is_name = |(depth, step): (usize, &String)| {
                let may_be_attribute = depth > 0 && depth + 1 == at.len();
                let name = step.strip_prefix('@').filter(|_| may_be_attribute).unwrap_or(step);
                name.starts_with(|c: char| c.is_alphabetic() || c == '_')
                    && name.chars().all(|c| c.is_alphanumeric() || "_-.:".contains(c))
            };
            ensure!(at.iter().enumerate().all(is_name), "{shown} is not made of XML names");
            let has_one_root = earlier.first().is_none_or(|first| first[0] == at[0]);
            ensure!(has_one_root, "{shown} starts at a second root element");
        }
        earlier.push(at);
    }
    ensure!(!path.contains(['{', '}']), "nothing fills a part of `call`");
    Ok(())
}
