//! Random steps, each applied to both the model and the relay. A step returns its outcome, or the
//! difference between the model and the relay.

use jiff::ToSpan;
use serde_json::{Value, json};

use super::World;
use super::model::{Order, Parties, Refresh, Route, Terms};
use crate::harness::portal::compact;
use crate::harness::scripted::{signed, terms};
use crate::harness::sector::{RELAY, TOKEN_PATH, claims};
use crate::harness::{Clock, Reply, text};

pub type Outcome = Result<String, String>;

fn agree(step: &str, expected: bool, found: bool, reply: &dyn std::fmt::Debug) -> Outcome {
    let outcome = format!("{step} {expected}");
    if expected == found { Ok(outcome) } else { Err(format!("expected {outcome}, got {reply:?}")) }
}

impl World {
    pub fn grant(&mut self) -> Outcome {
        let rng = &mut self.rng;
        let anyone = Parties { route: [rng.usize(..2), rng.usize(..2)], subject: rng.usize(..2) };
        let parties = self
            .model
            .consents
            .get(self.focus)
            .filter(|_| rng.bool())
            .map_or(anyone, |it| it.parties);
        let agreed = Terms {
            assets: (0..2).filter(|_| rng.bool()).collect(),
            is_scheduled: rng.u8(..3) > 0,
            last_day: self.model.today() + rng.choice([0, 1, 7, 30, 120, 365]).unwrap().days(),
        };
        let has_code = self.relay.is_finance && rng.bool();
        let document =
            terms(&self.targets(&agreed), &compact(agreed.last_day), agreed.is_scheduled);
        self.focus = self.model.grant(parties, agreed, has_code);

        let ([recipient, provider], ci) = (parties.route, &self.subjects[parties.subject]);
        let (recipient, (org_code, provider)) =
            (&self.recipients[recipient], &self.providers[provider]);
        let form = if has_code {
            let session = recipient.open_login(org_code, ci);
            json!({ "grant_type": "authorization_code", "code": provider.code(&session, ci, &document) })
        } else {
            signed(&recipient.client, org_code, ci, &document)
        };
        self.forms.push(form);
        if has_code {
            return Ok("code".into());
        }
        let reply = self.post_form(parties.route);
        agree("grant", true, reply.status == 200, &reply)
            .and_then(|it| self.take(&reply, 2).map(|()| it))
    }

    /// Posts the authorisation code, or posts the signature again.
    pub fn redeem(&mut self) -> Outcome {
        let route = self.route();
        let (expected, reply) = (self.model.redeem(self.focus, route), self.post_form(route));
        let outcome = agree("redeem", expected, reply.status != 400, &reply)?;
        self.take(&reply, if expected { 2 } else { 0 }).map(|()| outcome)
    }

    pub fn refresh(&mut self) -> Outcome {
        let Some(token) = self.token(1) else { return self.redeem() };
        let (route, asks_for_both) = (self.route(), self.rng.bool());
        let expected = self.model.refresh(token, route, asks_for_both);
        let (recipient, provider) = (&self.recipients[route[0]], self.providers[route[1]].0);
        let reply = self.relay.refresh(recipient, provider, &self.tokens[token], asks_for_both);
        let (body, pair) = (reply.json(), self.model.consents[self.focus].pair.unwrap());
        let is_as_expected = match expected {
            Refresh::Refused => reply.status == 400 && body["error"] == "invalid_grant",
            Refresh::Access => reply.status == 200 && body["refresh_token"].is_null(),
            Refresh::Both => reply.status == 200,
            Refresh::Repeated => {
                body["access_token"] == self.tokens[pair[0]]
                    && body["refresh_token"] == self.tokens[pair[1]]
            }
        };
        let outcome = agree(&format!("refresh {expected:?}"), true, is_as_expected, &reply)?;
        let new = match expected {
            Refresh::Refused | Refresh::Repeated => 0,
            Refresh::Access => 1,
            Refresh::Both => 2,
        };
        self.take(&reply, new).map(|()| outcome)
    }

    pub fn revoke(&mut self) -> Outcome {
        let kind = self.rng.usize(..2);
        let Some(token) = self.token(kind) else { return self.redeem() };
        let route = self.route();
        let reply = self.relay.revoke(
            &self.recipients[route[0]],
            self.providers[route[1]].0,
            &self.tokens[token],
        );
        assert_eq!(reply.status, 200, "{reply:?}");
        let is_done = reply.code() == "00000" || reply.json()["is_withdrawn"] == "true";
        agree("revoke", self.model.revoke(token, route), is_done, &reply)
    }

