//! The simulated parties of the finance regime.

pub mod consent;
pub mod demo;
pub mod recipient;
mod signed;
pub mod support;

use anyhow::Result;

use crate::cast::{PROVIDERS, RECIPIENTS, SIMPLE_CAS};
use crate::stage::Stage;
use crate::{joint_ca, portal, provider, simple_ca};

pub fn join(stage: &mut Stage) -> Result<()> {
    RECIPIENTS.iter().try_for_each(|each| recipient::join(stage, each))?;
    PROVIDERS.iter().try_for_each(|each| provider::join(stage, each))?;
    portal::join(stage)?;
    SIMPLE_CAS.iter().try_for_each(|each| simple_ca::join(stage, each))?;
    joint_ca::join(stage)?;
    support::join(stage)
}
