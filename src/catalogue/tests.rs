use std::collections::BTreeSet;

use super::*;
use crate::call::fields::Fields;
use crate::regime::finance;

#[test]
fn the_built_in_catalogue_has_every_api_of_the_standard() {
    let catalogue = finance::built_in_catalogue();
    let codes_at = |version: &str| {
        let apis = catalogue.industries.iter().flat_map(|industry| &industry.apis);
        apis.filter(|api| api.version == version).map(|api| api.code).collect::<BTreeSet<_>>()
    };
    assert_eq!(catalogue.industries.len(), 11);
    assert_eq!(codes_at("v1").len(), 76);
    assert_eq!(codes_at("v2").len(), 31);
}

#[test]
fn only_the_nine_listed_day_apis_may_schedule_three_months() {
    let catalogue = finance::built_in_catalogue();
    let apis = catalogue.industries.iter().flat_map(|industry| &industry.apis);
    let found: BTreeSet<&str> = apis
        .filter(|api| api.period.is_some_and(|p| !p.in_months && p.scheduled_months == Some(3)))
        .map(|api| &*api.id)
        .collect();
    let listed = "은행-010 보험-006 보험-007 보험-011 할부금융-004 할부금융-006 보증보험-003 P2P-004 채권-003";
    assert_eq!(found, listed.split(' ').collect());
}

#[test]
fn a_path_finds_its_api_only_as_written() {
    let catalogue = finance::built_in_catalogue();
    let found = |path| catalogue.route(path).map(|route| (route.api.code.as_str(), route.in_path));
    assert_eq!(found("/bank/apis"), Ok(("CM01", None)));
    assert_eq!(found("/v1/card/cards/C1"), Ok(("CD02", Some("C1"))));
    assert_eq!(found("/v1/card/cards/C1/approval-overseas"), Ok(("CD04", Some("C1"))));
    for path in ["/v3/bank/accounts", "/v2/card/cards/C1", "/v1/bank/dc"] {
        assert_eq!(found(path), Err(Refusal::VersionNotServed), "{path}");
    }
    for path in [
        "/v1/bank/accounts/",
        "//v1/bank/accounts",
        "/v1/bank/./accounts",
        "/v1/bank/irps/../accounts",
        "/v1/bank/%61ccounts",
        "/v1/bank/accounts;a=b",
        "/v1/card/cards/..",
        "/v1/card/cards/C1%2F..",
        "/v1/card/cards//approval-domestic",
        "/v1/card/cards/C1;C2",
        "/v1/card/cards/{card_id}",
    ] {
        assert_eq!(found(path), Err(Refusal::NoSuchEndpoint), "{path}");
    }
}

#[test]
fn a_request_keeps_only_checked_fields() {
    let catalogue = finance::built_in_catalogue();
    let api = catalogue.route("/v1/bank/accounts").unwrap().api;
    let given = |query: &str| {
        let fields = Fields::from_form(query.as_bytes())?;
        let request = Request::check(api, &fields)?;
        Ok::<_, Refusal>(request.given().map(|(name, _)| name).collect::<Vec<_>>().join(" "))
    };
    assert_eq!(given("limit=500&user_id=7&org_code=B").as_deref(), Ok("org_code limit"));
    for query in ["", "limit=0", "limit=501", "limit=-1", "limit=1.0", "limit=1&next_page=a%0Ab"] {
        assert!(given(&format!("org_code=B&{query}")).is_err(), "{query}");
    }
}

#[test]
fn a_faulty_policy_is_refused_with_its_file_and_cause() {
    let bank = include_str!("../../policies/finance/apis/bank.toml");
    for (old, new, cause) in [
        ("scope = \"deposit\"\n", "scope = \"savings\"\n", "unknown scope bank.savings"),
        ("asset = \"account_num\"", "asset = \"account\"", "there is no field account"),
        ("F(18,3)", "F(18)", "unknown type"),
        ("opt_in = \"is_consent_trans_memo\"", "opt_in = \"memo\"", "no opt-in memo"),
        ("count = \"trans_cnt\"", "count = \"rows\"", "names a field before it"),
        ("code = \"BA03\"", "code = \"BA02\"", "already has an API BA02"),
        ("cycle = ", "cylce = ", "unknown field `cylce`"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let apis = folder.path().join("finance/apis");
        std::fs::create_dir_all(&apis).unwrap();
        std::fs::write(apis.join("bank.toml"), bank.replacen(old, new, 1)).unwrap();
        let loaded = Catalogue::load(&finance::policies(Some(folder.path())).unwrap());
        let error = format!("{:#}", loaded.err().unwrap());
        assert!(error.contains("bank.toml") && error.contains(cause), "{error}");
    }
}
