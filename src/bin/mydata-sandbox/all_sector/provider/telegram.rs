//! The `comms` APIs as fixed-length telegrams (전문) in CP949, with a four-digit length prefix.
//!
//! Requests and replies have the same header. Its fields and their widths in bytes are: job 4,
//! transaction id 36, result 4, CI 88.

use std::sync::Arc;

use anyhow::{Result, ensure};
use encoding_rs::EUC_KR;
use serde_json::{Value, json};

use super::Office;
use super::records::{self, NO_SUCH_API, NO_SUCH_CONTRACT, NO_SUCH_SUBJECT};
use crate::web::socket;

pub const MAPPING: &str = include_str!("../../../../../config/mappings/comms-telegram.toml");

const HEADER_BYTES: usize = 132;

/// Field names and widths. A field whose name ends in `_amt` or `_usqty` is a zero-padded number.
type Layout = &'static [(&'static str, usize)];

/// For each job: its code, its resource, the name of its list (if any), and the layout of a row.
const JOBS: [(&str, &str, &str, Layout); 5] = [
    (
        "J010",
        "member",
        "ctrt",
        &[("ctrt_mng_no", 12), ("join_no", 13), ("comms_se", 2), ("join_se", 2)],
    ),
    ("J020", "mobile-join", "", &[("plan_nm", 40)]),
    (
        "J030",
        "mobile-usage",
        "usage",
        &[("use_ym", 6), ("voice_usqty", 9), ("sms_usqty", 9), ("data_usqty", 9)],
    ),
    ("J040", "mobile-bills", "bill", &[("bill_ym", 6), ("bill_amt", 11), ("pay_due_ymd", 8)]),
    ("J050", "mobile-payments", "pay", &[("pay_ym", 6), ("pay_amt", 11), ("pay_mthd", 2)]),
];

/// Returns the server's address, and the future that runs the server.
pub fn listen(office: Arc<Office>) -> Result<(String, impl Future<Output = ()> + Send)> {
    socket::telegrams(4, move |request| answer(&office, request))
}

fn answer(office: &Office, request: &[u8]) -> Result<Vec<u8>> {
    ensure!(
        request.is_ascii() && request.len() >= HEADER_BYTES,
        "the telegram is not ASCII, or is shorter than its header"
    );
    let request = str::from_utf8(request)?;
    let (result, body) = match inquire(office, request) {
        Ok(body) => ("0000", body),
        Err(NO_SUCH_CONTRACT) => ("E201", String::new()),
        Err(NO_SUCH_SUBJECT) => ("E202", String::new()),
        Err(_) => ("E999", String::new()),
    };
    let reply = [&request[..40], result, &request[44..HEADER_BYTES], &body].concat();
    Ok(EUC_KR.encode(&reply).0.into_owned())
}

/// The body has only the fields that the job needs: the contract number (12 bytes), the first month
/// (6 bytes) and the last month (6 bytes).
fn inquire(office: &Office, request: &str) -> Result<String, &'static str> {
    let job = JOBS.iter().find(|(job, ..)| request.starts_with(job));
    let (_, resource, list, layout) = job.ok_or(NO_SUCH_API)?;
    let subject = office.member(&request[44..HEADER_BYTES]).ok_or(NO_SUCH_SUBJECT)?;
    let cell = |at: usize, width| request[HEADER_BYTES..].get(at..at + width).unwrap_or_default();
    let month = |at| format!("{}-{}", cell(at, 4), cell(at + 4, 2));
    let fields = json!({
        "limit": "500", "ctrt_mng_no": cell(0, 12), "bgng_ym": month(12), "end_ym": month(18),
    });
    let reply = records::answer(office, subject, resource, &fields)?;
    Ok(match reply[format!("{list}_list")].as_array() {
        Some(rows) => {
            let records: String = rows.iter().map(|row| record(layout, row)).collect();
            format!("{:03}{records}", rows.len())
        }
        None => record(layout, &reply),
    })
}

fn record(layout: Layout, values: &Value) -> String {
    let cell = |&(name, width): &(&str, usize)| {
        let text = values[name].as_str().unwrap_or_default();
        match name.rsplit('_').next() {
            Some("amt" | "usqty") => format!("{text:0>width$}"),
            Some("ym" | "ymd") => text.replace('-', ""),
            _ => text.to_owned() + &" ".repeat(width.saturating_sub(EUC_KR.encode(text).0.len())),
        }
    };
    layout.iter().map(cell).collect()
}
