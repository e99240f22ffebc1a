//! Checks the connection to a provider: health, membership, each data address and the echo.

use anyhow::Result;
use http::header::CONNECTION;

use super::client::{Client, Customer, Query};
use super::report::{Check, Finding, Report};
use crate::config::AdapterKind;
use crate::files;

pub async fn health(client: &Client<'_>, report: &mut Report) -> Result<()> {
    for (address, result) in client.provider.link_health().await {
        let finding = match result {
            Ok(()) => Finding::pass("GET /link/v1/health에 정상 응답합니다."),
            Err(cause) => Finding::fail("GET /link/v1/health가 실패했습니다.").with("원인", cause),
        };
        report.add(Check::Health, address, finding);
    }
    let config = &client.provider.config;
    let (AdapterKind::Telegram, Some(mapping)) = (config.adapter, &config.mapping_file) else {
        return Ok(());
    };
    let has_link_test = files::read_toml::<toml::Table>(mapping)?.contains_key("link_test");
    for address in &config.data_endpoints {
        let finding = if !has_link_test {
            Finding::warn("회선시험 전문(link_test)이 없어 장애를 미리 알 수 없습니다.")
        } else if client.at(address)?.provider.passes_link_test().await {
            Finding::pass("회선시험 전문에 정상 응답합니다.")
        } else {
            Finding::fail("회선시험 전문이 실패했습니다. 원인은 중계기관의 로그에 있습니다.")
        };
        report.add(Check::Health, address, finding);
    }
    Ok(())
}

/// `people` are the two test customers and a stranger.
pub async fn membership(client: &Client<'_>, people: [&Customer; 3], report: &mut Report) {
    let cases = [("테스트 고객", true), ("두 번째 테스트 고객", true), ("고객이 아닌 사람", false)];
    for (person, (who, is_member)) in people.into_iter().zip(cases) {
        let tran_id = client.setup.new_tran_id();
        let finding = match client.provider.membership(person.known_as(), tran_id).await {
            Ok(told) if told.is_member != is_member => {
                Finding::fail(format!("is_member가 {is_member}여야 합니다."))
                    .with("거래고유번호", tran_id)
            }
            Ok(told) if is_member && told.refusal.is_some() => {
                Finding::fail("이 고객의 전송요구를 거절합니다.").with("거래고유번호", tran_id)
            }
            Ok(_) => Finding::pass(format!("is_member가 {is_member}입니다.")),
            Err(refusal) => client.fault(refusal, tran_id).finding("POST /link/v1/membership"),
        };
        report.add(Check::Membership, who, finding);
    }
}

/// Sends `query` to each address, because a call otherwise skips an address that is down.
pub async fn data_addresses(
    client: &Client<'_>,
    customer: &Customer,
    query: &Query<'_>,
    report: &mut Report,
) -> Result<()> {
    let config = &client.provider.config;
    let has_own = !config.data_endpoints.is_empty();
    for address in if has_own { &config.data_endpoints } else { &config.endpoints } {
        let finding = match client.at(address)?.first_page(customer, query).await {
            Ok(_) => Finding::pass("정보 조회에 정상 응답합니다."),
            Err(fault) => fault.finding("정보 조회"),
        };
        report.add(Check::Health, address, finding);
    }
    Ok(())
}

/// Runs last, because every call checks its echo. `answered` is a query that has succeeded.
pub async fn echo(
    client: &Client<'_>,
    customer: &Customer,
    answered: Option<&Query<'_>>,
) -> Finding {
    if let Some(tran_id) = client.wrong_echo.get() {
        return Finding::fail("요청에서 받은 값과 다른 값을 응답에 돌려주었습니다.")
            .with("거래고유번호", tran_id);
    }
    let Some(query) = answered else {
        return Finding::fail("성공한 조회가 없어 검사하지 못했습니다.");
    };
    let (config, name) = (&client.provider.config, &client.setup.dialect.trace_header);
    if config.adapter == AdapterKind::Telegram {
        // `check` refuses a 전문 mapping that has no echo.
        return Finding::pass("모든 응답 전문이 요청의 번호를 그대로 돌려줍니다.");
    }
    if client.provider.maps_an_echo(query.api) {
        return Finding::pass("모든 응답이 요청의 번호를 그대로 돌려줍니다.");
    }
    if config.mapping_file.is_some() {
        return Finding::warn(
            "응답 본문에 요청의 번호가 없어, 응답이 뒤바뀌어도 알아내지 못할 수 있습니다.",
        );
    }
    match client.headers(customer, query).await {
        Ok(headers) if headers.contains_key(name) => {
            Finding::pass(format!("{name} 헤더를 그대로 돌려줍니다."))
        }
        Ok(headers)
            if headers
                .get(CONNECTION)
                .is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"close")) =>
        {
            Finding::pass("응답마다 연결을 닫으므로 응답이 뒤바뀌지 않습니다.")
        }
        Ok(_) => Finding::warn(format!(
            "응답이 뒤바뀌어도 알아낼 수 없습니다. 요청의 {name} 헤더를 응답에 돌려주십시오."
        )),
        Err(fault) => fault.finding("응답 헤더 확인"),
    }
}
