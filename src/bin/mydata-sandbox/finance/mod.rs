//! The finance regime: who takes part, and what its recipients do.

mod consent;
pub mod demo;
mod recipient;
pub mod token;

use anyhow::Result;

use crate::cast::{PROVIDERS, RECIPIENTS};
use crate::stage::Stage;
use crate::{joint_ca, portal, provider};

pub fn join(stage: &mut Stage) -> Result<()> {
    RECIPIENTS.iter().try_for_each(|each| recipient::join(stage, each))?;
    PROVIDERS.iter().try_for_each(|each| provider::join(stage, each))?;
    portal::join(stage)?;
    joint_ca::join(stage)
}
