//! Calls each provider, CA and portal once, concurrently. Also compares this server's clock with
//! the providers' clocks.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use http::Request;
use http::header::DATE;
use jiff::fmt::rfc2822::DateTimeParser;
use jiff::{SignedDuration, Timestamp};

use super::Finding;
use crate::bounds;
use crate::cli::check::IN_THE_CLEAR;
use crate::config::address::Address;
use crate::config::{ClientTlsConfig, CrlSource, LoginConfig};
use crate::outbound::{ClientTls, Dialer, HttpPool};
use crate::relay::{PortalClient, Setup};

/// The tolerance covers the one-second resolution of the `Date` header, and network delay.
const CLOCKS_AGREE: Duration = Duration::from_secs(5);

/// A finding, and how far this server's clock is ahead of the party's clock, if the party sent its
/// time.
type Visit<'a> = LocalBoxFuture<'a, (Finding, Option<SignedDuration>)>;

/// What a party did, and how far this server's clock is ahead of the party's clock.
type Answer = (&'static str, Option<SignedDuration>);

pub async fn examine(setup: &Setup) -> Vec<Finding> {
    let visits = providers(setup).into_iter().chain(authorities(setup)).chain(portal(setup));
    let (mut findings, leads): (Vec<_>, Vec<_>) = join_all(visits).await.into_iter().unzip();
    if setup.providers.is_empty() {
        let advice = "add a `[providers.ORG_CODE]` table for each provider";
        findings.push(Finding::new("providers", "none is configured").warns(advice));
    }
    for (key, address) in setup.config.links_in_the_clear() {
        let [harm, advice] = IN_THE_CLEAR;
        findings.push(Finding::new(key, format!("{harm} to {address}")).warns(advice));
    }
    findings.extend(app_links(setup));
    findings.push(clock(leads.into_iter().flatten().collect(), setup.config.signatures.skew));
    findings
}

fn app_links(setup: &Setup) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (code, provider) in &setup.config.providers {
        let Some(LoginConfig::App(app)) = &provider.login else { continue };
        findings.extend(app.unfit_links().map(|(key, most)| {
            let found = format!("is not a link of up to {most} ASCII characters");
            Finding::new(format!("providers.{code}.login.{key}"), found).warns(
                "recipients may refuse 개별인증-001's reply: ask the provider for a valid link",
            )
        }));
    }
    findings
}

fn providers(setup: &Setup) -> Vec<Visit<'_>> {
    let mut visits = Vec::new();
    for (code, provider) in &setup.config.providers {
        let (tls, about) = (provider.tls.as_ref(), |address| format!("provider {code} {address}"));
        for address in &provider.endpoints {
            let advice = "ask the provider why its link fails `GET /link/v1/health`";
            visits.push(visit(about(address), advice, health(address, tls)));
        }
        for address in &provider.data_endpoints {
            let advice = "check `data_endpoints`";
            visits.push(visit(about(address), advice, connect(address.clone(), tls)));
        }
    }
    visits
}

/// Addresses that appear only in subjects' certificates are unknown here, so they are not called.
fn authorities(setup: &Setup) -> Vec<Visit<'_>> {
    let (config, mut visits) = (&setup.config.signatures, Vec::new());
    for (code, ca) in &config.joint_cas {
        let (tls, ucpid) = (ca.tls.as_ref(), &ca.ucpid.address);
        let about = format!("CA {code} UCPID {ucpid}");
        visits.push(visit(about, "check `ucpid.address`", connect(ucpid.clone(), tls)));
        let crls = ca.crl.sources.iter().chain(&ca.crl.issuer_sources);
        let crls = crls.filter_map(|source| match source {
            CrlSource::Url(url) => Some(("CRL", url)),
            CrlSource::Certificate | CrlSource::File(_) => None,
        });
        let ocsp = ca.ocsp.url.iter().filter(|_| ca.ocsp.enabled).map(|url| ("OCSP", url));
        for (service, url) in ocsp.chain(crls) {
            let call = async move { connect(Address::of_url(url, ca.proxy.as_ref())?, tls).await };
            visits.push(visit(format!("CA {code} {service} {url}"), "check the address", call));
        }
    }
    for (&code, ca) in &config.simple_cas {
        let call = async move {
            let trace = || setup.new_tran_id();
            let logged_in = async { setup.authorities.simple(code)?.log_in(&trace).await };
            logged_in.await.map_err(|failure| anyhow!("{}", failure.detail))?;
            Ok(("issues a token", None))
        };
        let advice = "check `client_id` and `client_secret_file` with the CA";
        visits.push(visit(format!("CA {code} {}", ca.endpoint), advice, call));
    }
    if let Some(agency) = &setup.config.identity_agency {
        let (about, advice) =
            (format!("identity agency {}", agency.url), "check `identity_agency.url`");
        visits.push(visit(about, advice, connect(agency.url.clone(), agency.tls.as_ref())));
    }
    visits
}

