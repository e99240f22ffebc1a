//! Tests of the real binaries, a file for each behaviour. Each test has a sandbox of its own.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking, in its harness too")]

mod harness;

mod a_consent_runs_from_grant_to_withdrawal;
mod a_data_call_passes_every_check_in_order;
mod a_failing_provider_is_contained;
mod a_mapped_provider_is_asked_and_paged_in_its_own_way;
mod a_mapping_is_checked_and_tried_before_it_serves;
mod a_reply_holds_only_what_the_consent_allows;
mod a_signed_consent_earns_tokens_once;
mod a_simple_ca_vouches_for_its_signatures;
mod a_subject_consents_in_the_providers_app;
mod a_subject_consents_on_the_web;
mod a_telegram_reply_reaches_only_its_request;
mod an_api_is_added_without_code;
mod each_check_of_a_signed_consent_refuses_alone;
mod every_api_answers_in_every_industry;
mod every_call_leaves_one_synced_record;
mod no_answer_from_a_joint_ca_means_no_token;
mod only_a_registered_certificate_and_address_get_in;
mod the_commands_say_what_is_wrong;
mod the_consent_page_works_on_a_phone;
mod the_edge_bounds_every_connection;
mod tokens_follow_chapter_5;
mod transfers_keep_to_their_periods_hours_and_cycle;
