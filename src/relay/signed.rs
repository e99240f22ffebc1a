//! The checks of a signed consent (guideline pp. 114, 118), cheapest first.
//!
//! ```text
//! joint:   signatures, path, time → replay → terms → status → membership → UCPID → store
//! simple:                           replay → terms →          membership → its CA → store
//! ```

use std::pin::pin;

use super::CallContext;
use crate::consent::{
    Attachment, Change, Consent, Evidence, Ground, Parties, Receipt, Terms, TokenRotation, Tokens,
};
use crate::identity::{self, JointSignatures, Reason, SimpleSignature};
use crate::ids::{KnownAs, OrgCode, OwnId};
use crate::keys::store_keys::Fingerprint;
use crate::provider::Provider;
use crate::refusal::Refusal;
use crate::registry::Institution;

/// A token request, parsed by its regime. It is not yet proved that the subject is `parties.ci`.
pub struct SignedRequest<'a> {
    pub parties: Parties,
    pub provider: &'a Provider,
    pub service_cd: Option<String>,
    /// Taken from an ID token that is bound to `parties.ci`.
    pub own_id: Option<OwnId>,
    pub ca: OrgCode,
    pub tx_id: String,
    pub signature: Signature,
}

pub enum Signature {
    Joint(JointSignatures),
    Simple(SimpleSignature),
}

/// The terms, and the token rotation for the first tokens if the regime rotates tokens.
pub type Agreed = (Terms, Option<TokenRotation>);

impl CallContext<'_> {
    /// Verifies who signed, and puts the consent in force. `read_terms` receives the signed
    /// document.
    pub async fn grant_signed(
        &mut self,
        request: SignedRequest<'_>,
        read_terms: impl FnOnce(&str) -> Result<Agreed, Refusal>,
    ) -> Result<(Consent, Tokens), Refusal> {
        let call = self.call;
        self.record.note_parties(&request.parties);
        // If the recipient disconnects, nothing is stored. The recipient keeps its earlier tokens,
        // and may send the same request again.
        let proving = Self::in_time(self.setup, call, self.prove(&request, read_terms));
        let ((terms, rotation), nonces, refusal) = call.hang_up.cancels(pin!(proving)).await?;

        let SignedRequest { parties, service_cd, own_id, ca, tx_id, signature, .. } = request;
        let (signature, attachment) = match signature {
            Signature::Joint(JointSignatures { consent, identity_request, .. }) => {
                (consent, Attachment::Joint { identity_request })
            }
            Signature::Simple(SimpleSignature { signature, ca_tx_id, document }) => {
                (signature, Attachment::Simple { ca_tx_id, document })
            }
        };
        let evidence = Evidence { ca, tx_id, signature, attachment, nonces };
        let tokens = if rotation.is_some() { Tokens::marked() } else { Tokens::random() };
        let mut consent = Consent {
            tokens: Some(tokens),
            receipt: Receipt::unused(),
            rotation,
            service_cd,
            own_id,
            ..Consent::new(parties, terms, call.now)
        };
        // The provider's refusal is applied only after the signer is verified. The consent is
        // stored with the refusal (p. 94).
        if let Some(ground) = refusal {
            consent.apply(&Change::Refuse(ground), call.now)?;
        }
        self.relay.store.replace_signed_consent(consent.clone(), evidence, self.origin()).await?;
        self.record.note_consent(&consent);
        consent.in_force(call.now).map(|()| (consent, tokens))
    }

    async fn prove(
        &mut self,
        request: &SignedRequest<'_>,
        read_terms: impl FnOnce(&str) -> Result<Agreed, Refusal>,
    ) -> Result<(Agreed, Vec<Fingerprint>, Option<Ground>), Refusal> {
        let (setup, now) = (self.setup, self.call.now);
        let SignedRequest { parties, ca, tx_id, .. } = request;
        let is_excluded = self.registry.is_deleted(*ca) || self.registry.not_blocked(*ca).is_err();
        Reason::UnknownCa
            .unless(!is_excluded, "the portal has deleted this CA, or it is blocked")?;
        let (nonces, terms, refusal, signer);
        match &request.signature {
            Signature::Joint(signatures) => {
                let listed = self.registry.institution(*ca).map(Institution::policies);
                let ca = setup.authorities.joint(*ca)?;
                let verified =
                    ca.verify(signatures.clone(), listed.unwrap_or_default(), now).await?;
                let [consent, identity] = verified.nonces.each_ref().map(hex::encode);
                let values = [["consent", &consent], ["identity request", &identity]];
                nonces = self.unspent(parties, &values).await?;
                terms = read_terms(&verified.document)?;
                let standing = verified.check_status(now).await?;
                refusal = self.check_membership(request).await?;
                signer = standing.identify(parties.provider, tx_id, now).await?;
            }
            Signature::Simple(signature) => {
                let ca = setup.authorities.simple(*ca)?;
                // A simple signature has no nonce. The CA confirms one signing of one document.
                nonces =
                    self.unspent(parties, &[[&signature.ca_tx_id, &signature.document]]).await?;
                terms = read_terms(&signature.document)?;
                refusal = self.check_membership(request).await?;
                signer = ca.identify(signature, tx_id, &|| setup.new_tran_id()).await?;
            }
        }
        identity::check_subject(&signer, &parties.ci)?;
        Ok((terms, nonces, refusal))
    }

    /// Refuses a replay before any CA is called. A replay that runs at the same time as the
    /// original request is refused later, by the store.
    ///
    /// A recipient may use one nonce for all of a subject's providers (p. 113).
    async fn unspent(
        &self,
        parties: &Parties,
        values: &[[&str; 2]],
    ) -> Result<Vec<Fingerprint>, Refusal> {
        let scope = [parties.ci.expose(), parties.provider.as_str()];
        let mut nonces = Vec::new();
        for value in values {
            let nonce = self.relay.store_keys.fingerprint("nonce", [scope, *value].concat());
            if self.relay.store.is_spent(nonce).await? {
                return Err(Refusal::replayed());
            }
            nonces.push(nonce);
        }
        Ok(nonces)
    }

    /// Returns the ground on which the provider refuses the consent, if the provider refuses it.
    async fn check_membership(
        &mut self,
        request: &SignedRequest<'_>,
    ) -> Result<Option<Ground>, Refusal> {
        let tran_id = self.record.tran_id.unwrap_or_else(|| self.setup.new_tran_id());
        let subject = KnownAs::new(&request.parties.ci, request.own_id.as_ref());
        let told = self.ask_provider(request.provider.membership(subject, tran_id)).await?;
        Reason::NotMember.unless(told.is_member, "the provider has no subject with this CI")?;
        Ok(told.refusal)
    }
}
