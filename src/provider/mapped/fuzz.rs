//! Fuzz targets for provider replies: telegrams, XML and JSON read through the example mappings,
//! and single values.

use super::text::Charset;
use crate::normalise::Findings;
use std::sync::LazyLock;

use http::StatusCode;
use serde_json::{Map, Value};

use super::codec::tree::Node;
use super::codec::{json, xml};
use super::layout::{Item, Role};
use super::mapping::Mapping;
use super::standard_reply::Meaning;
use super::value_format::Spelling;
use crate::catalogue::{Api, Catalogue, Kind, NEXT_PAGE, Schema};
use crate::config::AdapterKind;
use crate::fuzz::samples::{self, ALL_SECTOR, FINANCE};
use crate::fuzz::{Target, any_of, choose, choosing};

pub const TELEGRAMS: Target = Target {
    name: "telegrams",
    seeds: || {
        let values = SPELLINGS.iter().enumerate().map(|(at, (.., value))| choosing(at, value));
        values.map(|seed| choosing(1, seed)).chain(replies(&FIXED)).collect()
    },
    run: |input| any_of(&[telegram, value], input),
};

pub const DOCUMENTS: Target = Target {
    name: "documents",
    seeds: || {
        let xml =
            "<?xml version='1.0'?><n:a xmlns:n='u' b='&lt;'><c>&#xAC00;<![CDATA[&]]></c><c/></n:a>";
        let json = r#"{"a":[{"b":1.10},{"b":"\uAC00"}],"c":[],"d":null,"e":[[true]]}"#;
        [choosing(1, xml), choosing(2, json)].into_iter().chain(replies(&TREES)).collect()
    },
    run: |input| any_of(&[document, xml_tree, json_tree], input),
};

type Mapped = Vec<(&'static Mapping, &'static Api)>;

static FIXED: LazyLock<Mapped> = LazyLock::new(|| {
    let bank =
        mapped(&FINANCE, "bank", include_str!("../../../config/mappings/bank-telegram.toml"));
    let comms = include_str!("../../../config/mappings/comms-telegram.toml");
    [bank, mapped(&ALL_SECTOR, "comms", comms)].concat()
});

static TREES: LazyLock<Mapped> = LazyLock::new(|| {
    let xml =
        mapped(&FINANCE, "capital", include_str!("../../../config/mappings/capital-xml.toml"));
    let json = include_str!("../../../config/mappings/telecom-json.toml");
    [xml, mapped(&FINANCE, "telecom", json)].concat()
});

/// Each entry is a type, an item's settings, and a value in that format.
const SPELLINGS: [(&str, &str, &str); 8] = [
    ("F(18,3)", "", "-1,234,567.10"),
    ("F(18,3)", "width = 9", "00000-120"),
    ("F(18,3)", "decimals = 2", "+00012345"),
    ("F(18,3)", "sign = 'trailing'", "000120.5-"),
    ("F(18,3)", "sign = 'overpunch'", "0012J"),
    ("DATE", "format = '%Y.%m.%d'", "2024.2.29"),
    ("DTIME", "format = '%Y%m%d%H%M%S'", "20240229235959"),
    ("MONTH", "format = '%m/%Y'", "02/2024"),
];

fn mapped(catalogue: &'static Catalogue, industry: &str, file: &str) -> Mapped {
    let industry = catalogue.industry(industry).expect("it is built in");
    let file = toml::from_str(file).expect("the example is a mapping");
    let mapping = Mapping::compile(&file, None, industry, &["v1".into()], &catalogue.codes, 25);
    let mapping: &Mapping = Box::leak(Box::new(mapping.expect("the example compiles")));
    let apis = industry.apis.iter().filter(|api| mapping.exchange(api).is_ok());
    apis.map(|api| (mapping, &**api)).collect()
}

fn replies(all: &Mapped) -> Vec<Vec<u8>> {
    let reply = |(position, &(mapping, api)): (usize, &(&Mapping, &Api))| {
        let layout = &mapping.exchange(api).expect("it is mapped").reply;
        let reply = write(mapping, layout, &sample(layout, &api.reply));
        choosing(0, choosing(position, reply.expect("the sample fits")))
    };
    all.iter().enumerate().map(reply).collect()
}

