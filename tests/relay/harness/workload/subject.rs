//! One subject's consents at one provider, and the expected state of each token.
//!
//! A call that is not acknowledged may still have taken effect. The tokens that such a call would
//! invalidate are in an unknown state until an acknowledged call invalidates them.

use std::sync::atomic::Ordering::SeqCst;

use serde_json::{Value, json};
use url::Url;

use super::caller::Caller;
use super::hosts::{self, Host};
use crate::harness::rogue::Conduct;
use crate::harness::{Reply, Request, day, text};

pub struct Subject {
    number: usize,
    host: Host,
    /// The conducts to request from the provider, in turn.
    conducts: Vec<Conduct>,
    access: Option<String>,
    refresh: Option<String>,
    in_doubt: Vec<Token>,
    dead: Vec<Token>,
    under_way: Option<Step>,
    /// Whether the subject's tokens were tried since the last fault. A new grant before that would
    /// hide data that the fault lost.
    pub is_audited: bool,
}

#[derive(Clone)]
enum Token {
    Access(String),
    Refresh(String),
}

enum Step {
    Consent { session: String, cause: String, clock_moves: usize },
    Redeem { code: String, clock_moves: usize },
    WithdrawAgain(String),
}

impl Subject {
    pub fn new(number: usize, host: Host) -> Self {
        let (in_doubt, dead) = Default::default();
        let (access, refresh, under_way) = Default::default();
        Self {
            number,
            host,
            conducts: host.conducts(),
            access,
            refresh,
            in_doubt,
            dead,
            under_way,
            is_audited: true,
        }
    }

    /// Makes the subject's next call. Returns `None` if the call was not acknowledged.
    pub fn act(&mut self, caller: &mut Caller) -> Option<()> {
        if !self.is_audited {
            return self.audit(caller, 2);
        }
        match (self.under_way.take(), self.refresh.clone(), caller.random.u8(..100)) {
            (Some(Step::Consent { session, cause, clock_moves }), ..) => {
                self.consent(caller, &session, cause, clock_moves)
            }
            (Some(Step::Redeem { code, clock_moves }), ..) => {
                self.redeem(caller, &code, clock_moves)
            }
            (Some(Step::WithdrawAgain(token)), ..) => self.withdraw(caller, token, true),
            (None, None, _) | (None, _, 0..3) => self.authorize(caller),
            (None, Some(token), 3..7) => self.withdraw(caller, token, false),
            (None, _, 7..11) if !self.dead.is_empty() => {
                let token = caller.random.usize(..self.dead.len());
                self.try_dead(caller, &self.dead[token])
            }
            (None, Some(token), roll) if roll < 20 || self.access.is_none() => {
                self.renew(caller, &token)
            }
            _ => self.transfer(caller, caller.plan.mischief_per_cent),
        }
    }

    /// Tries the access token, and up to `most` of the most recently invalidated tokens.
    pub fn audit(&mut self, caller: &mut Caller, most: usize) -> Option<()> {
        self.dead.iter().rev().take(most).try_for_each(|token| self.try_dead(caller, token))?;
        if self.access.is_some() {
            self.transfer(caller, 0)?;
        }
        self.is_audited = true;
        Some(())
    }

    fn authorize(&mut self, caller: &mut Caller) -> Option<()> {
        let request =
            caller.recipient.authorize(self.host.org_code(), &hosts::ci(self.number), &[]);
        let clock_moves = caller.clock_moves();
        if let Some(body) = Self::succeed(caller, "authorize", &request, clock_moves)? {
            let session = parameter(&body["app_scheme_android"], "session");
            self.under_way = Some(Step::Consent { session, cause: request.tran_id(), clock_moves });
        }
        Some(())
    }

    fn consent(
        &mut self,
        caller: &mut Caller,
        session: &str,
        cause: String,
        clock_moves: usize,
    ) -> Option<()> {
        let body = json!({ "ci": hosts::ci(self.number), "terms": self.terms(caller) });
        let request = caller.providers[self.host.org_code()]
            .post(&format!("/link/v1/sessions/{session}/consent"), &body);
        let Some(outcome) = Self::succeed(caller, "grant", &request, clock_moves) else {
            self.doubt_both();
            return None;
        };
        if let Some(body) = outcome {
            self.end_both();
            caller.ledger.events.push(cause);
            let code = parameter(&body["redirect_url"], "code");
            self.under_way = Some(Step::Redeem { code, clock_moves });
        }
        Some(())
    }

    fn redeem(&mut self, caller: &mut Caller, code: &str, clock_moves: usize) -> Option<()> {
        let request = caller.recipient.redeem(self.host.org_code(), code);
        if let Some(body) = Self::succeed(caller, "redeem", &request, clock_moves)? {
            self.access = Some(text(&body["access_token"]).to_owned());
            self.refresh = Some(text(&body["refresh_token"]).to_owned());
        }
        Some(())
    }

    fn renew(&mut self, caller: &mut Caller, token: &str) -> Option<()> {
        let (request, clock_moves) = (self.renewal(caller, token), caller.clock_moves());
        let outcome = Self::succeed(caller, "refresh", &request, clock_moves);
        if outcome != Some(None) {
            self.in_doubt.extend(self.access.take().map(Token::Access));
        }
        if let Some(body) = outcome? {
            self.dead.append(&mut self.in_doubt);
            self.access = Some(text(&body["access_token"]).to_owned());
        }
        Some(())
    }

