//! A tunnel through a forward proxy (RFC 9110, section 9.3.6). TLS runs inside the tunnel, from the
//! relay to the other party.

use std::io;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use zeroize::Zeroizing;

use super::{Address, USER_AGENT};
use crate::config::address::{ProxyConfig, Scheme};
use crate::{bounds, files};

#[derive(PartialEq)]
pub struct Proxy {
    pub(super) address: Address,
    /// A whole header line, or empty.
    authorization: Zeroizing<String>,
}

impl Proxy {
    pub fn load(config: &ProxyConfig) -> Result<Self> {
        ensure!(
            config.url.scheme == Scheme::Http && config.url.prefix.is_empty(),
            "`proxy.url` must be http://host:port"
        );
        let authorization = match (&config.user, &config.password_file) {
            (Some(user), Some(file)) => {
                ensure!(!user.contains(':'), "`proxy.user` must not contain a colon");
                let password = files::read_secret(file).context("`proxy.password_file`")?;
                let pair = Zeroizing::new(format!("{user}:{}", password.expose()));
                format!("proxy-authorization: Basic {}\r\n", BASE64_STANDARD.encode(&*pair))
            }
            (None, None) => String::new(),
            _ => bail!("set both `proxy.user` and `proxy.password_file`, or neither"),
        };
        Ok(Self { address: config.url.clone(), authorization: authorization.into() })
    }

    /// Turns `stream`, a connection to the proxy, into a connection to `target`.
    pub(super) async fn tunnel(&self, stream: &mut TcpStream, target: &Address) -> io::Result<()> {
        let Address { host, port, .. } = target;
        let target =
            if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        let request = Zeroizing::new(format!(
            "CONNECT {target} HTTP/1.1\r\nhost: {target}\r\n\
             user-agent: {USER_AGENT}\r\naccept: */*\r\n{}\r\n",
            *self.authorization
        ));
        stream.write_all(request.as_bytes()).await?;
        match read_status(stream).await? {
            200..=299 => Ok(()),
            status => Err(io::Error::other(format!("CONNECT {target} got HTTP {status}"))),
        }
    }
}

/// Reads one byte at a time, because the bytes after the head belong to the tunnel.
async fn read_status(stream: &mut TcpStream) -> io::Result<u16> {
    let malformed = || io::Error::other("the reply to CONNECT is not valid HTTP");
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        if head.len() == bounds::REPLY_HEAD_BYTES {
            return Err(malformed());
        }
        head.push(stream.read_u8().await?);
    }
    let mut headers = [httparse::EMPTY_HEADER; bounds::REPLY_HEADERS];
    let mut reply = httparse::Response::new(&mut headers);
    reply.parse(&head).map_err(|_| malformed())?;
    reply.code.ok_or_else(malformed)
}
