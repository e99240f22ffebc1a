//! Data calls in the standard's own JSON.

use serde_json::Value;

use super::Office;
use crate::cast::Subject;
use crate::data::{self, Refusal};
use crate::web::{self, Request};

pub fn answer(office: &Office, request: &Request) -> Result<Value, Refusal> {
    let header = |name| request.header(name).ok_or(Refusal::MissingHeader(name));
    header("x-api-type")?;
    let subject = Subject::with_ci(header("x-user-ci")?).ok_or(Refusal::NoSuchSubject)?;
    let fields = if request.method == "GET" {
        web::parameters(&request.query)
    } else {
        serde_json::from_slice(&request.body).map_err(|_| Refusal::BadField("body"))?
    };
    let call = data::Request { method: request.method.clone(), path: request.path.clone(), fields };
    if call.field("org_code").is_some_and(|code| code != office.provider.institution.org_code) {
        return Err(Refusal::OtherProvider);
    }
    office.records.answer(subject, &call, data::now_in_korea())
}
