//! Several nodes on PostgreSQL.

mod an_embedded_store_moves_to_postgresql;
mod several_nodes_serve_as_one;
mod three_nodes_behind_haproxy_outlast_five_faults;
