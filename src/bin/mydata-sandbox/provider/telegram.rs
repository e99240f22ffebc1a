//! Data calls as fixed-length telegrams (전문) in CP949, with a six-digit length prefix.
//!
//! Requests and replies have the same header. Its fields and their widths in bytes are: `MYDT` 4,
//! kind 4, job 6, sequence 6, time 14, result 4, CI 88, rows wanted 3, more 1, continuation key 20.
//! A link test ends after the result field.
//!
//! | Picture (field format) | Content |
//! |---|---|
//! | `X20` | text, padded on the right with spaces |
//! | `N7.5` | 7 zero-padded digits, of which the last 5 are decimals |
//! | `S19.3` | a sign and 18 zero-padded digits, of which the last 3 are decimals |
//! | `B1` | Y or N |
//! | `C1` | an account's status: A means 01 |
//! | `R` | rows, one after another |

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::EUC_KR;
use serde::Deserialize;
use serde_json::Value;

use super::Office;
use crate::cast::Subject;
use crate::data::{self, Refusal};
use crate::web::socket;

pub const MAPPING: &str = include_str!("../../../../config/mappings/bank-telegram.toml");

const LINK_TEST_BYTES: usize = 38;
const HEADER_BYTES: usize = 150;

struct Host {
    office: Arc<Office>,
    jobs: HashMap<String, Job>,
}

#[derive(Deserialize)]
struct Job {
    call: String,
    request: String,
    reply: String,
    #[serde(default)]
    rows: HashMap<String, String>,
}

/// Returns the server's address, and the future that runs the server.
pub fn listen(office: Arc<Office>) -> Result<(String, impl Future<Output = ()> + Send)> {
    let host = Host { office, jobs: toml::from_str(include_str!("telegram.toml"))? };
    socket::telegrams(6, move |request| host.answer(request))
}

impl Host {
    fn answer(&self, request: &[u8]) -> Result<Vec<u8>> {
        if request.starts_with(b"MYDT0800") && request.len() == LINK_TEST_BYTES {
            return Ok([b"MYDT0810", &request[8..34], b"0000"].concat());
        }
        ensure!(
            request.starts_with(b"MYDT0200") && request.len() >= HEADER_BYTES,
            "the telegram has an unknown kind, or is shorter than its header"
        );
        let (result, key, body) = self.inquire(request).unwrap_or_else(|refusal| {
            let result = match refusal {
                Refusal::BadField(_) => "E101",
                Refusal::NoSuchAsset => "E201",
                Refusal::NoSuchSubject => "E202",
                _ => "E999",
            };
            (result, String::new(), Vec::new())
        });
        let paging = format!("{}{key:20}", if key.is_empty() { 'N' } else { 'Y' });
        let (before, after) = (&request[8..34], &request[38..129]);
        Ok([b"MYDT0210", before, result.as_bytes(), after, paging.as_bytes(), &body].concat())
    }

    /// The result code, the continuation key and the body.
    fn inquire(&self, request: &[u8]) -> Result<(&'static str, String, Vec<u8>), Refusal> {
        let text = |bytes: &[u8]| EUC_KR.decode_without_bom_handling(bytes).0.trim_end().to_owned();
        let job = self.jobs.get(&text(&request[8..14])).ok_or(Refusal::NoSuchApi)?;
        let subject = Subject::with_ci(&text(&request[38..126])).ok_or(Refusal::NoSuchSubject)?;
        let (mut rest, mut fields) = (&request[126..], HashMap::new());
        for cell in cells(&format!("limit:N3 more:X1 next_page:X20 {}", job.request)) {
            let (name, _, width, _) = cell?;
            let value = text(rest.split_off(..width).ok_or(Refusal::BadField("length"))?);
            fields.extend((!value.is_empty()).then(|| (name.to_owned(), value)));
        }
        if !rest.is_empty() {
            return Err(Refusal::BadField("length"));
        }
        let (method, path) = job.call.split_once(' ').context("a job's call has no method")?;
        let call = data::Request { method: method.into(), path: path.into(), fields };
        let reply = self.office.records.answer(subject, &call, data::now_in_korea())?;
        Ok(if reply["rsp_code"] == "00001" {
            ("0001", String::new(), Vec::new())
        } else if reply["trans_cnt"] == "0" {
            ("0002", String::new(), Vec::new())
        } else {
            let key = reply["next_page"].as_str().unwrap_or_default();
            ("0000", key.into(), job.record(&job.reply, &reply)?)
        })
    }
}

impl Job {
    fn record(&self, layout: &str, values: &Value) -> Result<Vec<u8>> {
        let mut record = Vec::new();
        for cell in cells(layout) {
            let (name, picture, width, decimals) = cell?;
            if let Some(layout) = self.rows.get(name) {
                for row in values[name].as_array().into_iter().flatten() {
                    record.extend(self.record(layout, row)?);
                }
                continue;
            }
            let mut text = match (picture, values[name].as_str()) {
                (_, None) => String::new(),
                ("X", Some(text)) => text.into(),
                ("B", Some(flag)) => if flag == "true" { "Y" } else { "N" }.into(),
                ("C", Some("01")) => "A".into(),
                ("N", Some(number)) => digits(number, width, decimals)?,
                ("S", Some(number)) => match number.strip_prefix('-') {
                    Some(size) => format!("-{}", digits(size, width - 1, decimals)?),
                    None => format!("+{}", digits(number, width - 1, decimals)?),
                },
                _ => bail!("the value of {name} does not match its picture"),
            };
            text += &" ".repeat(
                width
                    .checked_sub(EUC_KR.encode(&text).0.len())
                    .context("a value is too long for its field")?,
            );
            record.extend_from_slice(&EUC_KR.encode(&text).0);
        }
        Ok(record)
    }
}

/// Each field's name, picture letter, width and number of decimals.
fn cells(layout: &str) -> impl Iterator<Item = Result<(&str, &str, usize, usize)>> {
    layout.split_whitespace().map(|cell| {
        let (name, picture) = cell.split_once(':').context("a field has no picture")?;
        let (letter, size) = picture.split_at(1);
        let (width, decimals) = size.split_once('.').unwrap_or((size, "0"));
        Ok((name, letter, if letter == "R" { 0 } else { width.parse()? }, decimals.parse()?))
    })
}

fn digits(number: &str, width: usize, decimals: usize) -> Result<String> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    ensure!(fraction.len() <= decimals, "too many decimals");
    let whole_width = width - decimals;
    Ok(format!("{whole:0>whole_width$}{fraction:0<decimals$}"))
}
