//! The store and the history: durability, backups and secrets at rest.

mod a_backup_restores_and_keys_rotate;
mod a_changed_history_does_not_verify;
mod a_failing_host_fails_closed_and_recovers;
mod a_torn_log_is_survived_and_a_damaged_one_refused;
mod every_call_leaves_one_synced_record;
mod kills_at_any_moment_lose_nothing;
mod no_reply_precedes_its_sync;
mod nothing_secret_is_left_anywhere;
mod old_records_are_archived_and_then_removed;
