//! The stages of every call on the partner listener.
//!
//! ```text
//! edge → regime → token → consent → limits → provider → normalise → history → reply
//! ```

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use http::header::{ACCEPT_ENCODING, ALLOW, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode};

use super::{CallContext, Endpoint, Regime, Relay, Reply, pass_through};
use crate::budget::{self, Charge};
use crate::call::{Call, Handler, Peer, Proof, Response, challenge};
use crate::catalogue::Answer;
use crate::config::DmzConfig;
use crate::consent::{Change, Terms};
use crate::ids::TranId;
use crate::limits::{Claim, Permit, Settlement};
use crate::normalise::{Findings, Normalised, View, normalise};
use crate::provider::Provider;
use crate::refusal::{Refusal, RspCode};
use crate::registry::{Identified, Role};
use crate::telemetry::logging;
use crate::telemetry::metrics::METRICS;

pub struct Partner<R> {
    pub relay: Arc<Relay>,
    pub regime: R,
}

impl<R: Regime> Handler for Partner<R> {
    async fn handle(&self, call: &Call) -> Response {
        let (setup, registry) = (self.relay.setup(), self.relay.registry());
        let mut cx = CallContext::new(&self.relay, &setup, &registry, call);
        let endpoint = self.regime.route(&mut cx);
        let found = endpoint.as_ref().ok().copied();
        let is_own = matches!(found, Some(Endpoint::Own(_)));

        let recorded = async {
            let identified =
                registry.identify(&call.peer).inspect_err(|_| count_unknown_caller(call))?;
            let _place = self.room_to_record()?;
            let reply = match self.pass(&identified, endpoint, &mut cx).await {
                Ok(reply) => reply,
                Err(refusal) => {
                    Box::pin(cx.attribute(&self.regime, &refusal, !is_own)).await;
                    cx.note_refusal(&refusal);
                    self.refuse(&refusal, found, &cx)
                }
            };
            // Every result of `pass` reaches this point. No reply is sent before the fsync of its
            // record.
            cx.commit(&reply).await.inspect_err(|_| METRICS.unrecorded.inc())?;
            Ok(reply)
        };
        let mut response =
            recorded.await.unwrap_or_else(|refusal| self.refuse(&refusal, found, &cx)).response;
        self.regime.echo(call, &mut response);
        response
    }

    fn dmz(&self) -> Arc<DmzConfig> {
        self.relay.dmz()
    }

    fn is_registered(&self, peer: &Peer) -> bool {
        self.relay.registry().identify(peer).is_ok_and(|it| it.is_at_own_address())
    }
}

