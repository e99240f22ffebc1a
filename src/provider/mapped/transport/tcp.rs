//! Framed messages over TCP or TLS. The message itself must identify the subject and the call.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use futures_util::future::join_all;
use http::{Method, StatusCode};

use super::{Channel, ReadReply, Transport};
use crate::catalogue::RSP_CODE;
use crate::config::ProviderConfig;
use crate::ids::OrgCode;
use crate::outbound::{Address, ClientTls, Framing, HttpPool, TcpPool};
use crate::outbound::{Control, Dialogue};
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

    fn check_file(&self, file: &source::File) -> Result<()> {
        fn is_packed(items: &[source::Item]) -> bool {
            items.iter().any(|item| item.packed || item.rows.as_deref().is_some_and(is_packed))
        }
        let has_headers = file.apis.values().any(|api| !api.headers.is_empty());
        ensure!(
            !has_headers && file.headers.is_empty() && file.content_type.is_none(),
            "a telegram (전문) mapping cannot have `headers` or `content_type`"
        );
        let layouts = file.apis.values().flat_map(|api| [&api.request, &api.reply]);
        let mut layouts = layouts.chain([&file.header.request, &file.header.reply]);
        ensure!(
            !file.framing.is_some_and(Framing::ends_at_etx) || !layouts.any(|it| is_packed(it)),
            "a `packed` number may contain ETX, so `framing` needs a length"
        );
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

    fn unframe<'a>(&self, framing: Framing, saved: &'a [u8]) -> Result<Cow<'a, [u8]>, String> {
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
        dialogue: &dyn Dialogue,
    ) -> Result<Reply, Refusal> {
        let unfit = || Refusal::Unconvertible("the request does not fit its framing".into());
        let frame = self.framing.frame(&request.body).ok_or_else(unfit)?;
        let send = |pool| TcpPool::exchange(pool, &frame, call.options, dialogue);
        let (message, lent) = self.endpoints.call(call.operation, call.deadline, send).await?;
        let reply = read(&message, StatusCode::OK).map_err(Refusal::Unconvertible)?;
        lent.give_back();
        Ok(reply)
    }

    async fn check_health(&self, provider: OrgCode, timeout: Duration, dialogue: &dyn Dialogue) {
        let checks = self.endpoints.iter().map(|endpoint| async move {
            let outcome = tokio::time::timeout(
                timeout,
                endpoint.transport.control(Control::LinkTest, dialogue),
            )
            .await;
            let outcome =
                outcome.unwrap_or_else(|_| Err("the provider did not answer in time".to_owned()));
            endpoint.note_health(provider, outcome.err());
        });
        join_all(checks).await;
    }

    async fn sign_off(&self, provider: OrgCode, dialogue: &dyn Dialogue) {
        let sign_offs = self.endpoints.iter().map(|endpoint| async move {
            if let Err(cause) = endpoint.transport.sign_off(dialogue).await {
                tracing::warn!(%provider, address = %endpoint.address, cause, "sign-off failed");
            }
        });
        join_all(sign_offs).await;
    }

    fn is_up(&self, _: &Endpoints<HttpPool>) -> bool {
        self.endpoints.any_up()
    }
}
