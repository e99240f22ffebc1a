//! The way of every call on the partner listener.
//!
//! ```text
//! edge → regime → token → consent → limits → provider → normalise → history → reply
//! ```

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use http::header::RETRY_AFTER;

use super::{Endpoint, Regime, Relay, Reply, Visit, pass_through};
use crate::call::{Call, Handler, Proof, Response};
use crate::catalogue::Answer;
use crate::config::DmzConfig;
use crate::consent::{Change, Terms};
use crate::ids::TranId;
use crate::limits::{Claim, Permit, Settlement};
use crate::normalise::{Normalised, View, normalise};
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
        let mut visit = Visit::new(&self.relay, &setup, &registry, call);
        let endpoint = self.regime.route(&mut visit);
        let own = if let Ok(Endpoint::Own(own)) = endpoint { Some(own) } else { None };

        let recorded = async {
            let identified = registry.identify(&call.peer).inspect_err(|_| count_stranger(call))?;
            let _place = self.room_to_record()?;
            let reply = match self.pass(&identified, endpoint, &mut visit).await {
                Ok(reply) => reply,
                Err(refusal) => {
                    Box::pin(visit.attribute(&self.regime, &refusal, own.is_none())).await;
                    visit.note_refusal(&refusal);
                    self.refuse(&refusal, own, &visit)
                }
            };
            // Every exit of `pass` comes here, and no reply leaves before its record is synced.
            visit.commit(&reply).await.inspect_err(|_| METRICS.unrecorded.inc())?;
            Ok(reply)
        };
        let mut response =
            recorded.await.unwrap_or_else(|refusal| self.refuse(&refusal, own, &visit)).response;
        self.regime.echo(call, &mut response);
        response
    }

    fn dmz(&self) -> Arc<DmzConfig> {
        self.relay.dmz()
    }
}

impl<R: Regime> Partner<R> {
    /// The checks in their order. Each yields a value that the next one demands.
    async fn pass<'a>(
        &self,
        identified: &Identified<'a>,
        endpoint: Result<Endpoint<'a, R::Own<'a>>, Refusal>,
        visit: &mut Visit<'a>,
    ) -> Result<Reply, Refusal> {
        let (relay, now) = (visit.relay, visit.call.now);

        // Edge: the certificate, its serialNumber and the address.
        let claimed = self.regime.claimed_caller(visit);
        visit.record.caller = Some(identified.org_code(claimed.as_ref().ok().copied()));
        visit.note_exemption();
        let caller = identified.admit(claimed)?;

        // Regime: the route, the headers and the fields.
        let route = match endpoint? {
            Endpoint::Own(own) => return Box::pin(self.regime.answer(own, caller, visit)).await,
            Endpoint::Data(route) => route,
        };
        let caller = caller.acting_as(Role::Recipient)?;
        let asked = self.regime.read(route, visit)?;
        let (provider, registered) = visit.provider(asked.provider)?;

        // Token: genuine, this caller's, and for this provider.
        let (consent, claims) = visit.consent_of(asked.token, caller).await?;
        if consent.parties.provider != provider.org_code {
            return Err(Refusal::TokenMisdirected);
        }
        provider.serves(route.api)?;

        // Consent: in force, and covering the API and the asset.
        let grant = consent.grant(claims.jti, route.api, &asked.fields, now)?;
        self.regime.admit(&grant, asked.api_type, caller, visit)?;

        // Limits: the relay's own load, the period, the hours, the rates, and a scheduled slot.
        visit.setup.limits.keep_up(visit.call.lag)?;
        let mut permit =
            visit.setup.limits.permit(grant, asked.api_type, &registered.np_times, now)?;
        let mut slot = None;
        if let Some(claim) = Claim::of(&permit, &relay.vault, now) {
            slot = Some((claim.key, relay.store.claim_slot(claim).await?));
            visit.slot = Some(Settlement { key: claim.key, used: None });
        }

        // Provider and normaliser.
        let (reply, next_page) = if route.api.answer == Answer::Terms {
            (self.regime.terms(&consent, visit), None)
        } else {
            let transferred = if route.api.pass_through.is_some() {
                Box::pin(pass_through::transfer(
                    &self.regime,
                    provider,
                    &permit,
                    asked.tran_id,
                    visit,
                ))
                .await
            } else {
                transfer(&self.regime, provider, &mut permit, asked.tran_id, visit).await
            };
            transferred.inspect_err(|refusal| {
                visit.slot = slot.map(|(key, slot)| Settlement { key, used: slot.failed(refusal) });
            })?
        };
        visit.slot = slot.map(|(key, slot)| Settlement {
            key,
            used: Some(slot.answered(permit.request(), next_page.as_deref(), &relay.vault)),
        });
        Ok(reply)
    }

    fn refuse<'a>(&self, refusal: &Refusal, own: Option<R::Own<'a>>, visit: &Visit<'a>) -> Reply {
        let mut reply = self.regime.refuse(refusal, own, visit);
        let retry_after = refusal.retry_after().map(|seconds| (RETRY_AFTER, seconds.into()));
        reply.response.headers_mut().extend(retry_after);
        reply
    }

    /// A call that could not be recorded is not begun.
    fn room_to_record(&self) -> Result<tokio::sync::SemaphorePermit<'_>, Refusal> {
        let place = match self.relay.store.trouble() {
            Some(_) => Err(Refusal::StoreUnavailable),
            None => self.relay.in_flight.try_acquire().map_err(|_| Refusal::Overloaded),
        };
        place.inspect_err(|_| METRICS.unrecorded.inc())
    }
}

