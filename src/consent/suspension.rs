//! A suspension of transfer (전송 중단), and the legal grounds for it (guideline p. 90).

use clap::ValueEnum;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Consent;
use crate::bounds;
use crate::refusal::Refusal;

/// A suspension is kept with its consent even after it is lifted (guideline p. 94).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Suspension {
    pub at: Timestamp,
    pub ground: Ground,
    pub lifted_at: Option<Timestamp>,
}

/// Who made a suspension. Only its owner can lift it. Stored by position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Owner {
    Operator,
    Provider,
}

/// The items of 개인정보 보호법 시행령 제42조의8 제1항, in order. Stored by position: do not
/// reorder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum Ground {
    /// 1: a legal guardian's consent cannot be confirmed
    #[value(alias = "1")]
    GuardianUnconfirmed,
    /// 2: a ground to restrict or refuse access applies (법 제35조 제4항)
    #[value(alias = "2")]
    AccessRestricted,
    /// 3: the transfer would harm a third party's rights or fair interests
    #[value(alias = "3")]
    ThirdPartyRights,
    /// 4: an agent's authority cannot be confirmed
    #[value(alias = "4")]
    AgentUnconfirmed,
    /// 5: the request does not specify what to transfer
    #[value(alias = "5")]
    TermsUnspecified,
    /// 6: the subject's identity cannot be confirmed
    #[value(alias = "6")]
    IdentityUnconfirmed,
    /// 7: the consent was obtained improperly, such as with stolen credentials
    #[value(alias = "7")]
    ImproperMeans,
    /// 8: the recipient is not one that the law allows
    #[value(alias = "8")]
    RecipientIneligible,
    /// 9: the data is being misused, clearly against the subject's interests
    #[value(alias = "9")]
    DataMisused,
    /// 10: requests are repeated without reason, so often that they disrupt operations
    #[value(alias = "10")]
    ExcessiveRepetition,
    /// 11: there are signs of deceit or threat, or another reasonable ground
    #[value(alias = "11")]
    DeceitOrThreat,
}

impl Consent {
    /// Oldest first. A suspension that 0.1.0 stored has no owner, and either party can lift it.
    pub fn suspensions(&self) -> impl Iterator<Item = (Option<Owner>, &Suspension)> {
        let ownerless = self.ownerless_suspensions.iter().map(|it| (None, it));
        ownerless.chain(self.owned_suspensions.iter().map(|(owner, it)| (Some(*owner), it)))
    }

    /// The ground of the newest suspension that is not lifted.
    pub fn suspension(&self) -> Option<Ground> {
        self.active_suspensions().last().map(|(_, suspension)| suspension.ground)
    }

    pub fn not_suspended(&self) -> Result<(), Refusal> {
        match self.suspension() {
            Some(ground) => Err(Refusal::ConsentSuspended(ground.name())),
            None => Ok(()),
        }
    }

    /// Takes over each suspension of `earlier` that is not lifted. Otherwise whoever obtained a
    /// suspended consent improperly would only have to ask again.
    pub fn inherit_suspensions(&mut self, earlier: &Self, now: Timestamp) {
        for (owner, suspension) in earlier.active_suspensions() {
            let suspension = Suspension { at: now, ..*suspension };
            match owner {
                Some(owner) => self.owned_suspensions.push((owner, suspension)),
                None => self.ownerless_suspensions.push(suspension),
            }
        }
    }

    pub(super) fn suspend(
        &mut self,
        owner: Owner,
        ground: Ground,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        self.in_force(now)?;
        if let Some(active) = active_of(&mut self.owned_suspensions, owner) {
            return Err(Refusal::ConsentSuspended(active.ground.name()));
        }
        let all = &mut self.owned_suspensions;
        if all.len() >= bounds::CONSENT_SUSPENSIONS
            && let Some(oldest) = all.iter().position(|(_, it)| it.lifted_at.is_some())
        {
            all.remove(oldest);
        }
        all.push((owner, Suspension { at: now, ground, lifted_at: None }));
        Ok(())
    }

    pub(super) fn resume(&mut self, owner: Owner, now: Timestamp) -> Result<(), Refusal> {
        // A provider's repeated `resume` must not lift a second suspension.
        let may_be_repeat =
            owner == Owner::Provider && self.owned_suspensions.iter().any(|(by, _)| *by == owner);
        let mut ownerless = self.ownerless_suspensions.iter_mut();
        let ownerless = ownerless.find(|it| it.lifted_at.is_none() && !may_be_repeat);
        let active = active_of(&mut self.owned_suspensions, owner).or(ownerless);
        active.ok_or(Refusal::NothingToResume)?.lifted_at = Some(now);
        Ok(())
    }

    fn active_suspensions(&self) -> impl Iterator<Item = (Option<Owner>, &Suspension)> {
        self.suspensions().filter(|(_, suspension)| suspension.lifted_at.is_none())
    }
}

fn active_of(all: &mut [(Owner, Suspension)], owner: Owner) -> Option<&mut Suspension> {
    let found = all.iter_mut().find(|(by, it)| *by == owner && it.lifted_at.is_none());
    found.map(|(_, suspension)| suspension)
}

impl Ground {
    pub fn item(self) -> u8 {
        self as u8 + 1
    }

    /// The ground's name in the history and on the command line.
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}
