//! What the relay needs from a regime to call its portal.

use anyhow::Result;
use async_trait::async_trait;
use bytes::Bytes;
use http::Request;
use serde_json::Value;

use crate::ids::{ClientId, OrgCode};
use crate::registry::{Changes, Institution, Registry, Service};
use crate::relay::{PortalClient, Setup};
use crate::stats::{Report, WeekFigures};

#[async_trait]
pub trait PortalProtocol: Send + Sync {
    /// Builds the token request for the relay's credential. The reply follows RFC 6749.
    fn token_request(&self, portal: &PortalClient) -> Result<Request<Bytes>>;

    /// Fetches the changes since `mark`, or the whole list if there is no mark.
    async fn institutions(
        &self,
        portal: &PortalClient<'_>,
        mark: Option<&str>,
    ) -> Result<Changes<OrgCode, Institution>>;

    async fn services(
        &self,
        portal: &PortalClient<'_>,
        mark: Option<&str>,
    ) -> Result<Changes<ClientId, Service>>;

    fn statistics(
        &self,
        report: Report,
        figures: &WeekFigures,
        setup: &Setup,
        registry: &Registry,
    ) -> Value;

    /// Sends `body`, which comes from [`Self::statistics`]. Returns after the portal has accepted
    /// it.
    async fn send_statistics(&self, portal: &PortalClient<'_>, body: &Value) -> Result<()>;
}
