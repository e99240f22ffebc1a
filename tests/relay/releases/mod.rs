//! The promises to users: released names stay, and stored data opens.

mod a_later_releases_store_is_refused_untouched;
mod a_released_store_opens_whole;
mod one_chain_holds_records_of_every_version;
mod released_names_stay;
mod released_routes_stay;
