//! A bank with two APIs, which is correct except for one planted fault.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::harness::{Answer, Message, day, text};

pub const ACCOUNTS: [[&str; 2]; 2] = [["7700110001", "7700110002"], ["7700220001", "7700220002"]];
pub const MEMO: &str = "비밀메모";
pub const AMOUNT: &str = "987654321";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    Unhealthy,
    DeniesMembers,
    AdmitsEveryone,
    BadAmount,
    LacksAnApi,
    HasNoDeposit,
    UnknownAccountType,
    IgnoresLimit,
    LosesARow,
    RepeatsARow,
    RepeatsAPage,
    NeverEnds,
    IgnoresThePeriod,
    ExcludesTheLastDay,
    WrongEcho,
    NoEcho,
    ServesAnyAccount,
    CrashesOnAnothersAccount,
    ListsOneCustomerForAll,
}

pub fn answer(fault: Fault, customers: &[String; 2], request: &Message) -> Answer {
    let (path, query) = request.target().split_once('?').unwrap_or((request.target(), ""));
    let mut fields: HashMap<String, String> =
        serde_json::from_str(&request.body).unwrap_or_default();
    fields.extend(form_urlencoded::parse(query.as_bytes()).into_owned());
    let ci = request.header("x-user-ci").or(fields.get("ci").map(String::as_str));
    let customer = customers.iter().position(|known| Some(&**known) == ci);
    let body = match (path, customer, fault) {
        ("/link/v1/health", _, Fault::Unhealthy) => return Answer::http(503, "", ""),
        ("/link/v1/health", ..) => json!({}),
        ("/link/v1/membership", _, Fault::DeniesMembers) => json!({ "is_member": false }),
        ("/link/v1/membership", _, Fault::AdmitsEveryone) => json!({ "is_member": true }),
        ("/link/v1/membership", ..) => json!({ "is_member": customer.is_some() }),
        ("/v1/bank/accounts", _, Fault::ListsOneCustomerForAll) => accounts(fault, 0, &fields),
        (_, None, _) => json!({ "rsp_code": "40403" }),
        ("/v1/bank/accounts", Some(customer), _) => accounts(fault, customer, &fields),
        (.., Fault::LacksAnApi) => json!({ "rsp_code": "40401" }),
        (_, Some(customer), _) if ACCOUNTS[customer].contains(&&*fields["account_num"]) => {
            transactions(fault, &fields)
        }
        (.., Fault::ServesAnyAccount) => transactions(fault, &fields),
        (.., Fault::CrashesOnAnothersAccount) => json!({ "rsp_code": "50001" }),
        _ => json!({ "rsp_code": "40402" }),
    };
    let echo = match (request.header("x-api-tran-id"), fault) {
        (None, _) | (_, Fault::NoEcho) => String::new(),
        (_, Fault::WrongEcho) => "x-api-tran-id: RELAY00001C00000000000000\r\n".to_owned(),
        (Some(tran_id), _) => format!("x-api-tran-id: {tran_id}\r\n"),
    };
    Answer::http(200, &echo, body.to_string())
}

fn accounts(fault: Fault, customer: usize, fields: &HashMap<String, String>) -> Value {
    let row = |number: &str| {
        let kind = match fault {
            Fault::HasNoDeposit => "3100",
            Fault::UnknownAccountType if number.ends_with('2') => "9999",
            _ => "1001",
        };
        json!({ "account_num": number, "prod_name": MEMO, "account_type": kind, "account_status": "01" })
    };
    let mut reply = page(Fault::None, "account", &ACCOUNTS[customer].map(row), fields);
    reply["reg_date"] = "20200101".into();
    reply
}

fn transactions(fault: Fault, fields: &HashMap<String, String>) -> Value {
    let row = |number: i64| {
        let amount = if fault == Fault::BadAmount { format!("{AMOUNT}원") } else { AMOUNT.into() };
        json!({
            "trans_dtime": day(-10 * number), "trans_type": "02", "trans_class": "이체",
            "trans_amt": amount, "balance_amt": AMOUNT, "trans_memo": MEMO,
        })
    };
    let mut rows: Vec<Value> = (1..=9).map(row).collect();
    let (from, to) = (&*fields["from_date"], &*fields["to_date"]);
    rows.retain(|row| match fault {
        Fault::IgnoresThePeriod => true,
        Fault::ExcludesTheLastDay => (from..to).contains(&text(&row["trans_dtime"])),
        _ => (from..=to).contains(&text(&row["trans_dtime"])),
    });
    page(fault, "trans", &rows, fields)
}

fn page(fault: Fault, name: &str, all: &[Value], fields: &HashMap<String, String>) -> Value {
    let start: usize = fields.get("next_page").map_or(0, |marker| marker.parse().unwrap());
    let limit = if fault == Fault::IgnoresLimit { 500 } else { fields["limit"].parse().unwrap() };
    let rows: Vec<_> = all.iter().skip(start).take(limit).collect();
    let next = match fault {
        Fault::NeverEnds => Some(start + limit),
        _ if start + limit >= all.len() => None,
        Fault::LosesARow => Some(start + limit + 1),
        Fault::RepeatsARow => Some(start + limit - 1),
        Fault::RepeatsAPage => Some(limit),
        _ => Some(start + limit),
    };
    json!({
        "rsp_code": "00000", "rsp_msg": MEMO, "next_page": next.map(|next| next.to_string()),
        format!("{name}_cnt"): rows.len(), format!("{name}_list"): rows,
    })
}
