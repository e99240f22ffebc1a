//! The minimal HTTP, TLS and HTML that the parties need. Bodies are fully buffered in memory.

mod browser;
mod client;
mod form;
mod server;
pub mod socket;
pub mod tls;

use std::collections::HashMap;

pub use self::browser::{Browser, Visit};
pub use self::client::{Call, Client, Reply};
pub use self::form::Form;
pub use self::server::{Request, Response, Site, html, json, listen, redirect, replace};

const JSON: &str = "application/json; charset=UTF-8";

/// The parameters of a query or a form. If a name is repeated, the last value wins.
pub fn parameters(encoded: impl AsRef<[u8]>) -> HashMap<String, String> {
    form_urlencoded::parse(encoded.as_ref()).into_owned().collect()
}
