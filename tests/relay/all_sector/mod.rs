//! Behaviour that only the all-sector regime has.

mod a_resident_number_becomes_a_ci;
mod all_sector_calls_keep_the_wire_rules;
mod all_sector_tokens_rotate_once;
mod an_all_sector_consent_keeps_to_the_decree;
mod an_id_token_stands_for_a_ci;
mod the_all_sector_wire_is_data;
mod the_platform_asks_about_a_subjects_consents;
mod the_relay_follows_and_reports_to_the_platform;
