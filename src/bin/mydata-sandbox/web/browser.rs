//! A subject's browser: it keeps cookies, follows redirects and submits forms.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use url::{Origin, Url};

use super::{Call, Client, Form};

const MAX_REDIRECTS: usize = 10;

pub struct Browser {
    client: Client,
    cookies: HashMap<Origin, BTreeMap<String, String>>,
}

/// Where a chain of redirects ends.
pub enum Visit {
    Page(Form),
    /// An address outside the sandbox, such as a recipient's callback. It is not contacted.
    Outside(Url),
}

impl Browser {
    pub fn new(ca: &Path) -> Result<Self> {
        Ok(Self { client: Client::new(ca, None)?, cookies: HashMap::new() })
    }

    pub async fn open(&mut self, url: Url) -> Result<Visit> {
        self.follow(Call::get(url)).await
    }

    /// Submits the form's current values, plus the fields in `typed`.
    pub async fn submit(&mut self, form: &Form, typed: &[(&str, &str)]) -> Result<Visit> {
        let fields: Vec<_> = form.fields().chain(typed.iter().copied()).collect();
        let origin = form.action.origin().ascii_serialization();
        self.follow(Call::form(form.action.clone(), &fields).header("origin", origin)).await
    }

    async fn follow(&mut self, mut call: Call) -> Result<Visit> {
        for _ in 0..MAX_REDIRECTS {
            let url = call.url.clone();
            if !matches!(url.host_str(), Some("127.0.0.1" | "localhost")) {
                return Ok(Visit::Outside(url));
            }
            let jar = self.cookies.entry(url.origin()).or_default();
            if !jar.is_empty() {
                let pairs: Vec<_> =
                    jar.iter().map(|(name, text)| format!("{name}={text}")).collect();
                call = call.header("cookie", pairs.join("; "));
            }
            let reply = self.client.send(call).await?;
            for header in reply.headers.get_all("set-cookie") {
                let pair = header.to_str()?.split(';').next().and_then(|pair| pair.split_once('='));
                jar.extend(pair.map(|(name, text)| (name.into(), text.into())));
            }
            let Some(location) = reply.header("location") else {
                ensure!(reply.status.is_success(), "{} answered {}", url.path(), reply.excerpt());
                let form = Form::find(&reply.body, &url);
                return form.map(Visit::Page).with_context(|| url.path().to_owned());
            };
            call = Call::get(url.join(location)?);
        }
        bail!("more than {MAX_REDIRECTS} redirects")
    }
}
