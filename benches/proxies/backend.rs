//! The provider behind every proxy: it answers each request with one of many 은행-004 replies.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwap;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::wire;

const VARIANTS: u64 = 64;
const CLASSES: [&str; 5] = ["체크카드", "인터넷", "자동이체", "ATM", "타행이체"];
const MEMOS: [&str; 6] =
    ["급여", "관리비 12월분", "편의점 역삼점", "통신요금", "정기적금 자동이체", "온라인쇼핑 결제"];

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
            let body = reply(rows, seed);
            let head = "HTTP/1.1 200 OK\r\ncontent-type: application/json; charset=UTF-8";
            format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).into_bytes()
        };
        self.replies.store(Arc::new((0..VARIANTS).map(framed).collect()));
    }
}

/// About 200 bytes a row.
pub fn reply(rows: usize, seed: u64) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    let row = |_| {
        let (month, day) = (random.u8(1..=12), random.u8(1..=28));
        let (hour, minute, second) = (random.u8(..24), random.u8(..60), random.u8(..60));
        let digits = random.u32(3..8);
        json!({
            "trans_dtime": format!("2026{month:02}{day:02}{hour:02}{minute:02}{second:02}"),
            "trans_no": format!("{:012}", random.u32(..)),
            "trans_type": if random.bool() { "02" } else { "03" },
            "trans_class": random.choice(CLASSES),
            "currency_code": "KRW",
            "trans_amt": random.u64(100..10_u64.pow(digits)).to_string(),
            "balance_amt": format!("{}.000", random.i64(-1_000_000..90_000_000)),
            "trans_memo": random.choice(MEMOS),
        })
    };
    let list: Value = (0..rows).map(row).collect();
    json!({ "rsp_code": "00000", "rsp_msg": "성공", "trans_cnt": rows.to_string(), "trans_list": list }).to_string()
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
