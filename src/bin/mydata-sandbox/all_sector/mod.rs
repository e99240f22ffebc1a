//! The simulated parties of the all-sector regime.

mod agency;
pub mod cast;
pub mod consent;
pub mod demo;
pub mod platform;
mod provider;
pub mod recipient;
mod resident;

use anyhow::Result;

use crate::cast::SIMPLE_CAS;
use crate::stage::Stage;
use crate::{joint_ca, portal, simple_ca};

pub fn join(stage: &mut Stage) -> Result<()> {
    cast::RECIPIENTS.iter().try_for_each(|each| recipient::join(stage, each))?;
    cast::PROVIDERS.iter().try_for_each(|each| provider::join(stage, each))?;
    portal::join(stage)?;
    SIMPLE_CAS.iter().try_for_each(|each| simple_ca::join(stage, each))?;
    joint_ca::join(stage)?;
    agency::join(stage)?;
    platform::join(stage)
}
