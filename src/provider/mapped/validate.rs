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
    let is_taken = |item: &&Item| {
        !matches!(
            item.role,
            Role::Filler
                | Role::Constant(_)
                | Role::Given(_)
                | Role::Sign { .. }
                | Role::Section(_)
                | Role::SectionCount
        )
    };
    let taken: Vec<&Item> = items.iter().filter(is_taken).collect();
    for (position, item) in taken.iter().enumerate() {
        let is_either = |item: &Item| matches!(item.role, Role::Either(_));
        let mut earlier = taken[..position].iter().filter(|earlier| earlier.name == item.name);
        ensure!(
            earlier.all(|earlier| is_either(earlier) && is_either(item)),
            "{} is filled twice",
            item.name
        );
        let kind = schema.position(&item.name).map(|position| &schema.fields[position].kind);
        if let (Role::List(list), Some(Kind::List { rows, .. })) = (&item.role, kind) {
            fills(&list.rows, rows).with_context(|| item.name.clone())?;
        }
    }
    let mut signed = Vec::new();
    for name in items.iter().filter(|it| matches!(it.role, Role::Sign { .. })).map(|it| &it.name) {
        let is_amount = schema.position(name).is_some_and(|at| schema.fields[at].is_amount());
        ensure!(
            is_amount && taken.iter().any(|item| item.name == *name) && !signed.contains(&name),
            "`sign_of` names {name}, which is not an amount that these items fill, or already has a sign"
        );
        signed.push(name);
    }
    for item in taken.iter().filter(|it| !it.at.is_empty() || it.spelling.width.is_some()) {
        let sets =
            |it: &&Item| matches!(&it.role, Role::Either(sets) if sets.contains_key(&item.name));
        ensure!(
            !taken.iter().any(sets),
            "{} is filled twice: from the reply, and by `sets`",
            item.name
        );
    }
    // A field that `sets` fills must be set by every column of that amount.
    let is_set = |name: &String| {
        let sets =
            |item: &Item| matches!(&item.role, Role::Either(sets) if sets.contains_key(name));
        taken.iter().any(|one| sets(one) && taken.iter().all(|it| it.name != one.name || sets(it)))
    };
    let missing: Vec<String> = (schema.fields.iter())
        .filter(|field| !field.optional && !field.is_filled_by_relay())
        .filter(|field| ![RSP_CODE, RSP_MSG].contains(&&*field.name))
        .filter(|field| taken.iter().all(|item| item.name != field.name) && !is_set(&field.name))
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
