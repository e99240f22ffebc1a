//! Fuzz target that compares the normaliser with a simple reference implementation, in which
//! serde_json does all the parsing.

use std::sync::LazyLock;

use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::{Findings, Normalised, View, normalise};
use crate::catalogue::{
    Answer, Api, Catalogue, IS_CONSENT, Kind, RSP_CODE, Schema, ValueType, unpadded,
};
use crate::files::charset;
use crate::fuzz::samples::{self, ALL_SECTOR, FINANCE};
use crate::fuzz::{Target, choose, choosing};

pub const NORMALISER: Target = Target { name: "normaliser", seeds, run: check };

static APIS: LazyLock<Vec<(&Catalogue, &Api)>> = LazyLock::new(|| {
    let of =
        |catalogue: &'static Catalogue| samples::apis(catalogue).map(move |it| (catalogue, it));
    let mut apis: Vec<_> = of(&FINANCE).chain(of(&ALL_SECTOR)).collect();
    apis.retain(|(_, api)| api.answer == Answer::Provider && api.pass_through.is_none());
    apis.sort_by_key(|(_, api)| (api.code, &api.version));
    apis.dedup_by_key(|(_, api)| (api.code, &api.version));
    apis
});

fn seeds() -> Vec<Vec<u8>> {
    let seed = |(position, (catalogue, api)): (usize, &(&Catalogue, &Api))| {
        let mut reply = sample(&api.reply);
        reply[RSP_CODE] = (*catalogue.codes.success.code).into();
        let text = if position % 5 == 0 { format!("{reply:#}") } else { reply.to_string() };
        choosing(position, choosing(position % 2, text))
    };
    APIS.iter().enumerate().map(seed).collect()
}

fn sample(schema: &Schema) -> Value {
    let value = |kind: &Kind| match kind {
        Kind::Value(kind) => samples::values(*kind).next().into(),
        Kind::List { rows, .. } => vec![sample(rows); 2].into(),
        Kind::Count(_) => Value::from("2"),
        Kind::IsConsent => true.into(),
    };
    schema.fields.iter().map(|field| (field.name.clone(), value(&field.kind))).collect()
}

fn check(input: &[u8]) -> bool {
    let ((catalogue, api), input) = choose(&APIS, input);
    let (&agrees, reply) = choose(&[false, true], input);
    let all = catalogue.industries.iter().flat_map(|industry| &industry.opt_ins);
    let opt_ins: Vec<_> = all.filter(|_| agrees).map(|opt_in| opt_in.name.clone()).collect();
    let view = View { opt_ins: &opt_ins, is_consented: &mut |_| agrees, page: None };
    let found = normalise(api, &catalogue.codes, reply, view, &mut Findings::default());

    // Listing every fault must not change the verdict.
    let (view, mut findings) = (
        View { opt_ins: &opt_ins, is_consented: &mut |_| agrees, page: None },
        Findings::default(),
    );
    findings.lists_every_fault = true;
    assert_eq!(
        normalise(api, &catalogue.codes, reply, view, &mut findings).ok().as_ref(),
        found.as_ref().ok()
    );
    // The reference implementation reads no damaged text.
    let is_damaged =
        super::decode::text(reply).is_ok_and(|text| text.to_lowercase().contains("\\ud"));
    if is_damaged {
        return false;
    }

    let (encoding, unmarked) = charset::marked(reply).unwrap_or((encoding_rs::UTF_8, reply));
    let text = encoding.decode_without_bom_handling_and_without_replacement(unmarked);
    let expected = text.and_then(|text| Referee { api, agrees }.object(&api.reply, &text));
    let expected = expected.filter(|it| it[RSP_CODE] == *catalogue.codes.success.code);
    match found {
        Ok(Normalised::Data { body, .. }) => {
            assert!(body.len() <= 8 * reply.len() + 512, "it grew out of proportion");
            let body = serde_json::from_slice(&body).expect("the output is JSON");
            assert_eq!(Some(body), expected);
            return true;
        }
        Ok(Normalised::Unchanged { body }) => assert!(body.len() < 200, "it holds data"),
        Ok(Normalised::Refused(_)) => {}
        Err(flaw) => assert!(flaw.to_string().len() < 200, "a flaw quotes the reply"),
    }
    assert_eq!(expected, None, "a good reply gave no data");
    false
}