/// The standard's fields, each with a value that its item can encode.
fn sample(layout: &[Item], schema: &Schema) -> Map<String, Value> {
    let field = |item: &Item| {
        let value = match (&item.role, &schema.fields[schema.position(&item.name)?].kind) {
            (Role::List(list), Kind::List { rows, .. }) => vec![sample(&list.rows, rows); 2].into(),
            (Role::Field, Kind::Value(kind)) => {
                let can_spell = |value: &&str| {
                    item.spelling
                        .write(value)
                        .is_ok_and(|it| item.spelling.fit(&it, Charset::Cp949).is_ok())
                };
                samples::values(*kind).find(can_spell)?.into()
            }
            _ => return None,
        };
        Some((item.name.clone(), value))
    };
    layout.iter().filter_map(field).collect()
}

/// The provider's reply that contains `fields`. `None` if the mapping cannot encode a field.
fn write(mapping: &Mapping, layout: &[Item], fields: &Map<String, Value>) -> Option<Vec<u8>> {
    let (mut record, mut root) = (Vec::new(), Node::default());
    fill(mapping, layout, fields, &mut record, &mut root)?;
    let text = match mapping.adapter {
        AdapterKind::Telegram => return Some(record),
        AdapterKind::Xml => xml::write(&root, mapping.encoding),
        AdapterKind::Json => json::write(&root),
    };
    mapping.encoding.encode(&text).ok()
}

fn fill(
    mapping: &Mapping,
    layout: &[Item],
    fields: &Map<String, Value>,
    record: &mut Vec<u8>,
    node: &mut Node,
) -> Option<()> {
    for item in layout {
        let text = match (&item.role, fields.get(&item.name)) {
            (Role::List(list), rows) => {
                for row in rows?.as_array()? {
                    let mut child = Node::default();
                    fill(mapping, &list.rows, row.as_object()?, record, &mut child)?;
                    if let Some((name, parent)) = item.at.split_last() {
                        node.make(parent).children.push((name.as_str().into(), child));
                    }
                }
                continue;
            }
            (Role::Constant(text), _) => text.clone(),
            (Role::Result, _) => {
                mapping.results.iter().find(|(_, it)| it.meaning == Meaning::Data)?.0.clone()
            }
            (Role::More, _) => item.spelling.write("false").ok()?,
            (Role::Total, _) => "2".to_owned(),
            (Role::Count, _) => {
                let is_its =
                    |it: &&Item| matches!(&it.role, Role::List(list) if list.count == item.name);
                fields.get(&layout.iter().find(is_its)?.name)?.as_array()?.len().to_string()
            }
            (Role::Field, Some(value)) => item.spelling.write(value.as_str()?).ok()?,
            _ => {
                record.resize(record.len() + item.spelling.width.unwrap_or(0), b' ');
                continue;
            }
        };
        record.extend(item.spelling.fit(&text, mapping.encoding).ok()?);
        if !item.at.is_empty() {
            node.make(&item.at).text = text;
        }
    }
    Some(())
}

/// The data of a reply, without its `next_page`.
fn data(mapping: &Mapping, api: &Api, message: &[u8]) -> Option<Map<String, Value>> {
    let reply = mapping.read(api, message, StatusCode::OK, None, None, &mut Findings::default());
    let reply = reply.inspect_err(|flaw| assert!(flaw.len() < 200, "a flaw quotes the reply")).ok();
    let json = reply.filter(|reply| reply.meaning == Meaning::Data)?.into_json(|_| String::new());
    assert!(json.len() <= 16 * message.len() + 512, "it grew out of proportion");
    let mut fields: Map<_, _> = serde_json::from_slice(&json).expect("the output is JSON");
    fields.remove(NEXT_PAGE);
    Some(fields)
}

/// The fields are unchanged after a round trip through the same layout. Trailing padding does not
/// change the fields.
fn telegram(input: &[u8]) -> bool {
    let (&(mapping, api), message) = choose(&FIXED, input);
    let Some(fields) = data(mapping, api, message) else { return false };
    assert_eq!(data(mapping, api, &[message, b" \0\r\n"].concat()).as_ref(), Some(&fields));
    let layout = &mapping.exchange(api).expect("it is mapped").reply;
    let is_whole = !Value::from(fields.clone()).to_string().contains(char::REPLACEMENT_CHARACTER);
    if let Some(again) = write(mapping, layout, &fields).filter(|_| is_whole) {
        assert_eq!(data(mapping, api, &again), Some(fields));
    }
    true
}

