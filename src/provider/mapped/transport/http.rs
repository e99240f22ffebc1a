//! HTTP, over the provider's connection pools. Headers carry the subject and the transaction id.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Method, Response, Uri};

use super::{Channel, ReadReply, Transport};
use crate::config::ProviderConfig;
use crate::ids::OrgCode;
use crate::outbound::Dialogue;
use crate::outbound::{Framing, HttpPool};
use crate::provider::data_call::{DataCall, header, reached, without_code};
use crate::provider::endpoints::Endpoints;
use crate::provider::mapped::codec::Message;
use crate::provider::mapped::layout::{Exchange, Item};
use crate::provider::mapped::source;
use crate::provider::mapped::standard_reply::{Meaning, Reply};
use crate::provider::mapped::text::Charset;
use crate::refusal::Refusal;

pub struct Http;

impl Transport for Http {
    fn has_http_endpoints(&self) -> bool {
        true
    }

    fn check_file(&self, file: &source::File) -> Result<()> {
        ensure!(
            file.framing.is_none()
                && file.poll.is_empty()
                && [&file.link_test, &file.sign_on, &file.sign_off].iter().all(|it| it.is_none()),
            "only a telegram (전문) mapping can have `framing`, `link_test`, `sign_on`, `sign_off` and `poll`"
        );
        let encoding = file.encoding.as_deref().and_then(Charset::named);
        ensure!(encoding != Some(Charset::Ibm933), "only a telegram (전문) can be in ibm-933");
        Ok(())
    }

    fn read_call(&self, call: Option<&str>) -> Result<(Method, String)> {
        call.and_then(method_and_path)
            .context("expected a `call` such as \"POST /inquiry/accounts\"")
    }

    fn check_exchange(&self, _: &Exchange) -> Result<()> {
        Ok(())
    }

    fn unframe<'a>(&self, _: Framing, saved: &'a [u8]) -> Result<Cow<'a, [u8]>, String> {
        Ok(saved.into())
    }

    fn open(&self, _: &ProviderConfig, _: Framing) -> Result<Arc<dyn Channel>> {
        Ok(Arc::new(Self))
    }
}

#[async_trait]
impl Channel for Http {
    async fn exchange(
        &self,
        call: &DataCall<'_>,
        exchange: &Exchange,
        message: Message,
        read: &ReadReply<'_>,
        _: &dyn Dialogue,
    ) -> Result<Reply, Refusal> {
        let too_long = |_| Refusal::Unconvertible("the request path is too long".to_owned());
        let target = message.target.try_into().map_err(too_long)?;
        let mut request = call.request(exchange.method.clone(), target, message.body.into());
        if exchange.method == Method::POST {
            request.headers_mut().insert(CONTENT_TYPE, header(&message.content_type));
        }
        request.headers_mut().extend(exchange.headers.clone());
        let read = |response: &Response<Bytes>| read(response.body(), response.status());
        let has_code =
            |response: &_| read(response).is_ok_and(|reply| reply.meaning != Meaning::Data);
        let send = |pool| {
            let sent = HttpPool::lend(pool, request.clone(), call.options);
            async move { reached(sent.await?, has_code) }
        };
        let (response, lent) = call.http.call(call.operation, call.deadline, send).await?;
        let is_echoed = call.check_echo(&response)?;
        let status = response.status();
        match read(&response) {
            Ok(reply) if status.is_success() || reply.meaning != Meaning::Data => {
                lent.give_back(is_echoed || exchange.reply.iter().any(Item::names_the_call));
                Ok(reply)
            }
            Err(flaw) if status.is_success() => Err(Refusal::Unconvertible(flaw)),
            _ => Err(without_code(status)),
        }
    }

    /// The provider link's own health check covers these addresses.
    async fn check_health(&self, _: OrgCode, _: Duration, _: &dyn Dialogue) {}

    async fn sign_off(&self, _: OrgCode, _: &dyn Dialogue) {}

    fn is_up(&self, http: &Endpoints<HttpPool>) -> bool {
        http.any_up()
    }
}

fn method_and_path(call: &str) -> Option<(Method, String)> {
    let (method, path) = call.split_once(' ')?;
    let method = [Method::GET, Method::POST].into_iter().find(|known| known == method)?;
    let is_path = path.starts_with('/') && path.replace(['{', '}'], "").parse::<Uri>().is_ok();
    (is_path && path.is_ascii() && !path.contains('#')).then(|| (method, path.to_owned()))
}