impl<R: Regime> Partner<R> {
    /// Runs the checks in order. Each check returns a value that the next check requires.
    async fn pass<'a>(
        &self,
        identified: &Identified<'a>,
        endpoint: Result<Endpoint<'a, R::Own<'a>>, Refusal>,
        cx: &mut CallContext<'a>,
    ) -> Result<Reply, Refusal> {
        let (relay, now) = (cx.relay, cx.call.now);

        // Edge: the certificate, its serialNumber and the address.
        let claimed = self.regime.claimed_caller(cx);
        cx.record.caller = Some(identified.org_code(claimed.as_ref().ok().copied()));
        cx.note_exemption();
        let caller = identified.admit(claimed)?;
        cx.call.has_memory()?;

        // Regime: the route, the headers and the fields.
        let route = match endpoint? {
            Endpoint::Own(own) => {
                return held(Box::pin(self.regime.answer(own, caller, cx)).await?);
            }
            Endpoint::Data(route) => route,
        };
        let caller = caller.acting_as(Role::Recipient)?;
        let request = self.regime.read(route, cx)?;
        let (provider, registered) = cx.provider(request.provider)?;

        // Token: genuine, issued to this caller, and for this provider.
        let (consent, claims) = cx.consent_of(request.token, caller).await?;
        if consent.parties.provider != provider.org_code {
            return Err(Refusal::TokenMisdirected);
        }
        if consent.is_news(claims.jti, now) {
            // The token has arrived, so the tokens before it stop standing in for it.
            relay
                .store
                .change_consent(consent.id, Change::NoteUse(claims.jti), cx.origin())
                .await?;
        }
        provider.serves(route.api)?;

        // Consent: in force, and covering the API and the asset.
        let grant = consent.grant(claims.jti, route.api, &request.fields, now)?;
        self.regime.admit(&grant, request.api_type, caller, cx)?;

        // Limits: the relay's own load, the period, the hours, the rates, and a scheduled slot.
        cx.setup.limits.keep_up(cx.call.lag)?;
        let mut permit =
            cx.setup.limits.permit(grant, request.api_type, &registered.np_times, now)?;
        let mut slot = None;
        if let Some(claim) = Claim::of(&permit, request.tran_id, &relay.store_keys, now) {
            slot = Some((claim, relay.store.claim_slot(claim).await?));
            cx.slot = Some(Settlement { key: claim.key, used: None });
        }

        // Provider and normaliser.
        let (reply, next_page) = if route.api.answer == Answer::Terms {
            (held(self.regime.terms(&consent, cx))?, None)
        } else {
            let transferred = if route.api.pass_through.is_some() {
                Box::pin(pass_through::transfer(
                    &self.regime,
                    provider,
                    &permit,
                    request.tran_id,
                    cx,
                ))
                .await
            } else {
                transfer(&self.regime, provider, &mut permit, request.tran_id, cx).await
            };
            transferred.inspect_err(|refusal| {
                cx.slot = slot
                    .map(|(claim, slot)| Settlement { key: claim.key, used: slot.failed(refusal) });
            })?
        };
        if let Some((claim, slot)) = slot {
            let next =
                next_page.map(|it| Claim::page_after(permit.request(), &it, &relay.store_keys));
            cx.slot = Some(Settlement { key: claim.key, used: Some(claim.answered(slot, next)) });
        }
        Ok(reply)
    }

    /// The regime's refusal, with the headers that HTTP requires for its status.
    fn refuse<'a>(
        &self,
        refusal: &Refusal,
        endpoint: Option<Endpoint<'a, R::Own<'a>>>,
        cx: &CallContext<'a>,
    ) -> Reply {
        let own = if let Some(Endpoint::Own(own)) = endpoint { Some(own) } else { None };
        let mut reply = self.regime.refuse(refusal, own, cx);
        let (status, headers) = (reply.response.status(), reply.response.headers_mut());
        headers.extend(refusal.retry_after().map(|seconds| (RETRY_AFTER, seconds.into())));
        headers.extend(challenge::of(refusal, status, cx.call).map(|it| (WWW_AUTHENTICATE, it)));
        if *refusal == Refusal::BadHeader("content-encoding") {
            headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        if status == StatusCode::METHOD_NOT_ALLOWED {
            let methods = match endpoint {
                Some(Endpoint::Data(route)) => vec![route.api.method.clone()],
                Some(Endpoint::Own(own)) => self.regime.methods(own, cx),
                None => Vec::new(),
            };
            let list = methods.iter().map(Method::as_str).collect::<Vec<_>>().join(", ");
            headers.insert(ALLOW, list.try_into().expect("a method is printable ASCII"));
        }
        reply
    }

    /// Refuses a call before it starts, if its record could not be written.
    fn room_to_record(&self) -> Result<tokio::sync::SemaphorePermit<'_>, Refusal> {
        let permit = match self.relay.store.write_error() {
            Some(_) => Err(Refusal::StoreUnavailable),
            None => self.relay.in_flight.try_acquire().map_err(|_| Refusal::Overloaded),
        };
        permit.inspect_err(|_| METRICS.unrecorded.inc())
    }
}

/// Charges a reply to the memory budget. Only a large reply can be refused, and the replies of calls
/// that change state are small.
fn held(mut reply: Reply) -> Result<Reply, Refusal> {
    budget::hold(reply.response.body_mut())?;
    Ok(reply)
}

