//! All-sector requests, built from the standard's tables: headers, credentials and an unsigned
//! consent.

use std::sync::atomic::{AtomicU64, Ordering};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

use super::signing::{Draft, Form};
use super::{Client, Reply, Request, Sandbox, Tokens, day, text};

pub const BY_CI: &str = "COMMS00001";
pub const BY_ID_TOKEN: &str = "COMMS00002";
pub const BY_TELEGRAM: &str = "COMMS00004";
pub const HOSPITAL: &str = "HEALTH0001";
pub const RELAY: &str = "RELAY00001";
pub const TOKEN_PATH: &str = "/oauth/2.0/token";

/// Builds one institution's calls to another institution.
pub struct Calls {
    pub client: Client,
    pub to: &'static str,
}

impl Sandbox {
    pub fn all_sector() -> Self {
        Self::start_with(|up| up.args(["--regime", "all-sector"]))
    }

    pub fn calls(&self, recipient: usize, to: &'static str) -> Calls {
        Calls { client: self.recipient(recipient), to }
    }

    /// Sets `key` of one entry in the registry file. The change applies at the relay's next start.
    pub fn register(&self, id: &str, key: &str, value: Value) {
        self.edit("registry.toml", |registry| {
            let is_service = id.contains('-');
            let (list, name) =
                if is_service { ("services", "client_id") } else { ("institutions", "org_code") };
            let mut entries = registry[list].as_array_mut().unwrap().iter_mut();
            entries.find(|entry| entry[name] == id).unwrap()[key] = value;
        });
    }
}

impl Calls {
    pub fn addressed(&self, request: Request) -> Request {
        static CALLS: AtomicU64 = AtomicU64::new(0);
        let serial = CALLS.fetch_add(1, Ordering::Relaxed);
        (request.without("x-api-tran-id"))
            .header("X-Api-Tx-Id", &format!("018f8401-55ac-7ba4-b3f6-{serial:012x}"))
            .header("X-Src-Inst-Cd", self.client.field("org_code"))
            .header("X-Dst-Inst-Cd", self.to)
    }

    pub fn post(&self, path: &str, body: &Value) -> Request {
        self.addressed(self.client.post(path, body))
    }

    /// One of the `comms` APIs.
    pub fn ask(&self, token: &str, resource: &str, body: &Value) -> Request {
        self.post(&format!("/v1/comms/{resource}"), body).token(token)
    }

    pub fn contracts(&self, token: &str) -> Request {
        self.ask(token, "member", &json!({ "limit": 500 }))
    }

    pub fn credential(&self, name: &str) -> &str {
        text(&self.client.party["credentials"][self.to][name])
    }

    pub fn oauth(&self, path: &str, fields: &[(&str, &str)]) -> Request {
        let own = ["client_id", "client_secret"].map(|name| (name, self.credential(name)));
        self.addressed(self.client.post_form(path, &[&own, fields].concat()))
    }

    pub fn refresh(&self, token: &str) -> Request {
        self.oauth(TOKEN_PATH, &[("grant_type", "refresh_token"), ("refresh_token", token)])
    }

    pub fn revoke(&self, token: &str, csi: &str) -> Request {
        self.oauth("/oauth/2.0/revoke", &[("token", token), ("csi", csi)])
    }

    /// The first subject's consent to `scopes` for a week, before it is signed.
    pub fn draft(&self, sandbox: &Sandbox, scopes: &[&str]) -> Draft {
        let mut draft = Draft::to(sandbox, self.to, "");
        let consent = &mut draft.content["consent"];
        consent["rcv_org_code"] = self.client.field("org_code").into();
        consent["target_info"] = scopes.iter().map(|scope| json!({ "scope": scope })).collect();
        consent["period"] = day(30).into();
        draft
    }

    /// 전송요구-002.
    pub fn signed(&self, form: &Form) -> Request {
        let fields: Vec<_> = form.0.iter().map(|(name, value)| (*name, value.as_str())).collect();
        self.oauth(TOKEN_PATH, &fields)
    }

    pub fn submit(&self, sandbox: &Sandbox, draft: &Draft) -> Reply {
        self.signed(&draft.sign(sandbox)).send()
    }
}

impl Reply {
    /// The body of an all-sector success reply.
    #[track_caller]
    pub fn success(&self) -> Value {
        self.expect(200, "20001")
    }

    #[track_caller]
    pub fn tokens(&self) -> Tokens {
        let reply = self.expect(200, "");
        let [access, refresh] = ["access_token", "refresh_token"].map(|it| text(&reply[it]).into());
        Tokens { access, refresh, reply }
    }

    /// Asserts an OAuth error whose description contains `words`.
    #[track_caller]
    pub fn oauth_error(&self, error: &str, words: &str) {
        let body = self.json();
        assert_eq!((self.status, text(&body["error"])), (400, error), "{body}");
        assert!(text(&body["error_description"]).contains(words), "{words}: {body}");
    }
}

impl Tokens {
    pub fn csi(&self) -> &str {
        text(&self.reply["csi"])
    }
}

pub fn claims(token: &str) -> Value {
    let payload = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap()).unwrap();
    serde_json::from_slice(&payload).unwrap()
}

/// This month in Korea, moved by `months`, as `YYYY-MM`.
pub fn month(months: i64) -> String {
    let today = jiff::tz::offset(9).to_datetime(jiff::Timestamp::now()).date();
    (today + jiff::Span::new().months(months)).strftime("%Y-%m").to_string()
}
