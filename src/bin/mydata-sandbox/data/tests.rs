use jiff::civil::date;

use super::*;
use crate::cast::{PROVIDERS, SUBJECTS};

const NOW: DateTime = date(2026, 3, 15).at(12, 0, 0, 0);
const YEAR: [(&str, &str); 2] = [("from_date", "20250316"), ("to_date", "20260315")];
const TRANSACTIONS: &str = "POST /v1/bank/accounts/deposit/transactions";

fn request(call: &str, fields: &[(&str, &str)]) -> Request {
    let (method, path) = call.split_once(' ').unwrap();
    let fields = fields.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    Request { method: method.into(), path: path.into(), fields }
}

fn ask_bank(subject: usize, call: &str, fields: &[(&str, &str)]) -> Value {
    let bank = Records::of(&PROVIDERS[0]).unwrap();
    bank.answer(&SUBJECTS[subject], &request(call, fields), NOW).unwrap_or_else(|no| no.reply())
}

fn account(subject: usize, position: usize) -> String {
    let list = ask_bank(subject, "GET /v1/bank/accounts", &[]);
    list["account_list"][position]["account_num"].as_str().unwrap().into()
}

#[test]
fn every_api_has_data_for_the_first_asset_that_it_suits() {
    for provider in &PROVIDERS {
        let records = Records::of(provider).unwrap();
        for (prefix, products) in &records.products {
            for api in &products.apis {
                let suits = |asset: &&products::Asset| api.only.iter().all(|kind| asset.is(kind));
                let asset = products.assets_of(&api.asset).find(suits).unwrap();
                let scope = Holding::new(asset, &SUBJECTS[0], records.seed, NOW).unwrap().scope();
                let mut fields = vec![("from_date", "20260201"), ("to_date", "20260228")];
                let key = api.key.iter().map(|name| name.trim_end_matches('?'));
                fields.extend(key.filter_map(|name| Some((name, scope.value(name)?))));
                let call = api.call.replacen('/', &format!("{prefix}/"), 1);
                let call = call.replace("{card_id}", scope.value("card_id").unwrap_or_default());

                let reply = records.answer(&SUBJECTS[0], &request(&call, &fields), NOW);
                let reply = reply.unwrap_or_else(|refusal| panic!("{call}: {refusal}"));
                let count = api.list.as_ref().map(|list| &reply[format!("{list}_cnt")]);
                assert!(count.is_none_or(|count| count != "0"), "{call} has no rows");
            }
        }
    }
}

#[test]
fn a_year_comes_in_pages_newest_first_and_the_balances_add_up() {
    let number = account(0, 0);
    let mut rows = Vec::new();
    let mut page: Option<String> = None;
    loop {
        let mut fields = vec![YEAR[0], YEAR[1], ("account_num", &number), ("limit", "200")];
        fields.extend(page.as_deref().map(|page| ("next_page", page)));
        let reply = ask_bank(0, TRANSACTIONS, &fields);
        rows.extend(reply["trans_list"].as_array().unwrap().clone());
        let Some(next) = reply["next_page"].as_str() else { break };
        page = Some(next.into());
    }

    let figure = |row: &Value, name| row[name].as_str().unwrap().parse::<i64>().unwrap();
    assert!(rows.len() > 500);
    assert!(figure(&rows[0], "trans_dtime") <= 20_260_315_120_000);
    assert_eq!(figure(rows.last().unwrap(), "trans_dtime") / 1_000_000, 20_250_316);
    for (newer, older) in rows.iter().zip(&rows[1..]) {
        let sign = if newer["trans_type"] == "03" { 1 } else { -1 };
        let change = figure(newer, "balance_amt") - figure(older, "balance_amt");
        assert_eq!(change, sign * figure(newer, "trans_amt"));
        assert!(figure(newer, "trans_dtime") >= figure(older, "trans_dtime"));
    }
}

#[test]
fn a_wrong_request_gets_the_code_for_its_fault() {
    let (own, with_seqno, foreign) = (account(0, 0), account(0, 2), account(1, 0));
    for (number, extra, rsp_code) in [
        (&own, ("limit", "1"), "00000"),
        (&own, ("limit", "501"), "40001"),
        (&own, ("next_page", "row999999"), "40001"),
        (&own, ("to_date", "20260230"), "40001"),
        (&own, ("seqno", "1"), "40402"),
        (&with_seqno, ("seqno", "1"), "00000"),
        (&with_seqno, ("seqno", "2"), "40402"),
        (&foreign, ("limit", "1"), "40402"),
    ] {
        let reply = ask_bank(0, TRANSACTIONS, &[YEAR[0], YEAR[1], ("account_num", number), extra]);
        assert_eq!(reply["rsp_code"], rsp_code, "{extra:?}");
    }
}

#[test]
fn a_recipient_that_is_up_to_date_gets_no_data() {
    for (seen, rsp_code) in
        [("0", "00000"), ("20260314235959", "00000"), ("20260315120000", "00001")]
    {
        let reply = ask_bank(0, "GET /v1/bank/accounts", &[("search_timestamp", seen)]);
        assert_eq!(reply["rsp_code"], rsp_code, "{seen}");
        assert_eq!(reply["account_list"].is_array(), rsp_code == "00000");
    }
}
