//! Fields as JSON Schema, for an OpenAPI file. Every value is a string, as the standard requires.

use serde_json::{Map, Value, json};

use super::{Field, Kind, LIMIT, Schema, ValueType};
use crate::bounds;

const MONTH: &str = "[0-9]{4}(0[1-9]|1[0-2])";
const DASHED_MONTH: &str = "[0-9]{4}-(0[1-9]|1[0-2])";
const DAY: &str = "(0[1-9]|[12][0-9]|3[01])";
const TIME: &str = "([01][0-9]|2[0-3])[0-5][0-9][0-5][0-9]";

impl Schema {
    pub fn json_schema(&self) -> Value {
        let described = |field: &Field| (field.name.clone(), field.json_schema());
        let required = self.fields.iter().filter(|field| !field.optional);
        json!({
            "type": "object",
            "required": required.map(|field| &*field.name).collect::<Vec<_>>(),
            "properties": self.fields.iter().map(described).collect::<Map<_, _>>(),
        })
    }
}

impl Field {
    pub fn json_schema(&self) -> Value {
        let mut schema = match &self.kind {
            Kind::List { rows, .. } => json!({ "type": "array", "items": rows.json_schema() }),
            Kind::Value(kind) | Kind::Count(kind) => value(*kind),
            Kind::IsConsent => value(ValueType::Boolean),
        };
        let mut description = self.label.clone();
        if self.name == LIMIT {
            schema["pattern"] = "^[0-9]{1,3}$".into();
            description = format!("{description}. From 1 to {}.", bounds::PAGE_ROWS);
        }
        if let Some(opt_in) = &self.opt_in {
            description = format!("{description}. Only if the subject gave `{opt_in}`.");
        }
        schema["description"] = description.into();
        schema
    }
}

fn value(kind: ValueType) -> Value {
    let pattern = |pattern: String| ("pattern", format!("^{pattern}$").into());
    let (keyword, rule): (_, Value) = match kind {
        ValueType::Number { digits, scale: 0 } => pattern(format!("-?[0-9]{{1,{digits}}}")),
        ValueType::Number { digits, scale } => {
            pattern(format!(r"-?[0-9]{{1,{}}}(\.[0-9]{{1,{scale}}})?", digits - scale))
        }
        // The standard limits bytes, but JSON Schema can limit only characters.
        ValueType::Code { bytes, .. } | ValueType::Prose { bytes } => ("maxLength", bytes.into()),
        ValueType::Boolean => ("enum", json!(["true", "false"])),
        ValueType::Date => pattern(format!("{MONTH}{DAY}")),
        ValueType::Time => pattern(format!("{MONTH}{DAY}{TIME}")),
        ValueType::TimeOrDate => pattern(format!("{MONTH}{DAY}({TIME})?")),
        ValueType::Month => pattern(MONTH.to_owned()),
        ValueType::DashedDate => pattern(format!("{DASHED_MONTH}-{DAY}")),
        ValueType::DashedMonth => pattern(DASHED_MONTH.to_owned()),
    };
    json!({ "type": "string", "minLength": 1, keyword: rule, "x-mydata-type": kind.to_string() })
}
