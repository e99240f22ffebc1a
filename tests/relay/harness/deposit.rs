//! A consent at the sandbox's bank, and 은행-004 for its first account. Most tests make this call.

use serde_json::{Value, json};

use super::{Answer, BANK, Client, Message, Request, Sandbox, Tokens, day, text};

pub const TRANSACTIONS: &str = "/v1/bank/accounts/deposit/transactions";

pub struct Deposit {
    pub recipient: Client,
    pub tokens: Tokens,
    /// 은행-001's `account_list`.
    pub accounts: Value,
}

impl Deposit {
    /// A consent to the first recipient. `options` are passed to `mydata-sandbox token`.
    pub fn new(sandbox: &Sandbox, options: &[&str]) -> Self {
        let (recipient, tokens) = (sandbox.recipient(0), sandbox.tokens(BANK, options));
        let mut deposit = Self { recipient, tokens, accounts: Value::Null };
        deposit.accounts = deposit.list().send().data()["account_list"].take();
        deposit
    }

    pub fn number(&self, account: usize) -> &str {
        text(&self.accounts[account]["account_num"])
    }

    /// 은행-001.
    pub fn list(&self) -> Request {
        let target = format!("/v1/bank/accounts?org_code={BANK}&limit=500");
        self.recipient.get(&target).token(&self.tokens.access)
    }

    /// The last week's transactions.
    pub fn call(&self) -> Request {
        self.call_with(&json!({}))
    }

    /// `changes` replace fields. A null value removes the field.
    pub fn call_with(&self, changes: &Value) -> Request {
        let mut body = json!({
            "org_code": BANK, "account_num": self.number(0),
            "from_date": day(-7), "to_date": day(0), "limit": "5",
        });
        let fields = body.as_object_mut().unwrap();
        fields.extend(changes.as_object().unwrap().clone());
        fields.retain(|_, value| !value.is_null());
        self.recipient.post(TRANSACTIONS, &body).token(&self.tokens.access)
    }
}

/// A backend's script for 은행-004. The reply has one row, whose memo is the requested account
/// number.
pub fn rows(request: &Message) -> Answer {
    let asked: Value = serde_json::from_str(&request.body).unwrap_or_default();
    let row = json!({
        "trans_dtime": "20211201", "trans_type": "03", "trans_class": "입금",
        "trans_amt": "1000", "balance_amt": "1000", "trans_memo": asked["account_num"],
    });
    Answer::data(json!({ "trans_cnt": "1", "trans_list": [row] }))
}
