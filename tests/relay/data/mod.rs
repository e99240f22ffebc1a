//! Data calls: their checks and their replies.

mod a_data_call_passes_every_check_in_order;
mod a_reply_holds_only_what_the_consent_allows;
mod an_api_is_added_without_code;
mod every_api_answers_in_every_industry;
mod no_reply_holds_anothers_data;
mod transfers_keep_to_their_periods_hours_and_cycle;
