//! The listeners: which callers are admitted, and the limits on each connection.

mod a_caller_that_leaves_holds_nothing;
mod an_overloaded_relay_refuses_the_excess;
mod every_limit_holds_to_the_byte;
mod only_a_registered_certificate_and_address_get_in;
mod only_listed_devices_and_lines_speak_for_a_caller;
mod only_the_intended_callers_get_through;
mod the_edge_bounds_every_connection;
