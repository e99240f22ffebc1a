//! Checks that an API's mapping is complete. The mapping must send every required request field,
//! fill every required reply field, and be able to reach every page.

use anyhow::{Context, Result, ensure};

use super::layout::{DISPENSABLE, Exchange, Given, Item, Role};
use super::protocol::Protocol;
use crate::catalogue::{Api, Kind, NEXT_PAGE, RSP_CODE, RSP_MSG, Schema};

pub fn check(exchange: &Exchange, api: &Api, protocol: Protocol) -> Result<()> {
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
        ensure!(
            is_sent || !is_echo,
            "the reply echoes {}, which the request does not send",
            echo.name
        );
    }
    fills(&exchange.reply, &api.reply)?;
    pages(exchange)?;
    protocol.transport.check_exchange(exchange)?;
    protocol.codec.check_exchange(exchange)
}

fn fills(items: &[Item], schema: &Schema) -> Result<()> {
    let is_taken =
        |item: &&Item| !matches!(item.role, Role::Filler | Role::Constant(_) | Role::Given(_));
    let taken: Vec<&Item> = items.iter().filter(is_taken).collect();
    for (position, item) in taken.iter().enumerate() {
        let is_earlier = |name: &str| taken[..position].iter().any(|item| item.name == name);
        ensure!(!is_earlier(&item.name), "{} is filled twice", item.name);
        let kind = schema.position(&item.name).map(|position| &schema.fields[position].kind);
        if let (Role::List(list), Some(Kind::List { rows, .. })) = (&item.role, kind) {
            fills(&list.rows, rows).with_context(|| item.name.clone())?;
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
        "{NEXT_PAGE} must be in both the request and the reply, or in neither"
    );
    let counts = exchange.counts_rows();
    let tells_end = reads(|role| matches!(role, Role::More | Role::Total));
    ensure!(
        has_key || tells_end || !counts,
        "the reply needs $more or $total to mark the last page"
    );
    ensure!(
        has_key || counts || !tells_end,
        "the request needs {NEXT_PAGE}, $offset, $position or $page to ask for the next page"
    );
    Ok(())
}
