//! The HTTP headers that a mapping adds to its requests. Secrets are read from files.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use http::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};

use super::source::{self, Header};
use crate::files;

/// The relay sets these itself. A mapping that changed them could misdirect a call or its reply.
const RESERVED: [&str; 16] = [
    "host",
    "connection",
    "content-length",
    "content-encoding",
    "accept-encoding",
    "transfer-encoding",
    "expect",
    "upgrade",
    "te",
    "x-api-tran-id",
    "x-api-tx-id",
    "x-api-type",
    "x-user-ci",
    "x-user-id",
    "x-consent-id",
    "x-recipient",
];

/// `folder` is where relative paths start. Without it, no request will be sent, so no secret is read.
pub fn compile(file: &source::File, api: &source::Api, folder: Option<&Path>) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    if let Some(content_type) = &file.content_type {
        headers.insert(CONTENT_TYPE, value(content_type).context("`content_type`")?);
    }
    for (name, header) in file.headers.iter().chain(&api.headers) {
        let position = || format!("`headers.{name}`");
        let parsed: HeaderName = name.parse().with_context(position)?;
        ensure!(!RESERVED.contains(&parsed.as_str()), "{}: the relay sets this header", position());
        let value = match (header, folder) {
            (Header::Text(text), _) => value(text),
            (Header::Secret { file, prefix }, Some(folder)) => secret(&folder.join(file), prefix),
            (Header::Secret { .. }, None) => continue,
        };
        headers.insert(parsed, value.with_context(position)?);
    }
    Ok(headers)
}

fn secret(path: &Path, prefix: &str) -> Result<HeaderValue> {
    let mut value = value(&[prefix, files::read_secret(path)?.expose()].concat())?;
    value.set_sensitive(true);
    Ok(value)
}

fn value(text: &str) -> Result<HeaderValue> {
    ensure!(
        text.bytes().all(|byte| matches!(byte, b' '..=b'~')),
        "a header must be printable ASCII"
    );
    Ok(text.parse()?)
}