/// Returns the standard reply and its `next_page`.
async fn transfer(
    regime: &impl Regime,
    provider: &Provider,
    permit: &mut Permit<'_>,
    tran_id: TranId,
    cx: &mut CallContext<'_>,
) -> Result<(Reply, Option<String>), Refusal> {
    let (call, codes, store_keys) = (cx.call, cx.codes(), &cx.relay.store_keys);
    let (page, api) = (permit.turn_to_page(), permit.request().api);
    loop {
        let (asked_at, mut findings) =
            (Instant::now(), Findings::new(provider.config.drop_invalid_values));
        let fetched = call
            .hang_up
            .cancels(pin!(provider.fetch(permit, tran_id, store_keys, call.now, &mut findings)))
            .await;
        let waited = asked_at.elapsed();
        cx.at_provider += waited;
        provider.wait_seconds.observe(waited.as_secs_f64());

        let fetched = fetched.inspect_err(|_| findings.count(provider.org_code, api.code))?;
        let normalised = {
            let terms = permit.consent().map(|consent| &consent.terms);
            let coverage = terms.map(Terms::coverage);
            let view = View {
                opt_ins: terms.map_or(&[], |terms| &terms.opt_ins),
                is_consented: &mut |it| coverage.as_ref().is_some_and(|all| all.covers_listed(it)),
                page: page.as_ref(),
            };
            normalise(api, codes, &fetched, view, &mut findings)
        };
        findings.count(provider.org_code, api.code);
        match normalised? {
            Normalised::Data { body, next_page } => {
                // The standard reply takes the place of the provider's reply in the memory budget.
                drop(fetched);
                let mut charge = Charge::default();
                charge.grow_to(body.capacity())?;
                let body = charge.attach(body.into());
                return Ok((Reply::data(codes.success.code, body), next_page));
            }
            Normalised::Unchanged { .. } if permit.predates_consent() => permit.ask_whole(),
            Normalised::Unchanged { body } => {
                return Ok((Reply::data(codes.unchanged.code, body), None));
            }
            Normalised::Refused(code) => {
                return Err(Box::pin(refused(code, regime.stop_in(&fetched), permit, cx)).await);
            }
        }
    }
}

/// Handles a provider's error reply. If the reply refuses or suspends the consent, that change is
/// stored before the recipient is told why.
pub(super) async fn refused(
    code: RspCode,
    stop: Option<Change>,
    permit: &Permit<'_>,
    cx: &CallContext<'_>,
) -> Refusal {
    let Some((stop, consent)) = stop.zip(permit.consent()) else {
        return Refusal::ProviderRefused(code);
    };
    // The consent may have been changed during the provider call.
    let stopped = cx.relay.store.change_latest_consent(&consent.parties, stop, cx.origin()).await;
    let why =
        stopped.and_then(|consent| consent.in_force(cx.call.now).and(consent.not_suspended()));
    why.err().unwrap_or(Refusal::ProviderRefused(code))
}

/// Counts an unknown caller, without a history record. Anyone with a certificate from a trusted CA
/// can call, so records of these calls could fill the disk.
fn count_unknown_caller(call: &Call) {
    let (reason, cause, id) = match &call.peer.proof {
        Proof::BadForward(cause) => ("bad_forward", cause.as_str(), None),
        Proof::LeasedLine(_) => {
            ("no_leased_line", "the leased line is no longer in `dmz.leased_lines`", None)
        }
        Proof::Certificate(id) => (
            "unknown_serial",
            "no institution in the registry has this serialNumber or this fingerprint",
            Some(id),
        ),
        _ => ("unknown_serial", "no client certificate identifies the caller", None),
    };
    METRICS.unidentified.with_label_values(&["partner", reason]).inc();
    if logging::may_log_unknown_caller() {
        let serial = id.and_then(|id| id.serial.as_deref());
        let fingerprint = id.map(|id| &*id.fingerprint);
        tracing::warn!(from = %call.peer.ip, ?serial, fingerprint, "refused: {cause}");
    }
}