fn portal(setup: &Setup) -> Option<Visit<'_>> {
    let portal = PortalClient::new(setup).ok()?;
    let about = format!("portal {}", portal.link.config.url);
    let advice = "check `portal.client_id` and its secret, and that the portal lists this \
                  server's address and certificate";
    Some(visit(about, advice, async move {
        portal.log_in().await?;
        Ok(("issues a token", None))
    }))
}

/// `otherwise` is the advice for an error that is neither a network error nor a TLS error.
fn visit<'a>(
    about: String,
    otherwise: &'static str,
    call: impl Future<Output = Result<Answer>> + 'a,
) -> Visit<'a> {
    let visit = async move {
        let answer = tokio::time::timeout(bounds::DOCTOR_TIMEOUT, call).await;
        match answer.unwrap_or_else(|_| Err(anyhow!("no answer in {:?}", bounds::DOCTOR_TIMEOUT))) {
            Ok((found, lead)) => (Finding::new(about, found), lead),
            Err(error) => {
                let found = format!("{error:#}");
                (Finding::new(about, &found).fails(advice(&found).unwrap_or(otherwise)), None)
            }
        }
    };
    visit.boxed_local()
}

/// Matches on the error text, because hyper and the CA clients return these errors only as text.
fn advice(fault: &str) -> Option<&'static str> {
    let known = [
        ("got HTTP 407", "check `proxy.user` and `proxy.password_file`"),
        (
            "forward proxy",
            "check `proxy.url`, and that the proxy allows CONNECT to this host and port",
        ),
        ("CaUsedAsEndEntity", "put the peer's self-signed certificate in `tls.ca_file`"),
        ("closed after the TLS handshake", "ask the peer whether it trusts `tls.cert_file`"),
        ("lookup address", "the host name does not resolve: check DNS or /etc/hosts"),
        ("UnknownIssuer", "add the CA of the peer's certificate to `tls.ca_file`"),
        ("BadSignature", "add the CA of the peer's certificate to `tls.ca_file`"),
        ("not valid for name", "use a host name that is in the peer's certificate"),
        (
            "invalid peer certificate",
            "ask the peer for a valid certificate, and check this server's clock",
        ),
        ("ProtocolVersion", "the peer must offer TLS 1.3"),
        (
            "fatal alert",
            "the peer refuses the relay: set `tls.cert_file`, and ask the peer to trust that \
         certificate",
        ),
        (
            "corrupt message",
            "the peer does not use TLS on this port: check the scheme and the port",
        ),
        (
            "Connection refused",
            "nothing listens there: check the port, and that the peer is running",
        ),
        ("cannot connect", "open the route and the firewalls from this server to that address"),
    ];
    known.into_iter().find(|(words, _)| fault.contains(words)).map(|(_, advice)| advice)
}

async fn health(address: &Address, tls: Option<&ClientTlsConfig>) -> Result<Answer> {
    let request = Request::get("/link/v1/health").body(Bytes::new())?;
    let pool = HttpPool::new(address.clone(), tls.map(ClientTls::load).transpose()?.as_ref())?;
    let reply = pool.exchange(request, bounds::LINK_REPLY_BYTES).await?;
    ensure!(
        reply.status().is_success(),
        "the health check returned HTTP {}",
        reply.status().as_u16()
    );
    let date = reply.headers().get(DATE);
    let theirs = date.and_then(|date| DateTimeParser::new().parse_timestamp(date.as_bytes()).ok());
    Ok(("passes its health check", theirs.map(|theirs| Timestamp::now().duration_since(theirs))))
}

async fn connect(address: Address, tls: Option<&ClientTlsConfig>) -> Result<Answer> {
    Dialer::new(address, tls.map(ClientTls::load).transpose()?.as_ref())?.reach().await?;
    Ok(("takes a connection", None))
}

/// Uses the median, so that one provider's wrong clock is not reported as a fault of this server.
fn clock(mut leads: Vec<SignedDuration>, skew: Duration) -> Finding {
    let advice = "set the clock by NTP; `timedatectl` shows whether NTP is active";
    leads.sort();
    let Some(lead) = leads.get(leads.len() / 2) else {
        return Finding::new("clock", "not checked, because no provider sent its time")
            .warns(advice);
    };
    let (gap, others) = (lead.unsigned_abs(), leads.len());
    let side = if lead.is_negative() { "behind" } else { "ahead of" };
    let found = format!("{} s {side} the median of {others} provider addresses", gap.as_secs());
    let finding = Finding::new("clock", found);
    if gap <= CLOCKS_AGREE {
        finding
    } else if gap <= skew {
        finding.warns(advice)
    } else {
        finding.fails(advice)
    }
}
