//! Servers on free loopback ports: the accept loop, and 전문 behind their length.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

/// Connections are likely to close meanwhile, and give back the descriptors that ran out.
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(50);

/// Gives the server's address, and the future that runs it. Its connections end with it.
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

/// Answers each 전문 that comes behind `digits` of length, and hangs up if `answer` fails.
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
