//! Weekly figures for the portal: calls and consents for each provider, day and service.
//!
//! The figures add no work to a call. In the background, the store counts fsynced records into
//! [`Tally`]s. Each tally is saved together with its position in the history, so after a crash no
//! record is missed or counted twice.

mod tally;
#[cfg(test)]
mod tests;
mod week;

pub use tally::{Calls, FigureKey, Figures, Outcomes, ServiceId, Tally, days_in_force};
pub use week::{Report, Row, Transfers, Week, WeekFigures};