    fn withdraw(&mut self, caller: &mut Caller, token: String, is_again: bool) -> Option<()> {
        let request =
            caller.recipient.oauth("/oauth/2.0/revoke", self.host.org_code(), &[("token", &token)]);
        let clock_moves = caller.clock_moves();
        let Some(reply) = caller.send("withdraw", &request) else {
            self.doubt_both();
            self.under_way = Some(Step::WithdrawAgain(token));
            return None;
        };
        match &*reply.code() {
            "00000" => {
                caller.ledger.events.push(request.tran_id());
                self.end_both();
            }
            "99999" if is_again => self.end_both(),
            _ => caller.complain("a withdrawal", &reply, clock_moves),
        }
        Some(())
    }

    fn transfer(&mut self, caller: &mut Caller, mischief_per_cent: u8) -> Option<()> {
        let is_mischief = caller.random.u8(..100) < mischief_per_cent;
        let mut conduct = Conduct::Honest;
        if is_mischief {
            self.conducts.rotate_left(1);
            conduct = self.conducts[self.number % self.conducts.len()];
        }
        let (request, account) = self.data_call(caller, self.access.as_ref()?, conduct);
        if is_mischief && caller.random.u8(..8) == 0 {
            caller.abandon(&request);
            return Some(());
        }
        let clock_moves = caller.clock_moves();
        let reply = caller.send(&format!("{:?} {conduct:?}", self.host), &request)?;
        let own = (reply.status == 200).then_some(&*account);
        if !transactions(&reply).eq(own)
            || reply.header("x-api-tran-id") != Some(&request.tran_id())
        {
            caller.ledger.faults.push(format!("leaked: the call for {account} got {reply:?}"));
        }
        match reply.status {
            200 => _ = caller.progress.transfers.fetch_add(1, SeqCst),
            // The call reached the provider, so the token is valid.
            500 => {}
            _ => caller.complain("an issued token", &reply, clock_moves),
        }
        Some(())
    }

    fn try_dead(&self, caller: &mut Caller, token: &Token) -> Option<()> {
        let (request, refusal) = match token {
            Token::Access(token) => (self.data_call(caller, token, Conduct::Honest).0, 401),
            Token::Refresh(token) => (self.renewal(caller, token), 400),
        };
        let reply = caller.send("dead", &request)?;
        if reply.status != refusal {
            caller.ledger.faults.push(format!("revived: an ended token got {reply:?}"));
        }
        Some(())
    }

    /// Returns `None` if the call was not acknowledged. The inner value is the body of a success
    /// reply.
    #[expect(clippy::option_option, reason = "`?` passes on the first, as everywhere in this file")]
    fn succeed(
        caller: &mut Caller,
        what: &str,
        request: &Request,
        clock_moves: usize,
    ) -> Option<Option<Value>> {
        let reply = caller.send(what, request)?;
        if reply.status != 200 {
            caller.complain(what, &reply, clock_moves);
        }
        Some((reply.status == 200).then(|| reply.json()))
    }

    fn doubt_both(&mut self) {
        self.in_doubt.extend(self.access.take().map(Token::Access));
        self.in_doubt.extend(self.refresh.take().map(Token::Refresh));
    }

    fn end_both(&mut self) {
        self.doubt_both();
        self.dead.append(&mut self.in_doubt);
    }

    fn terms(&self, caller: &Caller) -> Value {
        let [industry, scope, _] = self.host.api();
        let mut targets = vec![
            json!({ "scope": format!("{industry}.list") }),
            json!({ "scope": format!("{industry}.{scope}"), "asset_list": [{ "asset": "all_asset" }] }),
        ];
        if caller.plan.has_large_consents {
            let assets: Value =
                (0..500).map(|it| json!({ "asset": format!("{it:0100}") })).collect();
            targets.push(json!({ "scope": "bank.invest", "asset_list": assets }));
        }
        json!({
            "is_scheduled": "false", "end_date": day(300), "period": "99991231",
            "purpose": "통합조회", "target_info": targets,
        })
    }

    fn renewal(&self, caller: &Caller, token: &str) -> Request {
        let fields = [("grant_type", "refresh_token"), ("refresh_token", token)];
        caller.recipient.oauth("/oauth/2.0/token", self.host.org_code(), &fields)
    }

    /// Builds a data call with an account number that no other call uses.
    fn data_call(&self, caller: &Caller, token: &str, conduct: Conduct) -> (Request, String) {
        let account =
            hosts::account(conduct, self.number, caller.progress.accounts.fetch_add(1, SeqCst));
        let ([industry, _, resource], date) = (self.host.api(), day(-10));
        let body = json!({
            "org_code": self.host.org_code(), "account_num": account,
            "from_date": date, "to_date": date, "limit": "5",
        });
        (caller.recipient.post(&format!("/v1/{industry}/{resource}"), &body).token(token), account)
    }
}

/// The number of each transaction in a reply.
fn transactions(reply: &Reply) -> impl Iterator<Item = &str> {
    reply.body.split(r#""trans_no":""#).skip(1).filter_map(|rest| rest.split('"').next())
}

fn parameter(url: &Value, name: &str) -> String {
    let url: Url = text(url).parse().unwrap();
    url.query_pairs().find(|(given, _)| given == name).unwrap().1.into_owned()
}
