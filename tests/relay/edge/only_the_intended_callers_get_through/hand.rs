//! Each kind of token for one provider, and the codes and sessions that its routes take.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::fs;

use jsonwebtoken::EncodingKey;
use serde_json::{Value, json};

use super::cast::Cast;
use crate::harness::catalogue::DataApi;
use crate::harness::scripted::{ON_THE_WEB, new_subject, parameter, terms};
use crate::harness::sector::{RELAY, TOKEN_PATH, claims};
use crate::harness::signing::{Draft, base64};
use crate::harness::{Browser, Tokens, day, text};

pub struct Hand<'a> {
    pub cast: &'a Cast,
    pub provider: &'a str,
    apis: &'a [DataApi],
    /// Each consent is created on first use.
    consents: [OnceCell<Tokens>; 6],
    support: [OnceCell<String>; 3],
    code: OnceCell<String>,
    jointly_signed: OnceCell<Value>,
    sessions: [OnceCell<Session>; 3],
}

/// A login in progress.
#[derive(Default)]
pub struct Session {
    pub id: String,
    pub ci: String,
    pub cookie: String,
    pub csrf: String,
}

impl<'a> Hand<'a> {
    pub fn new(cast: &'a Cast, provider: &'a str, apis: &'a [DataApi]) -> Self {
        let (consents, support, code, jointly_signed, sessions) = Default::default();
        Self { cast, provider, apis, consents, support, code, jointly_signed, sessions }
    }

    /// Consent terms that cover every scope of `provider`.
    pub fn terms(&self, provider: &str) -> Value {
        let mut providers =
            self.cast.relay.sandbox.manifest["providers"].as_array().unwrap().iter();
        let industry = &providers.find(|it| it["org_code"] == provider).unwrap()["industry"];
        let apis = self.apis.iter().filter(|api| api.industry == *industry);
        let scopes: BTreeSet<_> = apis.filter_map(|api| api.scope.as_ref()).collect();
        let target = |scope| match scope {
            _ if self.cast.relay.is_finance => {
                json!({ "scope": scope, "asset_list": [{ "asset": "all_asset" }] })
            }
            _ => json!({ "scope": scope }),
        };
        terms(&scopes.into_iter().map(target).collect(), &day(30), false)
    }

    /// Returns a token of `kind`. `wanted` is the kind that the route accepts.
    pub fn token(&self, kind: &str, wanted: &str) -> Option<String> {
        let of = |tokens: &Tokens| {
            if wanted == "refresh" { tokens.refresh.clone() } else { tokens.access.clone() }
        };
        Some(match kind {
            "none" => return None,
            "access" => self.consent("own").access.clone(),
            "refresh" => self.consent("own").refresh.clone(),
            "support" => self.support(0).to_owned(),
            "others" if ["support", "portals"].contains(&wanted) && !self.cast.relay.is_finance => {
                self.support(1).to_owned()
            }
            "portals" => self.support(2).to_owned(),
            "expired" | "forged" | "alg-none" => self.spoil(&self.token(wanted, wanted)?, kind),
            _ => of(self.consent(kind)),
        })
    }

    pub fn consent(&self, kind: &str) -> &Tokens {
        let kinds = ["own", "others", "other-providers", "withdrawn", "replaced", "rotated"];
        self.consents[kinds.iter().position(|it| *it == kind).unwrap()].get_or_init(|| {
            let (relay, ci) = (&self.cast.relay, new_subject());
            let holder = self.cast.partner(if kind == "others" { "other" } else { "own" });
            let provider = if kind == "other-providers" {
                self.cast.another_than(self.provider)
            } else {
                self.provider
            };
            let grant = || relay.grant(holder, provider, &ci, &self.terms(provider)).tokens();
            let refresh =
                |old: &Tokens| relay.refresh(holder, provider, &old.refresh, true).tokens();
            let tokens = grant();
            match kind {
                "withdrawn" => {
                    assert_eq!(relay.revoke(holder, provider, &tokens.access).status, 200);
                }
                // A token stands in for its successor until that has been used.
                "replaced" => _ = refresh(&grant()),
                "rotated" => _ = refresh(&refresh(&tokens)),
                _ => {}
            }
            tokens
        })
    }

    /// The first recipient's code: from a consent in finance, or from a resident number window in
    /// all-sector.
    pub fn code(&self) -> &str {
        self.code.get_or_init(|| {
            let relay = &self.cast.relay;
            if relay.is_finance {
                let Session { id, ci, .. } = self.in_app();
                return self.cast.partner("provider").code(&id, &ci, &self.terms(self.provider));
            }
            let number = relay.sandbox.number(0);
            relay.sandbox.window(0).enter(number, &[]).parameter("code").unwrap()
        })
    }

