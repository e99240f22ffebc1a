//! Transports deliver a message to a provider, and make sure that the reply belongs to the request.
//!
//! A transport knows nothing about the content of a message.

mod http;
mod tcp;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use ::http::{Method, StatusCode};
use anyhow::Result;
use async_trait::async_trait;

pub use self::http::Http;
pub use tcp::Tcp;

use super::codec::Message;
use super::layout::Exchange;
use super::source;
use super::standard_reply::Reply;
use crate::config::ProviderConfig;
use crate::ids::OrgCode;
use crate::outbound::Dialogue;
use crate::outbound::{Framing, HttpPool};
use crate::provider::data_call::DataCall;
use crate::provider::endpoints::Endpoints;
use crate::refusal::Refusal;

/// A transport's requirements on a mapping. No method has a default, so a new transport must
/// implement every method.
pub trait Transport: Sync {
    /// Whether `data_endpoints` are HTTP addresses. If not, [`Self::open`] reads them.
    fn has_http_endpoints(&self) -> bool;

    /// Refuses tables in the mapping file that this transport does not use.
    fn check_file(&self, file: &source::File) -> Result<()>;

    /// Parses an API's `call` into a method and a path.
    fn read_call(&self, call: Option<&str>) -> Result<(Method, String)>;

    /// Checks that the messages contain everything that the transport cannot send in headers.
    fn check_exchange(&self, exchange: &Exchange) -> Result<()>;

    /// Extracts the message from a reply that was saved exactly as received.
    fn unframe<'a>(&self, framing: Framing, saved: &'a [u8]) -> Result<Cow<'a, [u8]>, String>;

    fn open(&self, config: &ProviderConfig, framing: Framing) -> Result<Arc<dyn Channel>>;
}

/// A transport, opened to one provider.
#[async_trait]
pub trait Channel: Send + Sync {
    /// Sends `request`, and reads the reply with `read`. The connection is reused only if `read`
    /// succeeds.
    async fn exchange(
        &self,
        call: &DataCall<'_>,
        exchange: &Exchange,
        request: Message,
        read: &ReadReply<'_>,
        dialogue: &dyn Dialogue,
    ) -> Result<Reply, Refusal>;

    /// Sends a new link test to each address, and stores which addresses passed.
    async fn check_health(&self, provider: OrgCode, timeout: Duration, dialogue: &dyn Dialogue);

    /// Tells each address that the relay is stopping.
    async fn sign_off(&self, provider: OrgCode, dialogue: &dyn Dialogue);

    /// `http` are the provider's HTTP addresses for data.
    fn is_up(&self, http: &Endpoints<HttpPool>) -> bool;
}

/// Reads a reply. If the mapping reads no result code, the HTTP status is used as the result code.
pub type ReadReply<'a> = dyn Fn(&[u8], StatusCode) -> Result<Reply, String> + Sync + 'a;
