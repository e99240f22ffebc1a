//! Random steps, each applied to both the model and the relay. A step returns its outcome, or the
//! difference between the model and the relay.

use jiff::ToSpan;
use serde_json::{Value, json};

use super::World;
use super::model::{Order, Parties, Party, Refresh, Route, Terms};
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
            let code = provider.code(&session, ci, &document);
            if self.rng.bool() && provider.code(&session, ci, &document) != code {
                return Err("a repeated consent in the app got another code".into());
            }
            json!({ "grant_type": "authorization_code", "code": code })
        } else {
            signed(&recipient.client, org_code, ci, &document)
        };
        self.forms.push(form);
        if has_code {
            return Ok("code".into());
        }
        let reply = self.post_form(parties.route);
        agree("grant", true, reply.status == 200, &reply)?;
        let arrives = self.rng.u8(..3) > 0;
        self.take(&reply, &[true; 2], arrives).map(|()| "grant true".into())
    }

    /// Posts the authorisation code, or posts the signature again.
    pub fn redeem(&mut self) -> Outcome {
        let route = self.route();
        self.deliver(|world, arrives| {
            let (expected, reply) =
                (world.model.redeem(world.focus, route), world.post_form(route));
            let outcome = agree("redeem", expected, reply.status != 400, &reply)?;
            world.take(&reply, if expected { &[true; 2] } else { &[] }, arrives).map(|()| outcome)
        })
    }

    pub fn refresh(&mut self) -> Outcome {
        let Some(token) = self.token(1) else { return self.redeem() };
        let (route, asks_for_both) = (self.route(), self.rng.bool());
        self.deliver(|world, arrives| world.send_refresh(token, route, asks_for_both, arrives))
    }

    pub fn send_refresh(
        &mut self,
        token: usize,
        route: Route,
        asks_for_both: bool,
        arrives: bool,
    ) -> Outcome {
        let expected = self.model.refresh(token, route, asks_for_both);
        let (recipient, provider) = (&self.recipients[route[0]], self.providers[route[1]].0);
        let reply = self.relay.refresh(recipient, provider, &self.tokens[token], asks_for_both);
        let (body, pair) = (reply.json(), self.model.consents[self.focus].pair.unwrap());
        let is_as_expected = match expected {
            Refresh::Refused => reply.status == 400 && body["error"] == "invalid_grant",
            Refresh::Access => reply.status == 200 && body["refresh_token"].is_null(),
            Refresh::Both | Refresh::Again => reply.status == 200,
            Refresh::Identical => {
                body["access_token"] == self.tokens[pair[0]]
                    && body["refresh_token"] == self.tokens[pair[1]]
            }
        };
        let outcome = agree(&format!("refresh {expected:?}"), true, is_as_expected, &reply)?;
        let are_new: &[bool] = match expected {
            Refresh::Refused => &[],
            Refresh::Identical => {
                for token in pair {
                    self.model.tokens[token].has_arrived |= arrives;
                }
                &[]
            }
            Refresh::Access => &[true],
            Refresh::Both => &[true; 2],
            Refresh::Again => &[false; 2],
        };
        self.take(&reply, are_new, arrives).map(|()| outcome)
    }

    pub fn revoke(&mut self) -> Outcome {
        let kind = self.rng.usize(..2);
        let Some(token) = self.token(kind) else { return self.redeem() };
        let route = self.route();
        self.deliver(|world, _| world.send_revoke(token, route))
    }

    pub fn send_revoke(&mut self, token: usize, route: Route) -> Outcome {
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
        let copies = if self.rng.u8(..5) == 0 { 2 } else { 1 };
        self.send_call(token, route, asset, is_scheduled, copies)
    }

    /// Each of the `copies` has the same transaction id, and must get the same answer.
    pub fn send_call(
        &mut self,
        token: usize,
        route: Route,
        asset: Option<usize>,
        is_scheduled: bool,
        copies: usize,
    ) -> Outcome {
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
        let request = if is_scheduled { request.scheduled() } else { request };
        self.relay.asked();
        let replies: Vec<_> = (0..copies).map(|_| recipient.send(&request)).collect();
        let reply = &replies[0];
        agree("repeat", true, replies.iter().all(|it| it.code() == reply.code()), &replies)?;

        let asked = self.relay.asked();
        let about: Vec<_> = asked.iter().filter_map(|it| it.header("x-user-ci")).collect();
        let subject = &self.subjects[self.model.consents[self.focus].parties.subject];
        let code = if reply.status == 200 { "served".to_owned() } else { reply.code() };
        let is_served = code == "served" && about == vec![subject; copies];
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

    /// The operator, the provider or the platform suspends, resumes, withdraws or refuses a consent.
    pub fn order(&mut self) -> Outcome {
        let orders = [Order::Suspend, Order::Resume, Order::Resume, Order::Withdraw, Order::Refuse];
        let order = orders[self.rng.usize(..orders.len())];
        let by = match order {
            Order::Refuse => Party::Provider,
            Order::Withdraw if !self.relay.is_finance && self.rng.bool() => Party::Platform,
            Order::Suspend | Order::Resume if self.rng.bool() => Party::Provider,
            _ => Party::Operator,
        };
        if by == Party::Operator {
            self.focus = self.model.successor(self.focus);
        }
        let Some([token, _]) = self.model.consents[self.focus].pair else { return self.redeem() };
        let csi = claims(&self.tokens[token])["csi"].take();
        self.deliver(|world, _| world.send_order(order, by, &csi))
    }

    fn send_order(&mut self, order: Order, by: Party, csi: &Value) -> Outcome {
        let (sandbox, action) = (&self.relay.sandbox, format!("{order:?}").to_lowercase());
        let (is_done, said) = match by {
            Party::Operator => {
                let words: &[&str] = match order {
                    Order::Suspend => &["suspend", "--ground", "7"],
                    Order::Resume => &["resume"],
                    _ => &["revoke", "--reason", "asked"],
                };
                let mut command = sandbox.command(&[&["consent"], words, &[text(csi)]].concat());
                let output = command.output().unwrap();
                (output.status.success(), format!("{output:?}"))
            }
            Party::Provider => {
                let (_, provider) =
                    &self.providers[self.model.consents[self.focus].parties.route[1]];
                let stop = json!({ "consent_id": csi, "action": action, "ground": "7" });
                let request =
                    self.relay.request(&provider.client, RELAY, "POST /link/v1/stop", &stop);
                let reply = provider.send(&request);
                (reply.json()["changed_cnt"] == "1", reply.body.clone())
            }
            _ => {
                let reply =
                    sandbox.platform().post("/v1/withdrawal", &json!({ "csi": csi })).send();
                (reply.status == 200, reply.body.clone())
            }
        };
        let expected = match by {
            Party::Provider => self.model.stop(self.focus, order),
            _ => self.model.order(self.focus, order, by),
        };
        agree(&format!("{by:?} {action}"), expected, is_done, &said)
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

    /// Stores a reply's access token, or both of its tokens. `are_new` says which must have a new id.
    fn take(&mut self, reply: &Reply, are_new: &[bool], arrives: bool) -> Result<(), String> {
        let names = [["access_token", "expires_in"], ["refresh_token", "refresh_token_expires_in"]];
        for (kind, ([name, lifetime], is_new)) in names.into_iter().zip(are_new).enumerate() {
            let body = reply.json();
            let seconds = body[lifetime].to_string().trim_matches('"').parse().unwrap();
            let (token, id_of) = (text(&body[name]), |token: &str| claims(token)["jti"].take());
            let current = self.model.consents[self.focus].pair.map(|pair| &self.tokens[pair[kind]]);
            agree("new id", *is_new, current.is_none_or(|it| id_of(it) != id_of(token)), &body)?;
            self.tokens.push(token.to_owned());
            agree(lifetime, true, self.model.issue(self.focus, kind, seconds, *is_new), &body)?;
            self.model.tokens.last_mut().unwrap().has_arrived = arrives;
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

    /// Usually the consent's last token of `kind` that arrived. Otherwise another recent one.
    fn token(&mut self, kind: usize) -> Option<usize> {
        let tokens = self.model.tokens.iter().enumerate().rev();
        let mut own = tokens.filter(|(_, it)| it.consent == self.focus && it.has_arrived);
        let chosen = if self.rng.u8(..4) == 0 {
            self.rng.choice(own.take(5).collect::<Vec<_>>())
        } else {
            own.find(|(_, it)| it.kind == kind)
        };
        chosen.map(|(index, _)| index)
    }
}
