//! Servers on free loopback ports: the accept loop, and length-prefixed telegrams (전문).

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

/// Gives connections time to close, in case accept failed because no file descriptor was free.
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(50);

/// Returns the server's address, and the future that runs the server. Dropping the future closes
/// all connections.
pub fn accept<F: Future<Output = Result<()>> + Send + 'static>(
    converse: impl Fn(TcpStream) -> F + Send,
) -> Result<(SocketAddr, impl Future<Output = ()> + Send)> {
    let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let address = listener.local_addr()?;
    let server = async move {
        let mut connections = JoinSet::new();
        loop {
            match listener.accept().await {
                Ok((stream, _)) => _ = connections.spawn(converse(stream)),
                Err(_) => tokio::time::sleep(PAUSE_AFTER_FAILED_ACCEPT).await,
            }
            while connections.try_join_next().is_some() {}
        }
    };
    Ok((address, server))
}

/// Answers each telegram. `digits` is the width of the length prefix. Closes the connection if
/// `answer` fails.
pub fn telegrams(
    digits: usize,
    answer: impl Fn(&[u8]) -> Result<Vec<u8>> + Send + Sync + 'static,
) -> Result<(String, impl Future<Output = ()> + Send)> {
    let answer = Arc::new(answer);
    let (address, server) = accept(move |mut stream| {
        let answer = Arc::clone(&answer);
        async move {
            stream.set_nodelay(true)?;
            loop {
                let mut length = vec![0; digits];
                stream.read_exact(&mut length).await?;
                let mut request = vec![0; str::from_utf8(&length)?.parse()?];
                stream.read_exact(&mut request).await?;
                let reply = answer(&request)?;
                let length = format!("{:0digits$}", reply.len());
                stream.write_all(&[length.into_bytes(), reply].concat()).await?;
            }
        }
    })?;
    Ok((format!("tcp://{address}"), server))
}
