//! Amounts that a provider spreads over several fields: two columns of which one is zero, and a sign
//! in a field of its own. Nothing is added or joined, so no amount can turn into another.

use anyhow::{Result, ensure};
use serde_json::{Map, Value};

use super::layout::{Item, Role};
use super::source;
use super::text::Problem;
use crate::catalogue::{Field, Kind, Schema, ValueType};

/// The role of a reply item with `either`.
pub fn either(source: &source::Item, name: &str, schema: Option<&Schema>) -> Result<Role> {
    let field = |name: &str| schema.and_then(|it| Some(&it.fields[it.position(name)?]));
    ensure!(field(name).is_some_and(Field::is_amount), "only an amount can have `either`");
    for (name, code) in &source.sets {
        let fits = |field: &Field| matches!(field.kind, Kind::Value(kind) if !matches!(kind, ValueType::Number { .. }) && kind.is_standard(code.as_bytes()));
        ensure!(field(name).is_some_and(fits), "`sets` cannot give {name} the value {code:?}");
    }
    Ok(Role::Either(source.sets.clone()))
}

/// The role of a reply item with `sign_of`.
pub fn sign(source: &source::Item) -> Result<Role> {
    let or = |given: &Option<Vec<String>>, usual: &[&str]| {
        given.clone().unwrap_or_else(|| usual.iter().map(ToString::to_string).collect())
    };
    let (negative, positive) = (or(&source.negative, &["-"]), or(&source.positive, &["+", ""]));
    ensure!(
        negative.iter().all(|it| !positive.contains(it)),
        "a text is both `negative` and `positive`"
    );
    Ok(Role::Sign { negative, positive })
}

/// Refuses the settings with which a mapping could turn one amount into another.
pub fn check_amount(source: &source::Item) -> Result<()> {
    ensure!(
        source.codes.is_none(),
        "an amount cannot have `codes`: a table would change its value"
    );
    // Nines are a usual mark for no value.
    let is_amount = |mark: &String| mark.bytes().any(|byte| matches!(byte, b'1'..=b'8'));
    let is_harmless = |default: &str| is_zero(default) && !source.absent.iter().any(is_amount);
    ensure!(
        source.absent.is_empty() || source.default.as_deref().is_none_or(is_harmless),
        "this `absent` with this `default` would turn one amount into another"
    );
    Ok(())
}

/// `parts` are the texts of one object's `Either` and `Sign` items. The error names the field.
pub fn apply<'i>(
    parts: &[(&'i Item, String)],
    object: &mut Map<String, Value>,
) -> Result<(), (&'i str, Problem)> {
    for (item, amount) in parts {
        let Role::Either(sets) = &item.role else { continue };
        let has_amount =
            object.get(&item.name).and_then(Value::as_str).is_some_and(|it| !is_zero(it));
        match (has_amount, is_zero(amount)) {
            (true, true) => {}
            (true, false) => return Err((&item.name, "has an amount in two columns")),
            (false, is_zero) => {
                object.insert(item.name.clone(), amount.as_str().into());
                let codes = sets.iter().filter(|_| !is_zero);
                object.extend(codes.map(|(name, code)| (name.clone(), code.as_str().into())));
            }
        }
    }
    for (item, sign) in parts {
        let Role::Sign { negative, positive } = &item.role else { continue };
        let Some(Value::String(amount)) = object.get_mut(&item.name) else { continue };
        if is_zero(amount) {
            continue;
        }
        if amount.starts_with(['-', '+']) {
            return Err((&item.name, "has a sign of its own, and another in a second field"));
        } else if negative.contains(sign) {
            amount.insert(0, '-');
        } else if !positive.contains(sign) {
            return Err((&item.name, "has a sign that is neither `negative` nor `positive`"));
        }
    }
    Ok(())
}

pub fn is_zero(amount: &str) -> bool {
    // Java writes a zero with decimals as 0E-8.
    let amount = amount.split(['e', 'E']).next().unwrap_or_default();
    amount.contains('0') && amount.bytes().all(|byte| b"0+-.".contains(&byte))
}