/// The standard reply, and its `next_page`.
async fn transfer(
    regime: &impl Regime,
    provider: &Provider,
    permit: &mut Permit<'_>,
    tran_id: TranId,
    visit: &mut Visit<'_>,
) -> Result<(Reply, Option<String>), Refusal> {
    let (call, codes, vault) = (visit.call, visit.codes(), &visit.relay.vault);
    loop {
        let asked_at = Instant::now();
        let fetched =
            call.hang_up.cancels(pin!(provider.fetch(permit, tran_id, vault, call.now))).await;
        let waited = asked_at.elapsed();
        visit.at_provider += waited;
        provider.wait_seconds.observe(waited.as_secs_f64());

        let fetched = fetched?;
        let normalised = {
            let terms = permit.consent().map(|consent| &consent.terms);
            let coverage = terms.map(Terms::coverage);
            let view = View {
                opt_ins: terms.map_or(&[], |terms| &terms.opt_ins),
                is_consented: &mut |it| coverage.as_ref().is_some_and(|all| all.covers_listed(it)),
            };
            normalise(permit.request().api, codes, &fetched, view)?
        };
        match normalised {
            Normalised::Data { body, next_page } => {
                return Ok((Reply::data(codes.success.code, body), next_page));
            }
            Normalised::Unchanged { .. } if permit.predates_consent() => permit.ask_whole(),
            Normalised::Unchanged { body } => {
                return Ok((Reply::data(codes.unchanged.code, body), None));
            }
            Normalised::Refused(code) => {
                return Err(Box::pin(refused(code, regime.stop_in(&fetched), permit, visit)).await);
            }
        }
    }
}

/// A provider's error. If it stops the consent, that is kept before the recipient is told why.
pub(super) async fn refused(
    code: RspCode,
    stop: Option<Change>,
    permit: &Permit<'_>,
    visit: &Visit<'_>,
) -> Refusal {
    let Some((stop, consent)) = stop.zip(permit.consent()) else {
        return Refusal::ProviderRefused(code);
    };
    // The consent may have been changed while the provider was being asked.
    let stopped =
        visit.relay.store.change_latest_consent(&consent.parties, stop, visit.origin()).await;
    let why =
        stopped.and_then(|consent| consent.in_force(visit.call.now).and(consent.not_suspended()));
    why.err().unwrap_or(Refusal::ProviderRefused(code))
}

/// Anyone with a certificate from a trusted CA can call, so these cannot be let fill the disk.
fn count_stranger(call: &Call) {
    let (reason, cause, serial) = match &call.peer.proof {
        Proof::BadForward(cause) => ("bad_forward", cause.as_str(), None),
        Proof::LeasedLine(_) => ("no_leased_line", "the line is no longer listed", None),
        Proof::Serial(serial) => {
            ("unknown_serial", "no institution has this serialNumber", Some(&**serial))
        }
        _ => ("unknown_serial", "the certificate has no single serialNumber", None),
    };
    METRICS.unidentified.with_label_values(&["partner", reason]).inc();
    if logging::may_log_stranger() {
        tracing::warn!(from = %call.peer.ip, ?serial, "refused: {cause}");
    }
}
