//! Consents by 개별인증, and their tokens.

mod a_consent_runs_from_grant_to_withdrawal;
mod a_lost_reply_costs_no_consent;
mod a_second_tap_ends_at_the_recipient;
mod a_stop_has_an_owner;
mod a_subject_consents_in_the_providers_app;
mod a_subject_consents_on_the_web;
mod a_withdrawal_reaches_its_provider;
mod the_consent_page_works_on_a_phone;
mod the_relay_agrees_with_a_model_of_the_standard;
mod tokens_follow_chapter_5;
