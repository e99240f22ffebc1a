//! The tools that connect a provider: `mapping draft` and `provider test`.

mod a_layout_sheet_becomes_a_mapping;
mod a_provider_is_tested_before_it_goes_live;
mod customers;
mod faulty_bank;
mod sheets;
