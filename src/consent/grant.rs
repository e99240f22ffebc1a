//! Checks one call against its consent.

use jiff::Timestamp;

use super::{Asset, Consent};
use crate::call::fields::Fields;
use crate::catalogue::{Api, Request};
use crate::ids::TokenId;
use crate::refusal::Refusal;

/// A well-formed request that is covered by a consent in force.
pub struct Grant<'a> {
    consent: &'a Consent,
    request: Request<'a>,
}

impl Consent {
    /// `access` is an access token's id. The token's signature, caller and provider must already
    /// have been checked.
    pub fn grant<'a>(
        &'a self,
        access: TokenId,
        api: &'a Api,
        fields: &'a Fields,
        now: Timestamp,
    ) -> Result<Grant<'a>, Refusal> {
        self.not_ended()?;
        if self.tokens.is_none_or(|tokens| tokens.access != access) {
            return Err(Refusal::TokenRetired);
        }
        self.in_force(now)?;
        self.not_suspended()?;
        let target = api.scope.as_ref().and_then(|scope| self.terms.target(scope));
        let target = target.ok_or(Refusal::OutOfScope)?;
        if self.rotation.as_ref().is_some_and(|rotation| !rotation.scopes.contains(&target.scope)) {
            return Err(Refusal::OutOfCredential);
        }
        if let Some(position) = api.asset {
            let key = Request::check_field(api, fields, position)?;
            // An API without a `seqno` field asks about the whole account.
            let seqno = api.seqno.map(|at| Request::check_field(api, fields, at)).transpose()?;
            let is_it = |asset: &Asset| {
                Some(&*asset.key) == key
                    && seqno.is_none_or(|seqno| seqno == asset.seqno.as_deref())
            };
            if !target.assets.any(is_it) {
                return Err(Refusal::AssetNotConsented);
            }
        }
        Ok(Grant { consent: self, request: Request::check(api, fields)? })
    }
}

impl<'a> Grant<'a> {
    pub fn consent(&self) -> &'a Consent {
        self.consent
    }

    pub fn request(&self) -> &Request<'a> {
        &self.request
    }

    pub fn into_request(self) -> Request<'a> {
        self.request
    }
}
