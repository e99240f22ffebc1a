//! A subject's consent that the recipient may give the data to a third party
//! (제3자 제공 동의, guideline pp. 54-56).

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Consent;
use crate::bounds;
use crate::ids::ApiCode;
use crate::refusal::Refusal;

/// Kept with the consent under which the data was collected. Stored by position: adding or
/// reordering a field needs a new format version.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ThirdPartyConsent {
    /// Chosen by the recipient.
    pub id: String,
    pub agreed_at: Timestamp,
    pub ends_at: Timestamp,
    pub third_party: String,
    pub purpose: String,
    /// Sorted, without duplicates.
    pub apis: Vec<ApiCode>,
}

impl Consent {
    /// Allowed after the consent has ended, because the recipient may keep the data for longer.
    /// Adding the same third-party consent again changes nothing.
    pub(super) fn add_third_party_consent(
        &mut self,
        third_party: &ThirdPartyConsent,
    ) -> Result<(), Refusal> {
        let refuse = |problem: String| Err(Refusal::bad_field("the third-party consent", problem));
        match self.third_parties.iter().find(|known| known.id == third_party.id) {
            Some(known) if known == third_party => Ok(()),
            Some(_) => refuse("differs from the one that was sent with this id".into()),
            None if self.third_parties.len() == bounds::THIRD_PARTY_CONSENTS => refuse(format!(
                "is one more than the {} that are kept",
                bounds::THIRD_PARTY_CONSENTS
            )),
            None => {
                self.third_parties.push(third_party.clone());
                Ok(())
            }
        }
    }
}
