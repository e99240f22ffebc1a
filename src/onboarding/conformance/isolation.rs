//! Checks that a provider gives a customer's data only to a call about that customer.

use super::client::{self, Client, Customer, Fault, Query, Reading};
use super::holdings::Holdings;
use super::report::Finding;
use crate::refusal::{Refusal, RspCode};

/// Asks for each of the test customer's assets in the name of `other`, who holds `others`.
pub async fn of_assets(
    client: &Client<'_>,
    other: &Customer,
    others: &Holdings,
    queries: &[Query<'_>],
) -> Finding {
    let mut refused = None;
    if !others.is_read {
        return Finding::fail("두 번째 테스트 고객의 조회가 모두 실패해 검사하지 못했습니다.");
    }
    let is_shared = queries.iter().any(|query| others.has_asset_of(query));
    for query in queries.iter().filter(|query| !others.has_asset_of(query)) {
        match client.first_page(other, query).await {
            Ok(_) => {
                return Finding::fail(
                    "다른 고객의 자산을 조회했는데 성공으로 응답했습니다. 자산이 요청한 고객의 것인지 \
                     확인하고, 아니면 거절해야 합니다.",
                );
            }
            Err(fault) => match refusal_code(&fault) {
                Some(code) => refused = Some(code),
                None => return fault.finding("다른 고객의 자산 조회"),
            },
        }
    }
    match refused.filter(|_| !is_shared) {
        Some(code) => Finding::pass(format!("다른 고객의 자산 조회를 거절합니다 ({code}).")),
        None => Finding::fail(
            "두 테스트 고객의 목록에 같은 자산이 있습니다. 목록이 고객을 구분하는지 확인하고, 두 \
             고객에게 서로 다른 자산을 준비해 주십시오.",
        ),
    }
}

/// For an API that names no asset: fails if `other` gets the very rows that the test customer got.
pub async fn of_rows(
    client: &Client<'_>,
    other: &Customer,
    query: &Query<'_>,
    own: &Reading,
) -> Option<Finding> {
    let others = client.read(other, query, client::FULL_PAGE).await.ok()?;
    (!own.rows.is_empty() && others.rows == own.rows).then(|| {
        Finding::fail(
            "두 테스트 고객에게 같은 목록을 응답합니다. 고객마다 자신의 정보만 응답해야 합니다.",
        )
    })
}

/// For an API that names no asset: asks about a `stranger`, who is no customer.
pub async fn of_customers(client: &Client<'_>, stranger: &Customer, query: &Query<'_>) -> Finding {
    let has_list = client::list_of(query.api).is_some() || query.api.pass_through.is_some();
    match client.first_page(stranger, query).await {
        Ok(reading) if has_list && reading.rows.is_empty() => {
            Finding::warn("고객이 아닌 사람의 조회를 거절하지 않고 빈 목록으로 응답합니다.")
        }
        Ok(_) => Finding::fail("고객이 아닌 사람을 조회했는데 정보를 응답했습니다."),
        Err(fault) => match refusal_code(&fault) {
            Some(code) => Finding::pass(format!("고객이 아닌 사람의 조회를 거절합니다 ({code}).")),
            None => fault.finding("고객이 아닌 사람 조회"),
        },
    }
}

/// A server error, a time-out or a rate limit does not show that the provider checked the customer.
fn refusal_code(fault: &Fault) -> Option<RspCode> {
    let Fault::Call { refusal: Refusal::ProviderRefused(code), .. } = fault else { return None };
    Some(*code).filter(|code| ["400", "401", "403", "404"].iter().any(|it| code.starts_with(it)))
}
