//! The conformance test (기능 적합성 테스트, guideline pp. 17-18) of one provider.
//! docs/providers/test-a-provider.md lists the checks.
//!
//! The test calls the provider with the code that serves recipients. Replies stay in memory, and the
//! report is built from counts, field names and refusals, which never contain a value.

mod client;
mod holdings;
mod isolation;
mod link;
mod paging;
mod periods;
mod report;

use std::collections::BTreeSet;

use anyhow::Result;

pub use client::Customer;
pub use report::Report;

use crate::catalogue::{Answer, Api};
use crate::keys::store_keys::StoreKeys;
use crate::provider::Provider;
use crate::relay::Setup;
use client::{Client, Query, Reading};
use holdings::Holdings;
use report::{Check, Finding};

/// `customers` are the test customer, and a second customer who has other assets.
pub async fn run(
    setup: &Setup,
    configured: &Provider,
    store_keys: &StoreKeys,
    customers: &[Customer; 2],
) -> Result<Report> {
    let client = Client::new(setup, configured, store_keys)?;
    let [customer, other] = customers;
    let stranger = customer.stranger()?;
    let mut report = Report::new(configured, setup.config.org_code, client.started);
    link::health(&client, &mut report).await?;
    link::membership(&client, [customer, other, &stranger], &mut report).await;

    let mut answered = None;
    for version in &configured.config.versions {
        let apis = declared(configured, version);
        let others = Holdings::read(&client, other, &apis).await;
        let mut holdings = Holdings::new(&apis);
        for api in apis.iter().copied() {
            let queries = holdings.queries(api, client.today());
            let (finding, fullest) = read_each(&client, customer, &queries, &mut holdings).await;
            report.add_for(Check::Api, api, finding);
            let Some((query, reading)) = fullest else { continue };
            if let Some(finding) = paging::check(&client, customer, query, &reading).await {
                report.add_for(Check::Paging, api, finding);
            }
            if let Some(finding) = periods::check(&client, customer, query, &reading).await {
                report.add_for(Check::Period, api, finding);
            }
            let finding = if holdings::asset_field(api).is_some() {
                isolation::of_assets(&client, other, &others, &queries).await
            } else if let Some(same) = isolation::of_rows(&client, other, query, &reading).await {
                same
            } else {
                isolation::of_customers(&client, &stranger, query).await
            };
            report.add_for(Check::Isolation, api, finding);
            answered.get_or_insert_with(|| query.clone());
        }
    }
    if let Some(query) = &answered {
        link::data_addresses(&client, customer, query, &mut report).await?;
    }
    let echo = link::echo(&client, customer, answered.as_ref()).await;
    report.add(Check::Echo, "거래고유번호", echo);
    Ok(report)
}

/// The APIs that the provider answers at `version`. Lists of assets come first, because the other
/// APIs need their assets.
fn declared<'a>(provider: &'a Provider, version: &str) -> Vec<&'a Api> {
    let mut apis: Vec<&Api> = provider.industry.apis.iter().map(AsRef::as_ref).collect();
    apis.retain(|api| {
        api.version == version && api.answer == Answer::Provider && provider.serves(api).is_ok()
    });
    apis.sort_by_key(|api| api.listing.is_none());
    apis
}

/// Reads each query of one API to its last page. Also returns the query that gave the most rows.
async fn read_each<'q, 'a>(
    client: &Client<'_>,
    customer: &Customer,
    queries: &'q [Query<'a>],
    holdings: &mut Holdings,
) -> (Finding, Option<(&'q Query<'a>, Reading)>) {
    let (mut fullest, mut failure) = (None::<(&Query, Reading)>, None);
    let (mut rows, mut unscoped, mut changes) = (0, 0, BTreeSet::new());
    for (number, query) in (1..).zip(queries) {
        match client.read(customer, query, client::FULL_PAGE).await {
            Ok(reading) => {
                holdings.note(query, &reading);
                rows += reading.rows.len();
                changes.extend(reading.changes.iter().cloned());
                unscoped += reading.assets.iter().filter(|asset| asset.scopes.is_empty()).count();
                if fullest.as_ref().is_none_or(|(_, most)| most.rows.len() < reading.rows.len()) {
                    fullest = Some((query, reading));
                }
            }
            Err(fault) => {
                failure = Some(fault.finding(&format!("조회 {}건 중 {number}번째", queries.len())));
                break;
            }
        }
    }
    let finding = match (failure, queries.first()) {
        (Some(failure), _) => failure,
        (None, None) => Finding::fail(
            "호출하지 못했습니다. 이 API로 조회할 자산이 테스트 고객의 목록에 있어야 합니다.",
        ),
        (None, Some(_)) if unscoped > 0 => Finding::warn(format!(
            "자산 {unscoped}건은 어느 전송요구 범위에도 속하지 않아 전송요구 화면에 나오지 않습니다. \
             자산의 구분 코드를 확인해 주십시오."
        )),
        (None, Some(_)) if !changes.is_empty() => {
            let finding =
                Finding::warn("응답의 일부 항목을 중계 시스템이 버리거나 고쳐서 전송합니다.");
            changes.iter().fold(finding, |finding, change| finding.with("항목", change))
        }
        (None, Some(query)) if rows == 0 && client::list_of(query.api).is_some() => {
            Finding::warn("목록이 비어 있어 목록의 항목을 검사하지 못했습니다.")
        }
        (None, Some(_)) => {
            Finding::pass(format!("조회 {}건의 응답이 표준 규격에 맞습니다.", queries.len()))
        }
    };
    (finding, fullest)
}
