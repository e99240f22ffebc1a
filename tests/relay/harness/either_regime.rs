//! The simplest consent and call of a [`Scripted`] relay, in either regime and on either store.

use serde_json::{Value, json};

use super::scripted::{Caller, Scripted, terms};
use super::sector::RELAY;
use super::{Clock, Database, Reply, Request, day};

impl Scripted {
    /// Runs `test` in both regimes and on both stores. The relay's clock can be shifted.
    pub fn everywhere(test: impl Fn(&mut Self)) {
        for regime in ["finance", "all-sector"] {
            for database in [None, Some(Database::start())] {
                println!("{regime}, in PostgreSQL: {}", database.is_some());
                test(&mut Self::start(regime, database.as_ref(), |it| Clock::of(it).shift(0)));
            }
        }
    }

    pub fn provider(&self) -> &'static str {
        if self.is_finance { "BANK000001" } else { "COMMS00001" }
    }

    /// A scheduled consent to the list API of [`Self::provider`], for 60 days.
    pub fn list_terms(&self) -> Value {
        let scope = if self.is_finance { "bank.list" } else { "comms.member" };
        terms(&json!([{ "scope": scope }]), &day(60), true)
    }

    pub fn list(&self, recipient: &Caller, token: &str) -> Request {
        let route = if self.is_finance { "GET /v1/bank/accounts" } else { "POST /v1/comms/member" };
        self.request(&recipient.client, self.provider(), route, &json!({ "limit": "1" }))
            .token(token)
    }

    /// `provider` calls `/link/v1/stop`.
    pub fn stop(&self, provider: &str, fields: &Value) -> Reply {
        self.request(&self.sandbox.provider(provider), RELAY, "POST /link/v1/stop", fields).send()
    }

    /// What `consent show` says of a consent.
    pub fn show(&self, id: &Value) -> Value {
        let shown = self.sandbox.operate(&["consent", "show", super::text(id)]);
        serde_json::from_str::<Value>(&shown).unwrap()[0].take()
    }
}
