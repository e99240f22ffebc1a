//! The recipient: its mTLS connections, its tokens and its requests.

use std::cell::Cell;
use std::io::Write;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use mydata_relay::bench::proxies::Held;
use rustls::client::Resumption;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::manifest::text;
use crate::peers::Peer;
use crate::wire;

pub type Stream = tokio_rustls::client::TlsStream<TcpStream>;

pub struct Recipient {
    pub held: Vec<Held>,
    tls: TlsConnector,
    org_code: String,
    client_id: String,
    client_secret: String,
    /// Two periods as JSON members: the last 90 days, and the single day of a scheduled transfer.
    periods: [String; 2],
    next_held: Cell<usize>,
    calls_made: Cell<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    Data,
    /// Each call on a new connection, with a full handshake.
    Handshake,
    Refresh,
    /// One scheduled transfer for each token. The run then ends.
    Scheduled,
    Accounts,
}

impl Recipient {
    /// The sandbox's first recipient, with no token yet.
    pub fn of(manifest: &Value) -> Result<Self> {
        let party = &manifest["recipients"][0];
        let today = jiff::tz::offset(9).to_datetime(jiff::Timestamp::now()).date();
        let period = |days| {
            let [from, to] =
                [today - jiff::Span::new().days(days), today].map(|day| day.strftime("%Y%m%d"));
            format!(r#""from_date":"{from}","to_date":"{to}""#)
        };
        Ok(Self {
            held: Vec::new(),
            tls: Arc::new(client_tls(text(&manifest["tls_ca"]["cert"])?, party)?).into(),
            org_code: text(&party["org_code"])?.to_owned(),
            client_id: text(&party["client_id"])?.to_owned(),
            client_secret: text(&party["client_secret"])?.to_owned(),
            periods: [period(90), period(0)],
            next_held: Cell::new(0),
            calls_made: Cell::new(0),
        })
    }

    pub async fn connect(&self, peer: &Peer) -> Result<Stream> {
        let stream = TcpStream::connect(("127.0.0.1", peer.port)).await?;
        stream.set_nodelay(true)?;
        Ok(self.tls.connect("localhost".try_into()?, stream).await?)
    }

    pub async fn open(&self, peer: &Peer, connections: usize) -> Result<Vec<Stream>> {
        let mut streams = Vec::new();
        for _ in 0..connections {
            streams.push(self.connect(peer).await?);
        }
        Ok(streams)
    }

    /// Makes one call, and stores the whole reply in `message`. Returns the offset of the body.
    pub async fn call(
        &self,
        stream: &mut Stream,
        work: Work,
        held: &Held,
        message: &mut Vec<u8>,
    ) -> Result<usize> {
        self.write_request(work, held, message)?;
        stream.write_all(message).await?;
        stream.flush().await?;
        wire::read(stream, message).await
    }

    /// Fails unless `peer` refuses a token that has another token's signature. A peer that skipped
    /// this check would look faster than it is.
    pub async fn expect_token_check(&self, peer: &Peer) -> Result<()> {
        let (first, second) = (&self.held[0], &self.held[1]);
        let parts = first.access_token.rsplit_once('.').zip(second.access_token.rsplit_once('.'));
        let ((signed, _), (_, signature)) = parts.context("a token has three parts")?;
        let forged = Held { access_token: format!("{signed}.{signature}"), ..first.clone() };
        let mut reply = Vec::new();
        self.call(&mut self.connect(peer).await?, Work::Data, &forged, &mut reply).await?;
        ensure!(
            wire::status(&reply) == b"401",
            "{} took a token with a wrong signature",
            peer.name
        );
        Ok(())
    }

    /// Returns the tokens in round-robin order.
    pub fn next_held(&self) -> &Held {
        &self.held[self.next_held.replace((self.next_held.get() + 1) % self.held.len())]
    }

    fn write_request(&self, work: Work, held: &Held, request: &mut Vec<u8>) -> Result<()> {
        let Self { org_code, client_id, client_secret, calls_made, .. } = self;
        let Held { provider, account, access_token, refresh_token } = held;
        let is_scheduled = work == Work::Scheduled;
        let (start, media_type, body) = match work {
            Work::Refresh => (
                "POST /oauth/2.0/token",
                "x-www-form-urlencoded",
                format!(
                    "org_code={provider}&grant_type=refresh_token&refresh_token={refresh_token}\
                     &client_id={client_id}&client_secret={client_secret}"
                ),
            ),
            Work::Accounts => (
                &*format!("GET /v1/bank/accounts?org_code={provider}&limit=500"),
                "json",
                String::new(),
            ),
            Work::Data | Work::Handshake | Work::Scheduled => (
                "POST /v1/bank/accounts/deposit/transactions",
                "json; charset=UTF-8",
                format!(
                    r#"{{"org_code":"{provider}","account_num":"{account}",{},"limit":"500"}}"#,
                    self.periods[usize::from(is_scheduled)]
                ),
            ),
        };
        // Scrambled, since real ids have no order.
        let serial =
            calls_made.replace(calls_made.get() + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 8;
        request.clear();
        // The other proxies choose the provider by the Host header, so they need not read the body.
        write!(request, "{start} HTTP/1.1\r\nhost: {provider}\r\n")?;
        write!(request, "x-api-tran-id: {org_code}M{serial:014X}\r\n")?;
        if work != Work::Refresh {
            let api_type = if is_scheduled { "scheduled" } else { "user-refresh" };
            write!(request, "authorization: Bearer {access_token}\r\nx-api-type: {api_type}\r\n")?;
        }
        write!(request, "content-type: application/{media_type}\r\n")?;
        Ok(write!(request, "content-length: {}\r\n\r\n{body}", body.len())?)
    }
}

fn client_tls(ca: &str, party: &Value) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca)?)?;
    let chain = vec![CertificateDer::from_pem_file(text(&party["cert"])?)?];
    // One cipher and one key exchange, so that every proxy does the same cryptography.
    let mut crypto = aws_lc_rs::default_provider();
    crypto.cipher_suites = vec![aws_lc_rs::cipher_suite::TLS13_AES_256_GCM_SHA384];
    crypto.kx_groups = vec![aws_lc_rs::kx_group::X25519];
    let mut tls = ClientConfig::builder_with_provider(crypto.into())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(roots)
        .with_client_auth_cert(chain, PrivateKeyDer::from_pem_file(text(&party["key"])?)?)?;
    tls.resumption = Resumption::disabled();
    Ok(tls)
}
