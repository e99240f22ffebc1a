//! A subject's browser that takes one step at a time, so that a test can see each reply.

use url::{Position, Url};

use super::{Client, Reply, Request, Sandbox, text};

pub struct Browser<'a> {
    sandbox: &'a Sandbox,
    /// The relay's cookie, as `name=value`.
    pub cookie: Option<String>,
}

impl<'a> Browser<'a> {
    pub fn new(sandbox: &'a Sandbox) -> Self {
        Self { sandbox, cookie: None }
    }

    pub fn open(&mut self, url: &Url) -> Reply {
        self.send(self.client(url).get(&url[Position::BeforePath..]))
    }

    pub fn post(&mut self, url: &Url, fields: &[(&str, &str)]) -> Reply {
        self.send(self.client(url).post_form(url.path(), fields))
    }

    /// Follows `authorize` to the provider and logs in there. Returns the URL that leads back to
    /// the relay.
    pub fn log_in(&mut self, authorize: &Request, subject: usize) -> Url {
        let login = self.open(&authorize.send().location()).location();
        let subject = &self.sandbox.manifest["subjects"][subject];
        let given: Vec<_> = login.query_pairs().collect();
        let mut fields: Vec<_> = given.iter().map(|(name, value)| (&**name, &**value)).collect();
        fields.extend(["login", "password"].map(|name| (name, text(&subject[name]))));
        self.post(&login, &fields).location()
    }

    pub fn consent_page(&mut self, authorize: &Request, subject: usize) -> Reply {
        let back = self.log_in(authorize, subject);
        let page = self.open(&back).location();
        self.open(&page)
    }

    /// Submits the consent page's current values. Each of `changes` replaces all values of its
    /// name.
    pub fn submit(&mut self, page: &Reply, changes: &[(&str, &str)]) -> Reply {
        let mut fields = Self::filled_in(page);
        fields.push(("action", "agree"));
        fields.retain(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
        fields.extend(changes);
        let url = format!("{}/consent", self.sandbox.node("pages_url"));
        self.post(&url.parse().unwrap(), &fields)
    }

    /// The code of a consent to the first asset. `changes` work as in [`Self::submit`].
    pub fn code(&mut self, authorize: &Request, changes: &[(&str, &str)]) -> String {
        let page = self.consent_page(authorize, 0);
        self.submit(&page, &[changes, &[("asset", "0")]].concat()).parameter("code").unwrap()
    }

    /// The names and values of a page's hidden and ticked inputs.
    pub fn filled_in(page: &Reply) -> Vec<(&str, &str)> {
        fn attribute<'t>(tag: &'t str, name: &str) -> &'t str {
            tag.split_once(&format!(" {name}=\"")).unwrap().1.split('"').next().unwrap()
        }
        let tags = page.body.split("<input").skip(1).map(|rest| rest.split('>').next().unwrap());
        tags.filter(|tag| tag.contains(" checked") || attribute(tag, "type") == "hidden")
            .map(|tag| (attribute(tag, "name"), attribute(tag, "value")))
            .collect()
    }

    /// No page asks for a client certificate, so the recipient's certificate is never sent.
    fn client(&self, url: &Url) -> Client {
        assert_eq!(url.host_str(), Some("127.0.0.1"), "{url} is outside the sandbox");
        let mut client = self.sandbox.recipient(0);
        url.authority().clone_into(&mut client.address);
        client
    }

    fn send(&mut self, mut request: Request) -> Reply {
        if let Some(cookie) = &self.cookie {
            request = request.header("cookie", cookie);
        }
        let reply = request.send();
        let set = reply.header("set-cookie").and_then(|cookie| cookie.split(';').next());
        self.cookie = set.map(str::to_owned).or(self.cookie.take());
        reply
    }
}
