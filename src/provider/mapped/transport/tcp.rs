//! Framed messages over TCP or TLS. The message itself must identify the subject and the call.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use futures_util::future::join_all;
use http::{Method, StatusCode};

use super::{Channel, NewLinkTest, ReadReply, Transport};
use crate::bounds;
use crate::catalogue::RSP_CODE;
use crate::config::ProviderConfig;
use crate::ids::OrgCode;
use crate::outbound::{Address, CallOptions, ClientTls, Framing, HttpPool, TcpPool};
use crate::provider::data_call::DataCall;
use crate::provider::endpoints::Endpoints;
use crate::provider::mapped::codec::Message;
use crate::provider::mapped::layout::{Exchange, Given, Item, Role};
use crate::provider::mapped::source;
use crate::provider::mapped::standard_reply::Reply;
use crate::refusal::Refusal;

pub struct Tcp;

struct TcpChannel {
    endpoints: Endpoints<TcpPool>,
    framing: Framing,
}

impl Transport for Tcp {
    fn has_http_endpoints(&self) -> bool {
        false
    }

    fn check_file(&self, _: &source::File) -> Result<()> {
        Ok(())
    }

    fn read_call(&self, call: Option<&str>) -> Result<(Method, String)> {
        ensure!(call.is_none(), "a telegram (전문) mapping cannot have `call`");
        Ok((Method::POST, String::new()))
    }

    fn check_exchange(&self, exchange: &Exchange) -> Result<()> {
        ensure!(exchange.sends(Given::Ci), "the request must identify the subject with $ci");
        let head = &exchange.reply[..exchange.head];
        ensure!(
            head.iter().any(|item| matches!(item.role, Role::Result)),
            "nothing fills {RSP_CODE}"
        );
        ensure!(
            head.iter().any(Item::names_the_call),
            "the reply must echo $sequence or $tran_id, to be matched to its request"
        );
        Ok(())
    }

    fn unframe<'a>(&self, framing: Framing, saved: &'a [u8]) -> Result<&'a [u8], String> {
        framing.unframe(saved)
    }

    fn open(&self, config: &ProviderConfig, framing: Framing) -> Result<Arc<dyn Channel>> {
        let tls = config.tls.as_ref().map(ClientTls::load).transpose()?;
        let pool = |address: &Address| TcpPool::new(address.clone(), tls.as_ref(), framing);
        let endpoints = Endpoints::new(&config.data_endpoints, config.breaker, pool).context(
            "a telegram (전문) provider needs `data_endpoints` that start with tcp:// or tls://",
        )?;
        Ok(Arc::new(TcpChannel { endpoints, framing }))
    }
}

#[async_trait]
impl Channel for TcpChannel {
    async fn exchange(
        &self,
        call: &DataCall<'_>,
        _: &Exchange,
        request: Message,
        read: &ReadReply<'_>,
    ) -> Result<Reply, Refusal> {
        let frame = self.frame(&request)?;
        let send = |pool| TcpPool::exchange(pool, &frame, call.options);
        let (message, lent) = self.endpoints.call(call.operation, call.deadline, send).await?;
        let reply = read(&message, StatusCode::OK).map_err(Refusal::Unconvertible)?;
        lent.give_back();
        Ok(reply)
    }

    async fn check_health(&self, provider: OrgCode, timeout: Duration, test: &NewLinkTest<'_>) {
        let checks = self.endpoints.iter().map(|endpoint| async move {
            let outcome = tokio::time::timeout(timeout, self.test(&endpoint.transport, test)).await;
            let outcome =
                outcome.unwrap_or_else(|_| Err("the provider did not answer in time".to_owned()));
            endpoint.note_health(provider, outcome.err());
        });
        join_all(checks).await;
    }

    fn is_up(&self, _: &Endpoints<HttpPool>) -> bool {
        self.endpoints.any_up()
    }
}

impl TcpChannel {
    fn frame(&self, request: &Message) -> Result<Vec<u8>, Refusal> {
        let too_long = || Refusal::Unconvertible("the request is too long for its framing".into());
        self.framing.frame(&request.body).ok_or_else(too_long)
    }

    async fn test(&self, pool: &TcpPool, new_test: &NewLinkTest<'_>) -> Result<(), String> {
        let test = new_test()?;
        let frame = self.frame(&test.request).map_err(|refusal| refusal.to_string())?;
        let reply = pool.exchange(&frame, CallOptions::once(bounds::LINK_REPLY_BYTES)).await;
        let (message, lent) = reply.map_err(|fault| fault.to_string())?;
        (test.check_reply)(&message)?;
        lent.give_back();
        Ok(())
    }
}
