//! A provider's data. It is generated from the subject and the month, so every run is the same.

use jiff::ToSpan;
use jiff::civil::Date;
use serde_json::{Value, json};

use super::Office;
use crate::cast::Subject;
use crate::data;

pub const BAD_FIELD: &str = "40002";
pub const BAD_HEADER: &str = "40003";
pub const NO_SUCH_CONTRACT: &str = "40305";
pub const NO_SUCH_API: &str = "40401";
pub const NO_SUCH_SUBJECT: &str = "40403";

/// How many contracts each subject has, and how many health records of each kind.
const ROWS: usize = 3;
const PLANS: [&str; 3] = ["예시 5G 넉넉", "가상 LTE 알뜰", "본보기 데이터 함께"];

/// The reply to `request`, or the response code of the refusal.
pub fn answer(
    office: &Office,
    subject: &Subject,
    resource: &str,
    request: &Value,
) -> Result<Value, &'static str> {
    let seed = |row: usize, what: &str| office.seed(&format!("{}/{row}/{what}", subject.login));
    let number = |row| format!("C{:011}", seed(row, "") % 100_000_000_000);
    let contract = || (0..ROWS).find(|row| request["ctrt_mng_no"] == number(*row));
    let contract = || contract().ok_or(NO_SUCH_CONTRACT);
    let monthly = |name: &str, row: &dyn Fn(String, u64) -> Value| {
        let contract = contract()?;
        let rows = months(request)?.map(|month| row(month.clone(), seed(contract, &month)));
        Ok::<_, &str>(list(name, rows.collect()))
    };
    let won = |seed: u64| (30_000 + seed % 6000 * 10).to_string();
    let mut reply = match resource {
        "member" => {
            let (rows, next) = page(request)?;
            let row = |row| {
                let join_no = format!("010-0000-{:04}", seed(row, "") % 10_000);
                json!({ "ctrt_mng_no": number(row), "join_no": join_no, "comms_se": "01", "join_se": "01" })
            };
            let mut reply = list("ctrt", rows.map(row).collect());
            if let Some(next) = next {
                reply["next_page"] = next.to_string().into();
            }
            reply
        }
        "mobile-join" => json!({ "plan_nm": PLANS[contract()?] }),
        "mobile-usage" => monthly("usage", &|month, seed| {
            let [voice, sms, data] = [20_000, 300, 50_000].map(|most| (seed % most).to_string());
            json!({ "use_ym": month, "voice_usqty": voice, "sms_usqty": sms, "data_usqty": data })
        })?,
        "mobile-bills" => monthly(
            "bill",
            &|month, seed| json!({ "bill_ym": month, "bill_amt": won(seed), "pay_due_ymd": format!("{month}-25") }),
        )?,
        "mobile-payments" => monthly(
            "pay",
            &|month, seed| json!({ "pay_ym": month, "pay_amt": won(seed), "pay_mthd": "01" }),
        )?,
        "organization" | "medication-request" => return bundle(resource, request, number),
        _ => return Err(NO_SUCH_API),
    };
    (reply["rsp_code"], reply["rsp_msg"]) = ("20001".into(), "성공".into());
    Ok(reply)
}

fn bundle(
    resource: &str,
    request: &Value,
    id: impl Fn(usize) -> String,
) -> Result<Value, &'static str> {
    let entry = |row| {
        let resource = if resource == "organization" {
            json!({ "resourceType": "Organization", "id": id(row), "name": "예시병원" })
        } else {
            json!({
                "resourceType": "MedicationRequest",
                "id": id(row),
                "status": "completed",
                "intent": "order",
                "medicationCodeableConcept": { "text": "예시정 500mg" },
                "subject": { "reference": format!("Patient/{}", id(0)) },
            })
        };
        json!({ "resource": resource })
    };
    let (rows, next) = page(request)?;
    let entries: Value = rows.map(entry).collect();
    let mut bundle = json!({ "resourceType": "Bundle", "type": "searchset", "entry": entries });
    if let Some(next) = next {
        bundle["link"] = json!([{ "relation": "next", "url": format!("?next_page={next}") }]);
    }
    Ok(bundle)
}

fn list(name: &str, rows: Vec<Value>) -> Value {
    json!({ format!("{name}_cnt"): rows.len().to_string(), format!("{name}_list"): Value::Array(rows) })
}

/// The rows of this page, and the first row of the next page.
fn page(request: &Value) -> Result<(std::ops::Range<usize>, Option<usize>), &'static str> {
    let number = |text: &str| text.parse::<usize>().map_err(|_| BAD_FIELD);
    let start = request["next_page"].as_str().map_or(Ok(0), number)?.min(ROWS);
    let end = start + number(request["limit"].as_str().unwrap_or_default())?.min(ROWS - start);
    Ok((start..end, (end < ROWS).then_some(end)))
}

/// The months of the requested period, except future months.
fn months(request: &Value) -> Result<impl Iterator<Item = String>, &'static str> {
    let month = |name: &str| {
        let text = request[name].as_str().unwrap_or_default();
        format!("{text}-01").parse::<Date>().map_err(|_| BAD_FIELD)
    };
    let (first, last) = (month("bgng_ym")?, month("end_ym")?.min(data::now_in_korea().date()));
    let months = first.series(1.month()).take_while(move |month| *month <= last);
    Ok(months.map(|month| month.strftime("%Y-%m").to_string()))
}
