//! Weekly figures for the portal: calls and consents for each provider, day and service.
//!
//! They cost a call nothing. The store counts synced history into [`Tally`]s in the background, and
//! saves each together with its place in the history, so a crash loses and doubles nothing.

mod tally;
#[cfg(test)]
mod tests;
mod week;

pub use tally::{Calls, FigureKey, Figures, Outcomes, ServiceId, Tally, days_in_force};
pub use week::{Report, Row, Transfers, Week, WeekFigures};
