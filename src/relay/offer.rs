//! Reads a subject's assets through the provider's list APIs, for the consent page.

use std::collections::HashSet;

use futures_util::future::join_all;
use jiff::Timestamp;

use super::Setup;
use crate::bounds;
use crate::call::fields::Fields;
use crate::catalogue::{Api, LIMIT, ListedAsset, NEXT_PAGE, ORG_CODE, Request, SEARCH_TIMESTAMP};
use crate::consent::{Asset, Login, Offer, OfferedAsset};
use crate::keys::store_keys::StoreKeys;
use crate::limits::Permit;
use crate::normalise::{Findings, Normalised, View, normalise};
use crate::provider::Provider;
use crate::refusal::Refusal;

impl Setup {
    /// If only some lists fail, the offer is partial. If every list fails, the result is an error.
    pub async fn offer(
        &self,
        provider: &Provider,
        login: &Login,
        store_keys: &StoreKeys,
        now: Timestamp,
    ) -> Result<Offer, Refusal> {
        let mut lists = provider.apis();
        lists.retain(|api| api.listing.is_some());
        let read = |api| {
            tokio::time::timeout(
                bounds::ASSET_LIST_TIME,
                self.read_list(provider, api, login, store_keys, now),
            )
        };
        let outcomes = join_all(lists.iter().copied().map(read)).await;

        let (mut offer, mut failures) = (Offer::default(), Vec::new());
        for (api, outcome) in lists.iter().zip(outcomes) {
            match outcome.unwrap_or(Err(Refusal::ProviderLate)) {
                Ok(list) => {
                    offer.assets.extend(list.assets);
                    offer.is_partial |= list.is_partial;
                }
                Err(refusal) => {
                    let (tran_id, provider) = (login.tran_id, provider.org_code);
                    tracing::warn!(%tran_id, %provider, api = %api.code, "cannot list assets for the consent page: {refusal}");
                    failures.push(refusal);
                }
            }
        }
        if !failures.is_empty() && failures.len() == lists.len() {
            return Err(failures.swap_remove(0));
        }
        // An asset counts once for each of its scopes, as it will in the consent.
        let (listed, mut counted) = (offer.assets.len(), 0);
        offer.assets.retain(|offered| {
            counted += offered.scopes.len();
            counted <= bounds::CONSENT_ASSETS
        });
        offer.is_partial |= !failures.is_empty() || offer.assets.len() < listed;
        Ok(offer)
    }

    async fn read_list(
        &self,
        provider: &Provider,
        api: &Api,
        login: &Login,
        store_keys: &StoreKeys,
        now: Timestamp,
    ) -> Result<Offer, Refusal> {
        let (mut assets, mut marker) = (Vec::<OfferedAsset>::new(), String::new());
        let (mut known, mut has_unoffered) = (HashSet::new(), false);
        for _ in 0..bounds::ASSET_LIST_PAGES {
            let mut fields = Fields::default();
            fields.add(ORG_CODE.into(), provider.org_code.as_str().into())?;
            fields.add(LIMIT.into(), bounds::PAGE_ROWS.to_string().into())?;
            let place = if marker.is_empty() {
                (SEARCH_TIMESTAMP, "0".to_owned())
            } else {
                (NEXT_PAGE, marker)
            };
            fields.add(place.0.into(), place.1.into())?;
            let permit = Permit::for_listing(login, Request::check(api, &fields)?)
                .ok_or(Refusal::OutOfScope)?;
            let mut findings = Findings::new(provider.config.drop_invalid_values);
            let reply =
                provider.fetch(&permit, self.new_tran_id(), store_keys, now, &mut findings).await;

            let mut note = |listed: &ListedAsset| {
                let offered = offered(listed, provider);
                has_unoffered |= listed.scopes().next().is_none();
                // One asset over the consent's limit is enough to detect that there are too many.
                let has_room = assets.len() <= bounds::CONSENT_ASSETS;
                if has_room && !offered.scopes.is_empty() && known.insert(offered.asset.clone()) {
                    assets.push(offered);
                }
                false
            };
            let view = View { opt_ins: &[], is_consented: &mut note, page: None };
            let codes = &self.catalogue.codes;
            let normalised =
                reply.and_then(|reply| Ok(normalise(api, codes, &reply, view, &mut findings)?));
            findings.count(provider.org_code, api.code);
            match normalised? {
                Normalised::Data { next_page: None, .. } => {
                    return Ok(Offer { assets, is_partial: has_unoffered });
                }
                Normalised::Data { .. } if assets.len() > bounds::CONSENT_ASSETS => break,
                Normalised::Data { next_page: Some(next_page), .. } => marker = next_page,
                Normalised::Refused(code) => return Err(Refusal::ProviderRefused(code)),
                Normalised::Unchanged { .. } => {
                    return Err(Refusal::Unconvertible(
                        "a list that was never read is unchanged".to_owned(),
                    ));
                }
            }
        }
        Ok(Offer { assets, is_partial: true })
    }
}

fn offered(listed: &ListedAsset, provider: &Provider) -> OfferedAsset {
    let mut scopes: Vec<String> =
        listed.scopes().filter(|scope| provider.has_scope(scope)).map(str::to_owned).collect();
    scopes.dedup();
    OfferedAsset {
        asset: Asset { key: listed.key().to_owned(), seqno: listed.seqno().map(str::to_owned) },
        scopes,
        shown: listed.shown().map(str::to_owned).collect(),
    }
}