    /// The form of the first subject's consent for the first recipient.
    pub fn jointly_signed(&self) -> &Value {
        self.jointly_signed.get_or_init(|| {
            let sandbox = &self.cast.relay.sandbox;
            let mut draft = Draft::to(sandbox, self.provider, "");
            draft.content["consent"]["target_info"] =
                self.terms(self.provider)["target_info"].take();
            draft.fields.set("request_type", "1");
            json!(draft.sign(sandbox).0)
        })
    }

    /// A session at the step that `path` handles. If the regime has no such page, the session
    /// belongs to the regime's own page.
    pub fn session(&self, path: &str) -> &Session {
        match path {
            _ if !self.cast.relay.is_finance => self.sessions[0].get_or_init(|| self.in_window()),
            _ if path.starts_with("/link/") => self.sessions[0].get_or_init(|| self.in_app()),
            "/consent" => self.sessions[1].get_or_init(|| self.on_the_web(true)),
            _ => self.sessions[2].get_or_init(|| self.on_the_web(false)),
        }
    }

    fn in_app(&self) -> Session {
        let ci = new_subject();
        let id = self.cast.partner("own").open_login(self.provider, &ci);
        Session { id, ci, ..Session::default() }
    }

    fn on_the_web(&self, has_logged_in: bool) -> Session {
        let (relay, ci) = (&self.cast.relay, new_subject());
        let id = self.cast.partner("own").open_login(ON_THE_WEB, &ci);
        let mut browser = Browser::new(&relay.sandbox);
        let mut open = |path| {
            let url = format!("{}{path}", relay.sandbox.node("pages_url"));
            browser.open(
                &url::Url::parse_with_params(&url, [("session", &id), ("ticket", &ci)]).unwrap(),
            )
        };
        open("/consent/start");
        let page = has_logged_in.then(|| ["/consent/return", "/consent"].map(open));
        let csrf =
            page.map(|[_, page]| Browser::filled_in(&page)[1].1.to_owned()).unwrap_or_default();
        Session { id, ci, cookie: browser.cookie.unwrap(), csrf }
    }

    fn in_window(&self) -> Session {
        let window = self.cast.relay.sandbox.window(0);
        let csrf = Browser::filled_in(&window.page)[1].1.to_owned();
        let id = parameter(&window.url.as_str().into(), "session");
        Session { id, cookie: window.browser.cookie.unwrap(), csrf, ..Session::default() }
    }

    /// The support token of the first recipient (0), the second recipient (1) or the portal (2).
    fn support(&self, holder: usize) -> &str {
        self.support[holder].get_or_init(|| {
            let (cast, form) =
                (self.cast, json!({ "grant_type": "client_credentials", "scope": "manage" }));
            let (caller, credential) =
                [("own", "support"), ("other", "others-support"), ("portal", "portals")][holder];
            let route =
                format!("POST {}{TOKEN_PATH}", if cast.relay.is_finance { "/mgmts" } else { "" });
            let (caller, form) =
                (cast.partner(caller), cast.with_credential(credential, self.provider, form));
            let reply = caller.send(&cast.relay.request(&caller.client, RELAY, &route, &form));
            text(&reply.expect(200, "")["access_token"]).to_owned()
        })
    }

    /// Reuses a valid token's claims, so that the fault named by `kind` is the only reason for a
    /// refusal.
    fn spoil(&self, token: &str, kind: &str) -> String {
        let (header, mut claims) = (jsonwebtoken::decode_header(token).unwrap(), claims(token));
        let key = fs::read_to_string(self.cast.relay.sandbox.path("keys/token-1.key")).unwrap();
        let mut key = hex::decode(key.trim()).unwrap();
        let sign = |claims: &Value, key: &[u8]| {
            jsonwebtoken::encode(&header, claims, &EncodingKey::from_secret(key)).unwrap()
        };
        assert_eq!(sign(&claims, &key), token, "the relay's own way of signing");
        match kind {
            "expired" => claims["exp"] = (jiff::Timestamp::now().as_second() - 1).into(),
            "forged" => key[0] ^= 1,
            _ => {
                let header = json!({ "typ": "JWT", "alg": "none", "kid": header.kid });
                return format!("{}.{}.", base64(header.to_string()), base64(claims.to_string()));
            }
        }
        sign(&claims, &key)
    }
}
