//! The field tables of ch. 7, and the rules in their remarks.

use std::collections::HashSet;

use jiff::ToSpan;
use serde_json::Value;

use super::table::Kind::{Alphanumeric, Day, Digits, List, OneOf, Printable, Sunday, Text};
use super::table::{self, Field, items, optional, required, text};

const ORG_CODE: Field = required("org_code", Alphanumeric(10));
const CLIENT_ID: Field = required("client_id", Alphanumeric(50));
const RSP_CODE: Field = required("rsp_code", Alphanumeric(5));
const RSP_MSG: Field = required("rsp_msg", Text(450));
const TYPE: Field = required("type", OneOf(&["1", "2"]));
const INQUIRY_DATE: Field = required("inquiry_date", Sunday);
const STAT_DATE: Field = required("stat_date", Day);
const CONSENT_NEW: Field = optional("consent_new", Digits(10));
const CONSENT_REVOKE: Field = optional("consent_revoke", Digits(10));
const CONSENT_OWN: Field = optional("consent_own", Digits(10));
const API_TYPE: Field = required("api_type", Alphanumeric(4));
const TM_SLOT: Field = required("tm_slot", OneOf(&["00", "01"]));
const SUCCESSES: Field = required("success_api_cnt", Digits(10));
const FAILURES: Field = required("fail_api_cnt", Digits(10));

/// 지원-001 and 101. The values of `grant_type` and `scope` are checked separately, because each
/// has its own error code.
pub const TOKEN_REQUEST: &[Field] = &[
    required("grant_type", Printable(18)),
    CLIENT_ID,
    required("client_secret", Alphanumeric(50)),
    required("scope", Alphanumeric(6)),
];

pub const TOKEN_REPLY: &[Field] = &[
    required("token_type", OneOf(&["Bearer"])),
    required("access_token", Printable(1500)),
    required("expires_in", Digits(9)),
    required("scope", OneOf(&["manage"])),
];

/// 지원-002, 003 and 006.
pub const LIST_REQUEST: &[Field] = &[required("search_timestamp", Digits(14))];

pub const PLAIN_REPLY: &[Field] = &[RSP_CODE, RSP_MSG];

/// 지원-004.
const RECIPIENT_STATISTICS: &[Field] = &[
    TYPE,
    CLIENT_ID,
    INQUIRY_DATE,
    required("stat_date", List(1, &[STAT_DATE, required("org", List(4, PROVIDER_DAY))])),
];
const PROVIDER_DAY: &[Field] = &[
    ORG_CODE,
    CONSENT_NEW,
    CONSENT_REVOKE,
    CONSENT_OWN,
    required("api_type", List(3, &[API_TYPE, required("tm_slot", List(2, TIMED_SLOT))])),
];
const TIMED_SLOT: &[Field] = &[
    TM_SLOT,
    required("rsp_avg", Digits(6)),
    required("rsp_total", Digits(15)),
    required("rsp_stdev", Digits(6)),
    SUCCESSES,
    FAILURES,
];

/// 지원-005. A relay must send `org_code`.
const PROVIDER_STATISTICS: &[Field] = &[
    ORG_CODE,
    TYPE,
    INQUIRY_DATE,
    required("stat_date", List(1, &[STAT_DATE, required("mydata_svc", List(3, SERVICE_DAY))])),
];
const SERVICE_DAY: &[Field] = &[
    ORG_CODE,
    CLIENT_ID,
    CONSENT_NEW,
    CONSENT_REVOKE,
    CONSENT_OWN,
    required("api_type", List(3, &[API_TYPE, required("tm_slot", List(2, SLOT))])),
];
const SLOT: &[Field] = &[TM_SLOT, SUCCESSES, FAILURES];

/// 지원-102.
pub const STATUS_REPLY: &[Field] =
    &[RSP_CODE, RSP_MSG, required("availability", OneOf(&["01", "02", "03", "99"]))];

/// 지원-103.
pub const CONSENTS_REQUEST: &[Field] = &[ORG_CODE, required("user_ci", Printable(100))];
pub const CONSENTS_REPLY: &[Field] = &[
    RSP_CODE,
    RSP_MSG,
    required("is_member", OneOf(&["true", "false"])),
    optional("service", List(5, &[CLIENT_ID, required("consent", List(3, CONSENT))])),
];
const CONSENT: &[Field] = &[
    ORG_CODE,
    // The standard's table gives no type for `scope`.
    required("scope", Text(1500)),
    required("consent_date", Day),
    required("consent_end_date", Day),
];

/// 지원-104.
pub const RESEND_REQUEST: &[Field] = &[
    ORG_CODE,
    required("org_type", OneOf(&["01", "02", "03"])),
    INQUIRY_DATE,
    required("type", OneOf(&["0", "1", "2"])),
];

pub fn check_recipient_statistics(message: &Value) -> Result<(), String> {
    table::check(message, RECIPIENT_STATISTICS)?;
    check_week(message, "org_list")
}

pub fn check_provider_statistics(message: &Value) -> Result<(), String> {
    table::check(message, PROVIDER_STATISTICS)?;
    check_week(message, "mydata_svc_list")
}

fn check_week(message: &Value, parties: &str) -> Result<(), String> {
    let sunday = table::day(text(message, "inquiry_date")).ok_or("inquiry_date")?;
    let week = (1..=7).rev().map(|back| table::day_text(sunday.saturating_sub(back.days())));
    let days = items(message, "stat_date_list");
    if !days.iter().map(|day| text(day, "stat_date").to_owned()).eq(week) {
        return Err("stat_date_list is not the seven days before inquiry_date".into());
    }
    for day in days {
        once_each(items(day, parties), &["org_code", "client_id"])?;
        for party in items(day, parties) {
            let counts = [CONSENT_NEW, CONSENT_REVOKE, CONSENT_OWN];
            if message["type"] == "1" && counts.iter().any(|it| party.get(it.name).is_some()) {
                return Err("type 1 has no consent counts".into());
            }
            once_each(items(party, "api_type_list"), &["api_type"])?;
            for api in items(party, "api_type_list") {
                once_each(items(api, "tm_slot_list"), &["tm_slot"])?;
                if api["tm_slot_cnt"] != "2" {
                    return Err("tm_slot_cnt is not 2".into());
                }
            }
        }
    }
    Ok(())
}

fn once_each(list: &[Value], key: &[&str]) -> Result<(), String> {
    let mut seen = HashSet::new();
    let mut is_new =
        |item| seen.insert(key.iter().map(|name| text(item, name)).collect::<Vec<_>>());
    if list.iter().all(&mut is_new) { Ok(()) } else { Err(format!("{} is repeated", key[0])) }
}
