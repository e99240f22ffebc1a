//! The provider behind every proxy: it answers each request with one of many 은행-004 replies.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwap;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::{reply, wire};

const VARIANTS: u64 = 64;

pub struct Backend {
    pub address: SocketAddr,
    replies: Arc<ArcSwap<Vec<Vec<u8>>>>,
}

impl Backend {
    pub async fn start() -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let backend = Self { address: listener.local_addr()?, replies: Arc::default() };
        let replies = Arc::clone(&backend.replies);
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, Arc::clone(&replies)));
            }
        });
        Ok(backend)
    }

    pub fn answer_with(&self, rows: usize) {
        let framed = |seed| {
            let body = reply::of(rows, seed);
            let head = "HTTP/1.1 200 OK\r\ncontent-type: application/json; charset=UTF-8";
            format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).into_bytes()
        };
        self.replies.store(Arc::new((0..VARIANTS).map(framed).collect()));
    }
}

async fn serve(mut stream: TcpStream, replies: Arc<ArcSwap<Vec<Vec<u8>>>>) -> Result<()> {
    stream.set_nodelay(true)?;
    let (mut buffer, mut random) =
        (Vec::new(), fastrand::Rng::with_seed(stream.peer_addr()?.port().into()));
    loop {
        wire::read(&mut stream, &mut buffer).await?;
        let replies = replies.load_full();
        stream.write_all(&replies[random.usize(..replies.len())]).await?;
    }
}
