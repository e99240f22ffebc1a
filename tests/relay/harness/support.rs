//! Clients for the all-sector support APIs (as the platform or a recipient), and for the resident
//! number window.

use serde_json::Value;
use url::Url;

use super::sector::{Calls, RELAY, TOKEN_PATH};
use super::{Browser, Reply, Request, Sandbox, text};

pub const BY_NUMBER: &str = "COMMS00003";

/// An institution that holds a support token.
pub struct Support {
    pub calls: Calls,
    pub token: String,
}

/// A window that a browser has opened.
pub struct Window<'a> {
    pub browser: Browser<'a>,
    pub url: Url,
    pub page: Reply,
}

impl Sandbox {
    pub fn platform(&self) -> Support {
        let calls = Calls { client: self.portal(), to: RELAY };
        Support::new(calls, &self.manifest["portal"])
    }

    pub fn support_of(&self, recipient: usize) -> Support {
        let credential = &self.manifest["recipients"][recipient]["credentials"]["support"];
        Support::new(self.calls(recipient, RELAY), credential)
    }

    pub fn number(&self, subject: usize) -> &str {
        text(&self.manifest["subjects"][subject]["resident_number"])
    }

    /// The first recipient asks for a window for `subject`, and a new browser opens it.
    pub fn window(&self, subject: usize) -> Window<'_> {
        let asked = self.calls(0, BY_NUMBER).open_window(self.ci(subject)).send().success();
        let (mut browser, url) = (Browser::new(self), text(&asked["window_url"]).parse().unwrap());
        Window { page: browser.open(&url), browser, url }
    }
}

impl Calls {
    pub fn support_token(&self, credential: &Value) -> Request {
        let [id, secret] = ["client_id", "client_secret"].map(|it| (it, text(&credential[it])));
        let form = [("grant_type", "client_credentials"), id, secret, ("scope", "manage")];
        self.addressed(self.client.post_form(TOKEN_PATH, &form))
    }

    /// 전송요구-008.
    pub fn open_window(&self, ci: &str) -> Request {
        let callback = ("redirect_uri", self.client.field("redirect_uri"));
        self.oauth("/v1/user/resident-window", &[("ci", ci), callback, ("state", "S1")])
    }

    /// 전송요구-009.
    pub fn collect(&self, code: &str) -> Request {
        self.oauth("/v1/user/resident-result", &[("code", code)])
    }
}

impl Support {
    fn new(calls: Calls, credential: &Value) -> Self {
        let reply = calls.support_token(credential).send().expect(200, "");
        Self { token: text(&reply["access_token"]).into(), calls }
    }

    pub fn post(&self, path: &str, body: &Value) -> Request {
        self.calls.post(path, body).token(&self.token)
    }

    pub fn get(&self, target: &str) -> Request {
        self.calls.addressed(self.calls.client.get(target)).token(&self.token)
    }
}

impl Window<'_> {
    /// Agrees and enters `number`. `changes` replace fields of the form.
    pub fn enter(&mut self, number: &str, changes: &[(&str, &str)]) -> Reply {
        let fields = Self::form(&self.page, number, changes);
        self.browser.post(&self.url, &fields)
    }

    pub fn form<'f>(
        page: &'f Reply,
        number: &'f str,
        changes: &[(&'f str, &'f str)],
    ) -> Vec<(&'f str, &'f str)> {
        let (mut fields, (front, back)) = (Browser::filled_in(page), number.split_at(6));
        fields.extend([("agreed", "true"), ("front", front), ("back", back), ("action", "agree")]);
        fields.retain(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
        fields.extend(changes);
        fields
    }
}
