//! Checks a sheet's offsets and totals against its widths.
//!
//! Sheets count from 0 or from 1, and each section either restarts or continues. One way of counting
//! must explain every row of a sheet.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};

use super::layout::{Entry, Field, Part, bytes};

/// One way to read a column of positions.
#[derive(Clone, Copy)]
struct Counting {
    column: fn(&Field) -> Option<u32>,
    /// Whether the position includes the field's own width.
    is_end: bool,
    base: i64,
}

struct Mismatch<'a> {
    field: &'a Field,
    expected: i64,
}

/// The offsets at which the next field may start, from 0. An empty set allows any offset.
type Offsets = BTreeSet<i64>;

pub fn check(parts: &[Part]) -> Result<()> {
    let mut headers = Offsets::new();
    for part in parts.iter().filter(|part| part.api.is_none()) {
        let all = bytes(&part.entries, |_| 1);
        let prefix = part.length_prefix().map_or(0, |field| field.picture.width.into());
        headers.extend([0, all, all - prefix]);
    }
    for sheet in parts.chunk_by(|a, b| a.place == b.place) {
        let starts = [(false, 0), (false, 1)];
        check_column(sheet, &headers, |field| field.start, &starts)?;
        // A column called 누적 sometimes holds the sum before the field.
        let ends = [(true, 0), (true, -1), (false, 0), (false, 1)];
        check_column(sheet, &headers, |field| field.end, &ends)?;
    }
    parts.iter().try_for_each(|part| check_totals(part, &headers))
}

fn check_column(
    sheet: &[Part],
    headers: &Offsets,
    column: fn(&Field) -> Option<u32>,
    ways: &[(bool, i64)],
) -> Result<()> {
    let mut furthest = None::<Mismatch>;
    for &(is_end, base) in ways {
        let counting = Counting { column, is_end, base };
        let outcome = sheet.iter().try_for_each(|part| {
            let first = if part.api.is_none() { Offsets::from([0]) } else { headers.clone() };
            walk(&part.entries, first, counting).map(drop)
        });
        let Err(mismatch) = outcome else { return Ok(()) };
        if furthest.as_ref().is_none_or(|known| known.field.row < mismatch.field.row) {
            furthest = Some(mismatch);
        }
    }
    let Some(Mismatch { field, expected }) = furthest else { return Ok(()) };
    bail!(
        "{}, {}: the position is {}, but the lengths give {expected}; correct this row or the row above",
        sheet[0].place,
        field.origin(),
        column(field).unwrap_or_default()
    )
}

fn walk(entries: &[Entry], mut next: Offsets, counting: Counting) -> Result<Offsets, Mismatch<'_>> {
    for entry in entries {
        match entry {
            Entry::Field(field) => {
                let width = i64::from(field.picture.width);
                let shift = counting.base + if counting.is_end { width } else { 0 };
                if let Some(stated) = (counting.column)(field) {
                    let start = i64::from(stated) - shift;
                    let nearest = next.iter().min_by_key(|offset| offset.abs_diff(start));
                    if let Some(nearest) = nearest.filter(|nearest| **nearest != start) {
                        return Err(Mismatch { field, expected: nearest + shift });
                    }
                    next = Offsets::from([start]);
                }
                next = next.iter().map(|offset| offset + width).collect();
            }
            Entry::Group(group) => {
                // Keeps the set small in a sheet that has many groups and few positions.
                let before: Offsets = next.iter().rev().take(8).copied().collect();
                if !next.is_empty() {
                    next.insert(0);
                }
                next = walk(&group.entries, next, counting)?;
                let all = bytes(std::slice::from_ref(entry), |group| group.times.unwrap_or(1));
                let once = bytes(&group.entries, |_| 1);
                next.extend(before.iter().flat_map(|at| [0, *at, at + once, at + all]));
                next = next.into_iter().take(64).collect();
            }
        }
    }
    Ok(next)
}

fn check_totals(part: &Part, headers: &Offsets) -> Result<()> {
    let before: Vec<i64> = match (part.api, part.length_prefix()) {
        (Some(_), _) => headers.iter().copied().chain([0]).collect(),
        (None, Some(prefix)) => vec![0, -i64::from(prefix.picture.width)],
        (None, None) => vec![0],
    };
    for total in &part.totals {
        let stated = i64::from(total.bytes);
        ensure!(
            total.sums.iter().any(|sum| before.contains(&(stated - sum))),
            "{}, row {}: the total is {stated}, but the lengths above add up to {}",
            part.place,
            total.row,
            total.sums[0]
        );
    }
    Ok(())
}
