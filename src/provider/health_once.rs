//! Health checks that run once and return their result, for `provider test`.

use bytes::Bytes;
use http::{Request, Uri};

use super::Provider;
use crate::config::address::Address;

impl Provider {
    /// Each address of the provider link, with the result of its health check.
    pub async fn link_health(&self) -> Vec<(&Address, Result<(), String>)> {
        let mut results = Vec::new();
        for endpoint in self.link.iter() {
            let mut request = Request::new(Bytes::new());
            *request.uri_mut() = Uri::from_static("/link/v1/health");
            results.push((&endpoint.address, self.probe(endpoint, request).await));
        }
        results
    }

    /// Whether any data address passes the mapping's link test. The log has the cause of a failure.
    pub async fn passes_link_test(&self) -> bool {
        if let Some(mapped) = &self.mapped {
            mapped.check_health(self.org_code, self.config.timeout).await;
        }
        self.is_up()
    }
}
