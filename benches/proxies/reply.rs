//! A provider's replies to 은행-004.

use serde_json::{Value, json};

const CLASSES: [&str; 5] = ["체크카드", "인터넷", "자동이체", "ATM", "타행이체"];
const MEMOS: [&str; 6] =
    ["급여", "관리비 12월분", "편의점 역삼점", "통신요금", "정기적금 자동이체", "온라인쇼핑 결제"];

/// Each row is about 200 bytes.
pub fn of(rows: usize, seed: u64) -> String {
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
