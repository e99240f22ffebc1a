//! The search by transaction id. Shows which stage refused a call, and how the call's time divides
//! between the relay and the provider.

use askama::Template;
use http::StatusCode;
use serde_json::Value;

use crate::admin::watch::wording;
use crate::bounds;
use crate::call::{Call, Response};
use crate::history::{Filter, Found, Kind, Query, Record};
use crate::ids::{OrgCode, TranId};
use crate::pages::html;
use crate::refusal::Stage;
use crate::registry::Registry;
use crate::relay::Relay;

const WAY: [Stage; 9] = [
    Stage::Edge,
    Stage::Request,
    Stage::Client,
    Stage::Identity,
    Stage::Token,
    Stage::Consent,
    Stage::Limits,
    Stage::Provider,
    Stage::Normalise,
];

#[derive(Template, Default)]
#[template(path = "admin/console/trace.html")]
struct Trace<'a> {
    operator: &'a str,
    tran_id: String,
    notes: Vec<String>,
    entries: Vec<Entry>,
}

struct Entry {
    heading: String,
    verdict: Option<&'static str>,
    /// Only for a call: each stage, and whether that stage refused the call.
    way: Vec<(&'static str, bool)>,
    times: Option<Times>,
    facts: Vec<(&'static str, String)>,
}

struct Times {
    relay: String,
    provider: String,
    relay_percent: f64,
}

pub(super) async fn search(relay: &Relay, call: &Call, operator: &str, serial: &str) -> Response {
    let mut page = Trace { operator, ..Trace::default() };
    let outcome = async {
        let tran_id = asked(call)?;
        page.tran_id = tran_id.to_string();
        find(relay, call, tran_id, format!("{operator} (certificate {serial})")).await
    };
    let status = match outcome.await {
        Ok(Found { records, next, faults }) => {
            let registry = relay.registry();
            page.entries = records.iter().map(|(at, it)| entry(*at, it, &registry)).collect();
            let nothing = "No record has this id. A call is not recorded if the caller is unknown, \
                or if the store cannot write. Look in the diagnostic log for such calls.";
            page.notes.extend(records.is_empty().then(|| nothing.to_owned()));
            page.notes.extend(next.map(|_| "More records match: use `history find`.".to_owned()));
            page.notes.extend(faults.iter().map(|it| format!("Records may be missing: {it}")));
            StatusCode::OK
        }
        Err((status, note)) => {
            page.notes.push(note.to_owned());
            status
        }
    };
    html::page(status, &page)
}

fn asked(call: &Call) -> Result<TranId, (StatusCode, &'static str)> {
    // A browser also sends its certificate when it follows a link from another site. The history
    // would then record that search under the operator's name.
    if !matches!(call.optional_header("sec-fetch-site"), Ok(None | Some("same-origin" | "none"))) {
        return Err((
            StatusCode::FORBIDDEN,
            "Another site started this search. Enter the id here.",
        ));
    }
    let read = || call.parameters().ok()?.require("tran_id").ok()?.trim().parse().ok();
    read().ok_or((
        StatusCode::BAD_REQUEST,
        "A transaction id is up to 36 letters, digits and hyphens.",
    ))
}

/// Records the search first. If the record cannot be written, the search does not run.
async fn find(
    relay: &Relay,
    call: &Call,
    tran_id: TranId,
    operator: String,
) -> Result<Found, (StatusCode, &'static str)> {
    let filter = Filter { tran_id: Some(tran_id), ..Filter::default() };
    let record = Record {
        time: call.now,
        kind: Kind::Operator,
        tran_id: Some(relay.setup().new_tran_id()),
        reason: Some(format!("console search{filter}").into()),
        operator: Some(format!("{operator} from {}", call.peer.ip)),
        ..Record::default()
    };
    let unavailable = |note| move |_| (StatusCode::SERVICE_UNAVAILABLE, note);
    let recorded = relay.store.record(&record, None).await;
    recorded.map_err(unavailable(
        "The search did not run, because it cannot be recorded in the history.",
    ))?;
    let query = Query { filter, start: 0, limit: bounds::CONSOLE_RECORDS };
    relay.store.find(query).await.map_err(unavailable("The history cannot be read."))
}

fn entry(sequence: u64, record: &Record, registry: &Registry) -> Entry {
    let fields = record.to_json(sequence);
    let field = |name: &str| match &fields[name] {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    };
    let named = |code: OrgCode| format!("{code} {}", registry.name_of(code));
    let is_call = record.kind == Kind::Call;
    let facts = [
        ("Time", Some(format!("{} KST", wording::moment(record.time)))),
        (if is_call { "Caller" } else { "Recipient" }, record.caller.map(named)),
        ("Source address", field("source_address")),
        ("Service", field("client_id")),
        ("Provider", record.provider.map(named)),
        ("API", field("api_code")),
        ("Call type", field("api_type")),
        (
            "Reply",
            field("status")
                .zip(field("rsp_code"))
                .map(|(http, code)| format!("{code}, HTTP {http}")),
        ),
        ("Reason", record.reason.as_deref().map(without_details)),
        ("Subject", record.subject.map(|it| format!("{}••••", hex::encode(&it.0[..3])))),
        ("Consent", field("consent_id")),
        ("Operator", field("operator")),
        ("Record", field("seq")),
    ];
    let seconds = |micros| wording::time(Some(f64::from(micros) / 1e6));
    let (relay, provider) = (f64::from(record.relay_micros), f64::from(record.provider_micros));
    Entry {
        heading: match record.stage {
            _ if !is_call => field("kind").unwrap_or_default().replace('_', " "),
            Some(stage) => format!("Refused at the {} stage", stage.as_str()),
            None => "Answered".to_owned(),
        },
        verdict: record.stage.map(verdict),
        way: (WAY.iter().filter(|_| is_call))
            .map(|stage| (stage.as_str(), record.stage == Some(*stage)))
            .collect(),
        times: is_call.then(|| Times {
            relay: seconds(record.relay_micros),
            provider: if provider > 0.0 {
                seconds(record.provider_micros)
            } else {
                "not called".into()
            },
            relay_percent: if provider > 0.0 { 100.0 * relay / (relay + provider) } else { 100.0 },
        }),
        facts: facts.into_iter().filter_map(|(name, value)| Some((name, value?))).collect(),
    }
}

/// Hides the text after `:` or `=`, which is an operator's free text or the subject of a look-up.
fn without_details(reason: &str) -> String {
    reason.split_once([':', '=']).map_or(reason.to_owned(), |(name, _)| format!("{name} ••••"))
}

fn verdict(stage: Stage) -> &'static str {
    match stage {
        Stage::Edge => "The caller's certificate or address does not match the registry.",
        Stage::Request => {
            "The request does not follow the standard, or asks for an unsupported API."
        }
        Stage::Client => "The credential or callback does not allow this, or a party is blocked.",
        Stage::Identity => "The subject's login or signature was not confirmed.",
        Stage::Token => "The token or code is not valid for this call.",
        Stage::Consent => "The subject's consent does not allow this.",
        Stage::Limits => {
            "The call is outside the allowed period or hours, or exceeds a rate or quota."
        }
        Stage::Provider => "The provider refused the call, or could not answer it.",
        Stage::Normalise => {
            "The provider's reply does not follow the standard. The log names the field."
        }
        Stage::Caller => "The caller disconnected before the reply.",
        Stage::Relay => "The relay was overloaded, or its store was unavailable.",
    }
}
