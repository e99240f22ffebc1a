//! A network that loses replies and repeats requests, and the two promises that must survive it.

use serde_json::json;

use super::World;
use super::model::{Parties, Refresh};
use super::steps::Outcome;
use crate::harness::sector::claims;
use crate::harness::text;

impl World {
    /// Sends a request once or twice. `send` is told whether its reply reaches the caller.
    pub fn deliver(&mut self, send: impl Fn(&mut Self, bool) -> Outcome) -> Outcome {
        let arrivals: &[bool] = match self.rng.u8(..10) {
            0 | 1 => &[false],
            2 => &[false, true],
            3 => &[true, false],
            _ => &[true],
        };
        let outcomes = arrivals.iter().map(|arrives| send(self, *arrives));
        Ok(outcomes.collect::<Result<Vec<_>, _>>()?.join(","))
    }

    /// No honest recipient is stranded: while a consent is in force, the newest refresh token that
    /// arrived leads to a call that works.
    pub fn recover(&mut self) -> Outcome {
        let parties = self.model.consents[self.focus].parties;
        let newest = self.model.newest_received(parties, 1);
        let Some(token) = newest.filter(|it| self.model.is_alive(*it)) else { return self.grant() };
        self.focus = self.model.tokens[token].consent;
        let was_behind = !self.model.is_current(token);
        let refreshed = self.send_refresh(token, parties.route, true, true)?;
        if refreshed.contains(&format!("{:?}", Refresh::Refused)) {
            return Err(format!("the recipient is stranded with token {token}"));
        }
        let access = self.model.newest_received(parties, 0).unwrap();
        match &*self.send_call(access, parties.route, None, false, 1)? {
            "call served" | "call 40301" | "call 40392" => Ok(format!("recovered {was_behind}")),
            refused => Err(format!("the recipient is stranded: {refused}")),
        }
    }

    /// No consent outlives an answered withdrawal: the newest token that arrived ends whichever consent
    /// is in force. The relay itself is asked, not the model.
    pub fn leave(&mut self) -> Outcome {
        let parties = self.model.consents[self.focus].parties;
        let newest = self.model.newest_received(parties, self.rng.usize(..2));
        // Once the recipient has withdrawn, it has no connection that the subject could withdraw.
        let Some(token) = newest.filter(|it| !self.model.has_left_since(*it)) else {
            return self.grant();
        };
        let is_behind = self.model.tokens[token].consent != self.model.successor(self.focus);
        self.deliver(|world, _| world.send_revoke(token, parties.route))?;
        let survivors = self.in_force_at_the_relay(parties);
        if survivors.is_empty() {
            Ok(format!("left {is_behind}"))
        } else {
            Err(format!("{survivors:?} outlived a withdrawal with token {token}"))
        }
    }

    fn in_force_at_the_relay(&self, parties: Parties) -> Vec<String> {
        let sandbox = &self.relay.sandbox;
        let file = sandbox.path("subject.ci");
        std::fs::write(&file, &self.subjects[parties.subject]).unwrap();
        let shown = sandbox.operate(&["consent", "show", "--ci-file", file.to_str().unwrap()]);
        let held = self.model.newest_received(parties, 0).unwrap();
        let (recipient, provider) =
            (claims(&self.tokens[held])["aud"].take(), json!(self.providers[parties.route[1]].0));
        let all: Vec<serde_json::Value> = serde_json::from_str(&shown).unwrap();
        let between: Vec<_> = (all.iter())
            .filter(|it| it["recipient"] == recipient && it["provider"] == provider)
            .collect();
        assert!(!between.is_empty(), "{shown}");
        let live =
            between.iter().filter(|it| ["in_force", "suspended"].contains(&text(&it["state"])));
        live.map(ToString::to_string).collect()
    }
}
