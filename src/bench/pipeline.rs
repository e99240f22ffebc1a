//! The whole pipeline, called without a socket.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use http::Request;
use jiff::Timestamp;

use super::proxies::Held;
use crate::call::{Call, Handler, HangUp, Peer, Proof};
use crate::cli::check::{self, Loaded};
use crate::ids::CertificateId;
use crate::regime::finance::Finance;
use crate::relay::{Partner, Relay};
use crate::store::rocks::Rocks;

pub struct Pipeline {
    partner: Partner<Finance>,
    caller: String,
    certificate: Arc<CertificateId>,
}

impl Pipeline {
    /// The calls come from the institution `caller`, whose serialNumber is `serial`.
    pub fn open(config: &Path, caller: &str, serial: &str) -> Result<Self> {
        let Loaded { setup, registry, store_keys, .. } = check::load(config)?;
        let store = Arc::new(Rocks::open(&setup.config.data_dir, Arc::clone(&store_keys))?);
        let relay = Arc::new(Relay::new(setup, registry, store_keys, store));
        let partner = Partner { relay, regime: Finance };
        let certificate =
            Arc::new(CertificateId { serial: Some(serial.into()), fingerprint: "".into() });
        Ok(Self { partner, caller: caller.to_owned(), certificate })
    }

    /// Calls 정보제공-공통-002, which goes through every check and is recorded, but needs no
    /// provider.
    pub async fn ask_terms(&self, held: &Held) -> Result<()> {
        let request = Request::get(format!("/v1/bank/consents?org_code={}", held.provider))
            .header("authorization", format!("Bearer {}", held.access_token))
            .header("x-api-tran-id", format!("{}M{:014X}", self.caller, fastrand::u64(..) >> 8))
            .header("x-api-type", "user-refresh");
        let proof = Proof::Certificate(Arc::clone(&self.certificate));
        let call = Call {
            head: request.body(())?.into_parts().0,
            body: Ok(Bytes::new()),
            peer: Peer { ip: Ipv4Addr::LOCALHOST.into(), proof, lapse: None },
            now: Timestamp::now(),
            started: Instant::now(),
            lag: Duration::ZERO,
            hang_up: HangUp::default(),
        };
        let reply = self.partner.handle(&call).await;
        ensure!(reply.status().is_success(), "{}", String::from_utf8_lossy(reply.body()));
        Ok(())
    }

    pub async fn close(self) {
        self.partner.relay.store.close().await;
    }
}
