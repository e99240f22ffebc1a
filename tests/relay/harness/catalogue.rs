//! The data APIs, read from `policies/` without the relay's code.

use std::path::Path;

use serde_json::{Map, Value};

use super::sector::month;
use super::stored::files;
use super::{day, text};

/// One API, at one version, in one industry.
pub struct DataApi {
    /// The method and the path.
    pub route: String,
    pub industry: String,
    /// `None` for the API that lists the APIs.
    pub scope: Option<String>,
    /// A well-formed value for each required field that is not in the path.
    pub fields: Value,
}

pub fn data_apis(regime: &str) -> Vec<DataApi> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("policies/{regime}/apis"));
    let mut all = Vec::new();
    for bytes in files(&folder).values() {
        let file: Value = toml::from_slice(bytes).unwrap();
        for api in file["api"].as_array().into_iter().flatten() {
            for (version, industries) in api["served"].as_object().unwrap() {
                let industries = industries.as_array().unwrap().iter();
                all.extend(industries.map(|industry| DataApi::new(api, version, text(industry))));
            }
        }
    }
    all
}

impl DataApi {
    fn new(api: &Value, version: &str, industry: &str) -> Self {
        let version =
            if api["answer"] == "api-list" { String::new() } else { format!("/{version}") };
        let required =
            api["request"].as_array().unwrap().iter().filter(|it| it["optional"] != true);
        let is_in_path = |field: &Value| {
            text(&api["resource"]).contains(&format!("{{{}}}", text(&field["name"])))
        };
        let required = required.filter(|field| !is_in_path(field));
        let sample = |field: &Value| {
            let value = match text(&field["type"]) {
                "DATE" => day(-1),
                "MONTH" => month(-1).replace('-', ""),
                "YYYY-MM" => month(-1),
                _ => "1".to_owned(),
            };
            (text(&field["name"]).to_owned(), value.into())
        };
        Self {
            route: format!(
                "{} {version}/{industry}{}",
                text(&api["method"]),
                text(&api["resource"])
            ),
            industry: industry.to_owned(),
            scope: api["scope"].as_str().map(|scope| format!("{industry}.{scope}")),
            fields: required.map(sample).collect::<Map<_, _>>().into(),
        }
    }
}
