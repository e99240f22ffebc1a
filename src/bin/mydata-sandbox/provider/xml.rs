//! Data calls as XML in EUC-KR. Names are in camel case, dates have dashes, and amounts have
//! thousands separators.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use encoding_rs::EUC_KR;
use http::header::CONTENT_TYPE;
use jiff::civil::{Date, DateTime};
use quick_xml::Reader;
use quick_xml::escape::escape;
use quick_xml::events::Event;
use serde_json::Value;

use super::Office;
use crate::cast::Subject;
use crate::data::{self, Refusal};
use crate::web::{Request, Response, Site};

pub const MAPPING: &str = include_str!("../../../../config/mappings/capital-xml.toml");

pub struct Inquiries(pub Arc<Office>);

impl Site for Inquiries {
    async fn answer(&self, request: Request) -> Result<Response> {
        let mut fields = leaves(&EUC_KR.decode(&request.body).0)?;
        let id = fields.remove("id").unwrap_or_default();
        let (result, body) = match self.inquire(&request.path, fields) {
            Ok(reply) if reply["rsp_code"] == "00001" => ("SAME", String::new()),
            Ok(reply) => ("OK", elements(&reply)),
            Err(Refusal::BadField(_)) => ("BADINPUT", String::new()),
            Err(Refusal::NoSuchAsset) => ("NOLOAN", String::new()),
            Err(Refusal::NoSuchSubject) => ("NOCUST", String::new()),
            Err(_) => ("FAILED", String::new()),
        };
        let document = format!(
            "<?xml version=\"1.0\" encoding=\"EUC-KR\"?>\n\
             <Response id=\"{id}\">\n<Result>{result}</Result>\n<Body>\n{body}</Body>\n</Response>\n"
        );
        let response = http::Response::builder().header(CONTENT_TYPE, "text/xml; charset=EUC-KR");
        Ok(response.body(EUC_KR.encode(&document).0.into_owned().into())?)
    }
}

impl Inquiries {
    fn inquire(&self, path: &str, mut fields: HashMap<String, String>) -> Result<Value, Refusal> {
        let subject = fields.remove("customer").and_then(|ci| Subject::with_ci(&ci));
        let resource = path.strip_prefix("/inquiry").ok_or(Refusal::NoSuchApi)?;
        for name in ["from_date", "to_date"] {
            if let Some(text) = fields.get_mut(name) {
                let date =
                    Date::strptime("%Y-%m-%d", &text).map_err(|_| Refusal::BadField(name))?;
                *text = date.strftime("%Y%m%d").to_string();
            }
        }
        let method = if resource == "/loans" { "GET" } else { "POST" }.into();
        let call = data::Request { method, path: format!("/v1/capital{resource}"), fields };
        self.0.records.answer(subject.ok_or(Refusal::NoSuchSubject)?, &call, data::now_in_korea())
    }
}

/// Maps each element's name, in snake case, to its text. Also includes the root's `id` attribute.
fn leaves(document: &str) -> Result<HashMap<String, String>> {
    let (mut reader, mut name, mut found) =
        (Reader::from_str(document), String::new(), HashMap::new());
    loop {
        match reader.read_event()? {
            Event::Start(start) => {
                let snake = |c: char| {
                    format!("{}{}", if c.is_uppercase() { "_" } else { "" }, c.to_lowercase())
                };
                name = start.name().0.chars().map(snake).collect();
                found.extend(
                    start.try_get_attribute("id")?.map(|id| ("id".into(), id.value.into_owned())),
                );
            }
            Event::Text(text) => {
                _ = found
                    .insert(name.trim_start_matches('_').into(), text.xml10_content().into_owned());
            }
            Event::Eof => return Ok(found),
            _ => {}
        }
    }
}

fn elements(object: &Value) -> String {
    let members = object.as_object().into_iter().flatten();
    let element = |(name, value): (&String, &Value)| {
        let inside = match value {
            Value::Array(rows) => {
                let rows: Vec<_> =
                    rows.iter().map(|row| format!("<Row>\n{}</Row>", elements(row))).collect();
                rows.join("\n")
            }
            _ => escape(spelt(name, value.as_str().unwrap_or_default())).into_owned(),
        };
        let words: Vec<_> =
            name.split('_').map(|word| word[..1].to_uppercase() + &word[1..]).collect();
        format!("<{0}>{inside}</{0}>\n", words.concat())
    };
    members.filter(|(name, _)| !name.starts_with("rsp_")).map(element).collect()
}

fn spelt(name: &str, value: &str) -> String {
    match name.rsplit('_').next() {
        Some("date") => {
            Date::strptime("%Y%m%d", value).map_or(value.into(), |date| date.to_string())
        }
        Some("dtime") => DateTime::strptime("%Y%m%d%H%M%S", value)
            .map_or(value.into(), |time| time.strftime("%Y-%m-%d %H:%M:%S").to_string()),
        Some("amt" | "principal") if value.bytes().all(|byte| byte.is_ascii_digit()) => {
            let groups: Vec<_> =
                value.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
            groups.join(",")
        }
        _ => value.into(),
    }
}