    pub fn call(&mut self) -> Outcome {
        let Some(token) = self.token(0) else { return self.redeem() };
        let (route, is_scheduled) = (self.route(), self.rng.u8(..3) == 0);
        let asset = self.rng.bool().then(|| self.rng.usize(..2));
        let expected = self.model.call(token, route, asset, is_scheduled);
        let path = match (self.relay.is_finance, asset) {
            (true, None) => "GET /v1/bank/accounts",
            (true, Some(_)) => "POST /v1/bank/accounts/deposit/basic",
            (false, None) => "POST /v1/comms/member",
            (false, Some(_)) => "POST /v1/comms/mobile-join",
        };
        let fields = match asset.map(|it| format!("A{it}")) {
            Some(key) if self.relay.is_finance => {
                json!({ "account_num": key, "search_timestamp": "0" })
            }
            Some(key) => json!({ "ctrt_mng_no": key }),
            None => json!({ "limit": "1" }),
        };
        let recipient = &self.recipients[route[0]];
        let request =
            self.relay.request(&recipient.client, self.providers[route[1]].0, path, &fields);
        let request = request.token(&self.tokens[token]);
        self.relay.asked();
        let reply = recipient.send(&if is_scheduled { request.scheduled() } else { request });

        let asked = self.relay.asked();
        let about: Vec<_> = asked.iter().filter_map(|it| it.header("x-user-ci")).collect();
        let subject = &self.subjects[self.model.consents[self.focus].parties.subject];
        let code = if reply.status == 200 { "served".to_owned() } else { reply.code() };
        let is_served = code == "served" && about == [subject];
        let agrees = if expected.is_empty() {
            is_served
        } else {
            expected.contains(&*code) && about.is_empty()
        };
        let differs = || {
            format!(
                "{path} {asset:?} by {route:?}: expected {expected:?}, got {code} about {about:?}"
            )
        };
        if agrees { Ok(format!("call {code}")) } else { Err(differs()) }
    }

    /// Suspends, resumes, withdraws or refuses a consent. In finance, the operator gives the order.
    /// In all-sector, the provider or the platform gives the order.
    pub fn order(&mut self) -> Outcome {
        let orders = [Order::Suspend, Order::Resume, Order::Resume, Order::Withdraw, Order::Refuse];
        let order = orders[self.rng.usize(..orders.len() - usize::from(self.relay.is_finance))];
        if self.relay.is_finance {
            self.focus = self.model.successor(self.focus);
        }
        let Some([token, _]) = self.model.consents[self.focus].pair else { return self.redeem() };
        let (csi, action) =
            (claims(&self.tokens[token])["csi"].take(), format!("{order:?}").to_lowercase());
        let (sandbox, mut id) = (&self.relay.sandbox, self.focus);
        let (is_done, said) = if self.relay.is_finance {
            let words: &[&str] = match order {
                Order::Suspend => &["suspend", "--ground", "7"],
                Order::Resume => &["resume"],
                _ => &["revoke", "--reason", "asked"],
            };
            let output =
                sandbox.command(&[&["consent"], words, &[text(&csi)]].concat()).output().unwrap();
            (output.status.success(), format!("{output:?}"))
        } else {
            let reply = if let Order::Withdraw = order {
                sandbox.platform().post("/v1/withdrawal", &json!({ "csi": csi })).send()
            } else {
                id = self.model.successor(id);
                let (_, provider) = &self.providers[self.model.consents[id].parties.route[1]];
                let stop = json!({ "consent_id": csi, "action": action, "ground": "7" });
                provider.send(&self.relay.request(
                    &provider.client,
                    RELAY,
                    "POST /link/v1/stop",
                    &stop,
                ))
            };
            (reply.status == 200, reply.body.clone())
        };
        agree(&action, self.model.order(id, order), is_done, &said)
    }

    /// Moves the clock to one second before a deadline, to the deadline itself, or a little
    /// forward.
    pub fn wait(&mut self, latest: jiff::Timestamp) -> String {
        let mut moments = self.model.deadlines(self.focus);
        moments.push(self.model.now + self.rng.i64(1..200).seconds());
        moments.retain(|moment| *moment <= latest);
        if let Some(moment) = self.rng.choice(moments) {
            self.model.now = moment - self.rng.i64(0..2).seconds();
            Clock::of(&self.relay.sandbox).freeze(self.model.now);
        }
        "wait".into()
    }

    fn targets(&self, terms: &Terms) -> Value {
        let assets: Vec<_> =
            terms.assets.iter().map(|it| json!({ "asset": format!("A{it}") })).collect();
        let both = if self.relay.is_finance {
            [
                json!({ "scope": "bank.list" }),
                json!({ "scope": "bank.deposit", "asset_list": assets }),
            ]
        } else {
            [json!({ "scope": "comms.member" }), json!({ "scope": "comms.mobile-join" })]
        };
        both[..=usize::from(!assets.is_empty())].into()
    }

    fn post_form(&self, [recipient, provider]: Route) -> Reply {
        let form = self.forms[self.focus].clone();
        self.relay.oauth(&self.recipients[recipient], self.providers[provider].0, TOKEN_PATH, form)
    }

    /// Stores a reply's access token, or both of its tokens.
    fn take(&mut self, reply: &Reply, count: usize) -> Result<(), String> {
        let names = [["access_token", "expires_in"], ["refresh_token", "refresh_token_expires_in"]];
        for (kind, [token, lifetime]) in names.into_iter().enumerate().take(count) {
            let body = reply.json();
            let seconds = body[lifetime].to_string().trim_matches('"').parse().unwrap();
            self.tokens.push(text(&body[token]).to_owned());
            agree(lifetime, true, self.model.issue(self.focus, kind, seconds), &body)?;
        }
        Ok(())
    }

    /// Usually the consent's own recipient and provider.
    fn route(&mut self) -> Route {
        self.model.consents[self.focus]
            .parties
            .route
            .map(|it| it ^ usize::from(self.rng.u8(..14) == 0))
    }

    /// Usually the consent's current token of `kind`. Otherwise one of the consent's recent tokens.
    fn token(&mut self, kind: usize) -> Option<usize> {
        let (current, tokens) = (self.model.consents[self.focus].pair?[kind], &self.model.tokens);
        let own = (0..tokens.len()).rev().filter(|it| tokens[*it].consent == self.focus).take(5);
        if self.rng.u8(..4) == 0 { self.rng.choice(own.collect::<Vec<_>>()) } else { Some(current) }
    }
}
