//! Checks that small pages contain exactly the rows that large pages contain.

use std::collections::HashMap;

use serde_json::Value;

use super::client::{Client, Customer, FULL_PAGE, Query, Reading};
use super::report::Finding;
use crate::catalogue::NEXT_PAGE;

/// A first, a middle and a last page.
const PAGES: usize = 3;

/// `whole` was read with the largest `limit`. Returns `None` for an API without pages.
pub async fn check(
    client: &Client<'_>,
    customer: &Customer,
    query: &Query<'_>,
    whole: &Reading,
) -> Option<Finding> {
    query.api.request.position(NEXT_PAGE)?;
    let rows = whole.rows.len();
    if rows < 2 {
        return Some(Finding::warn("목록이 2건보다 적어 페이지 나누기를 검사하지 못했습니다."));
    }
    // The page boundaries must differ from those of `whole`.
    let limit = rows.div_ceil(PAGES).min(FULL_PAGE - 1);
    let paged = match client.read(customer, query, limit).await {
        Ok(paged) => paged,
        Err(fault) => return Some(fault.finding(&format!("limit={limit} 조회"))),
    };
    if paged.longest_page > limit {
        let most = paged.longest_page;
        return Some(Finding::fail(format!("limit={limit}인데 한 페이지에 {most}건이 왔습니다.")));
    }
    let (lost, extra) = difference(&whole.rows, &paged.rows);
    if (lost, extra) == (0, 0) {
        let count = paged.pages.len();
        return Some(Finding::pass(format!("{count}페이지를 누락과 중복 없이 끝까지 읽었습니다.")));
    }
    let finding = Finding::fail(format!(
        "limit={limit} 조회를 limit={FULL_PAGE} 조회와 비교하면 누락 {lost}건, 중복 또는 추가 {extra}건입니다."
    ));
    Some(match client.read(customer, query, FULL_PAGE).await {
        Ok(again) if difference(&whole.rows, &again.rows) != (0, 0) => finding.with(
            "참고",
            "같은 조회의 결과도 달라졌습니다. 데이터가 바뀌지 않을 때 다시 테스트해 주십시오.",
        ),
        _ => finding,
    })
}

/// How many of the `expected` rows are not `found`, and how many other rows are found.
fn difference(expected: &[Value], found: &[Value]) -> (usize, usize) {
    let mut counts = HashMap::<String, (usize, usize)>::new();
    for row in expected {
        counts.entry(row.to_string()).or_default().0 += 1;
    }
    for row in found {
        counts.entry(row.to_string()).or_default().1 += 1;
    }
    let shared: usize = counts.values().map(|(expected, found)| expected.min(found)).sum();
    (expected.len() - shared, found.len() - shared)
}
