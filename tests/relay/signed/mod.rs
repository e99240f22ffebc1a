//! Signed consents (통합인증), and the CAs that verify them.

mod a_rogue_ca_or_portal_grants_and_changes_nothing;
mod a_signed_consent_earns_tokens_once;
mod a_simple_ca_vouches_for_its_signatures;
mod each_check_of_a_signed_consent_refuses_alone;
mod no_answer_from_a_joint_ca_means_no_token;