/// A document gives the same fields when it is encoded in UTF-16.
fn document(input: &[u8]) -> bool {
    let (&(mapping, api), message) = choose(&TREES, input);
    let Some(fields) = data(mapping, api, message) else { return false };
    let text = mapping.encoding.decode(message);
    let is_own =
        text.is_ascii() || mapping.encoding == Charset::Utf8 || text.contains("\"EUC-KR\"?>");
    if is_own
        && crate::files::charset::marked(message).is_none()
        && !text.contains(char::REPLACEMENT_CHARACTER)
    {
        let wide: Vec<u8> =
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect();
        assert_eq!(data(mapping, api, &wide), Some(fields));
    }
    true
}

/// Each node with its text, in order.
fn outline(node: &Node) -> String {
    let child = |(name, child): &(_, Node)| format!("{name:?}({})", outline(child));
    format!("{:?}{}", node.text, node.children.iter().map(child).collect::<String>())
}

/// A tree is unchanged after a round trip, unless it has a name or white space that XML would
/// change.
fn xml_tree(bytes: &[u8]) -> bool {
    fn is_plain(node: &Node) -> bool {
        let mut names = std::collections::BTreeSet::new();
        node.children.iter().all(|(name, child)| {
            let bare = name.strip_prefix('@');
            (bare.is_none() || (names.insert(name) && child.children.is_empty()))
                && Some(bare.unwrap_or(name))
                    .is_some_and(|it| !it.is_empty() && it.chars().all(char::is_alphanumeric))
                && !child.text.contains(char::is_control)
                && is_plain(child)
        }) && node.children.is_sorted_by_key(|(name, _)| !name.starts_with('@'))
    }
    let Ok(mut tree) = xml::read(bytes, Charset::Utf8) else { return false };
    tree.text.clear();
    if is_plain(&tree) && tree.elements().count() == 1 {
        let again = xml::read(xml::write(&tree, Charset::Utf8).as_bytes(), Charset::Utf8);
        assert_eq!(again.map(|again| outline(&again)), Ok(outline(&tree)));
    }
    true
}

/// serde_json accepts the same input, and reads the same top-level values.
fn json_tree(bytes: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(bytes) else { return false };
    let tree = match json::read(text) {
        Ok(tree) => tree,
        Err(flaw) => {
            let is_good = matches!(serde_json::from_str(text), Ok(Value::Object(_)));
            assert!(!is_good || flaw.contains("too "), "{flaw}");
            return false;
        }
    };
    assert!(serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok());
    for (name, raw) in samples::members(text).unwrap_or_default() {
        if let (Ok(found), Some(expected)) = (tree.text_at(&[name]), samples::scalar(raw)) {
            assert_eq!(found, expected.trim_end_matches('\0'));
        }
    }
    true
}

/// A number keeps its significant digits and its sign. A date keeps the year as written.
fn value(input: &[u8]) -> bool {
    static ALL: LazyLock<[(Spelling, bool); 8]> = LazyLock::new(|| {
        SPELLINGS.map(|(kind, settings, _)| (spelling(kind, settings), kind.starts_with('F')))
    });
    let ((spelling, is_number), text) = choose(&*ALL, input);
    let text = String::from_utf8_lossy(text);
    let Ok(Some(read)) = spelling.read(&text) else { return false };
    if !is_number {
        assert!(read.starts_with('-') || text.contains(&read[..4]), "{text} became {read}");
    } else if read.parse::<f64>().is_ok() && !read.contains(char::is_alphabetic) {
        let punched = |c| ["{ABCDEFGHI", "}JKLMNOPQR"].iter().find_map(|marks| marks.find(c));
        let digit = |c: char| c.to_digit(10).map(|it| it as usize).or_else(|| punched(c));
        let digits = |text: &str| {
            let all: String = text.chars().filter_map(digit).map(|it| it.to_string()).collect();
            all.trim_matches('0').to_owned()
        };
        assert_eq!(digits(&read), digits(&text));
        let is_negative = text.contains(|c| "-}JKLMNOPQR".contains(c));
        assert!(read.starts_with('-') == is_negative || digits(&read).is_empty());
    }
    true
}

/// `settings` are an item's keys, separated by `; `.
pub(super) fn spelling(kind: &str, settings: &str) -> Spelling {
    let file = "adapter = 'json'\nresults = {}\napis = {}\nformats.group = ','\ncodes.state = { A = '01' }";
    let make = || {
        let item = toml::from_str(&settings.replace("; ", "\n"))?;
        let kind = kind.parse().map_err(anyhow::Error::msg)?;
        Spelling::new(&item, kind, &toml::from_str(file)?, true)
    };
    make().expect("the settings are valid")
}
