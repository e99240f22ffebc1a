//! Drafts a 전문 mapping from layout sheets. docs/providers/layout-sheets.md has the rules.
//!
//! ```text
//! rows → columns, titles, picture → layout → offsets → names, remarks → items → file
//! ```
//!
//! A sheet that contradicts itself is an error. What a sheet does not say is marked, never guessed.

mod columns;
mod file;
mod items;
mod layout;
mod names;
mod offsets;
mod output;
mod picture;
mod reader;
mod remarks;
mod spelling;
mod standard;
mod titles;
mod words;

use anyhow::Result;

pub use columns::is_heading;
pub use output::Output;
pub use standard::Standard;

use super::sheet::Sheet;

pub fn write(sheets: &[Sheet], standard: &Standard) -> Result<Output> {
    let layout = reader::read(sheets, standard)?;
    offsets::check(&layout.parts)?;
    file::write(&layout, standard)
}