struct Referee<'a> {
    api: &'a Api,
    /// If true, the subject agrees to every opt-in and asset. If false, the subject agrees to none.
    agrees: bool,
}

impl Referee<'_> {
    fn object(&self, schema: &Schema, text: &str) -> Option<Map<String, Value>> {
        let members = samples::members(text)?;
        let named = |name: &str| -> Vec<&RawValue> {
            members.iter().filter(|(given, _)| given == name).map(|(_, raw)| *raw).collect()
        };
        let text_of = |name: &str| match named(name)[..] {
            [] => Some(String::new()),
            [raw] => Some(unpadded(&samples::scalar(raw)?).to_owned()),
            _ => None,
        };
        let mut object = Map::new();
        for field in &schema.fields {
            let (given, may_leave) = (named(&field.name), self.agrees || field.opt_in.is_none());
            match &field.kind {
                Kind::IsConsent => {}
                _ if given.len() > 1 && may_leave => return None,
                Kind::Count(_) => _ = text_of(&field.name)?,
                Kind::Value(kind) if may_leave => {
                    let text = text_of(&field.name)?;
                    if !(text.is_empty() || (field.optional && kind.means_no_value(&text))) {
                        object.insert(field.name.clone(), standard(*kind, &text)?.into());
                    }
                }
                Kind::List { count, rows } if may_leave => {
                    let count = &schema.fields[*count];
                    let list = given.first().filter(|raw| raw.get().starts_with('['));
                    let rows = match list {
                        Some(list) => self.rows(rows, list)?,
                        None => text_of(&field.name)?.is_empty().then(Vec::new)?,
                    };
                    let (told, whole) =
                        (text_of(&count.name)?, ValueType::Number { digits: 18, scale: 0 });
                    let told =
                        told.parse().ok().or_else(|| standard(whole, &told)?.parse::<usize>().ok());
                    if rows.is_empty() && told.is_some_and(|told| told > 0) {
                        return None;
                    }
                    let is_told = list.is_some() || told == Some(0);
                    if !rows.is_empty() || (is_told && !field.optional) {
                        let Kind::Count(kind) = count.kind else { return None };
                        let length = standard(kind, &rows.len().to_string())?;
                        object.insert(count.name.clone(), length.into());
                        object.insert(field.name.clone(), rows.into());
                    }
                }
                _ => {}
            }
            if !field.optional && !field.is_filled_by_relay() {
                object.get(&field.name)?;
            }
        }
        Some(object)
    }

    fn rows(&self, schema: &Schema, list: &RawValue) -> Option<Vec<Value>> {
        let assets = self.api.listing.as_ref().map(|it| &self.api.reply.fields[it.list].kind);
        let are_assets =
            matches!(assets, Some(Kind::List { rows, .. }) if std::ptr::eq(rows, schema));
        let row = |raw: &RawValue| {
            let mut row = self.object(schema, raw.get())?;
            row.extend(are_assets.then(|| (IS_CONSENT.into(), self.agrees.to_string().into())));
            Some(row.into())
        };
        serde_json::from_str::<Vec<&RawValue>>(list.get()).ok()?.into_iter().map(row).collect()
    }
}

fn standard(kind: ValueType, given: &str) -> Option<String> {
    let value = kind.standardise(given.into()).ok()?.into_owned();
    assert!(kind.is_standard(value.as_bytes()));
    match kind {
        // Equal decimals round to the same float, however they are written.
        ValueType::Number { .. } => assert_eq!(value.parse::<f64>(), given.parse()),
        ValueType::Code { .. } => assert_eq!(value, given),
        _ => {}
    }
    Some(value)
}
