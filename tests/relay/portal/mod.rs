//! The portal: the registry, the support APIs and the statistics.

mod a_refused_call_counts_for_its_service;
mod statistics_equal_a_recount_of_the_history;
mod statistics_reach_the_portal_each_monday;
mod the_portal_calls_the_support_apis;
mod the_registry_follows_the_portal;
mod the_sandbox_runs_every_support_api;
