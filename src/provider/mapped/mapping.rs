//! A mapping, checked against the catalogue: one model for JSON, XML and 전문.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{EUC_KR, Encoding, UTF_8};
use foldhash::HashMap;
use http::Method;
use serde_json::{Map, Value};

use super::compile::Compiler;
use super::value_format::Spelling;
use super::{source, text, validate};
use crate::catalogue::{Answer, Api, Codes, Industry};
use crate::config::AdapterKind;
use crate::files;
use crate::outbound::Framing;

/// In `results` and in a table of codes: every code that is not listed.
pub const ANY_OTHER: &str = "*";

pub struct Mapping {
    pub(super) adapter: AdapterKind,
    pub(super) encoding: &'static Encoding,
    pub(super) results: BTreeMap<String, Outcome>,
    pub(super) framing: Framing,
    pub(super) link_test: Option<Exchange>,
    /// By the API's path, which holds its version.
    apis: HashMap<String, Exchange>,
}

/// What one of the provider's result codes means.
pub struct Outcome {
    pub meaning: Meaning,
    /// `rsp_code` and `rsp_msg`.
    pub envelope: Map<String, Value>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Meaning {
    Data,
    /// Many systems answer "no rows" with a code of its own and no body.
    Empty,
    Unchanged,
    Refused,
}

/// A request and its reply, each with the header in front.
pub struct Exchange {
    pub method: Method,
    pub path: String,
    pub request: Vec<Item>,
    pub reply: Vec<Item>,
    /// How many of the reply's items come even without data.
    pub head: usize,
}

pub struct Item {
    /// The standard's name for it, and what an error calls it.
    pub name: String,
    pub role: Role,
    /// Its place in JSON or XML.
    pub at: Vec<String>,
    /// The place of the rest of its text, such as the time that goes with a date.
    pub then: Vec<String>,
    pub spelling: Spelling,
    /// In the standard's spelling.
    pub default: Option<String>,
    pub unquoted: bool,
}

pub enum Role {
    Filler,
    /// Written in a request, and demanded of a reply.
    Constant(String),
    /// Written in a request, and demanded back of a reply.
    Given(Given),
    Field,
    Count,
    List(List),
    Result,
    Key,
    More,
    Total,
}

pub struct List {
    /// The name of its count.
    pub count: String,
    pub rows: Vec<Item>,
    /// A 전문 with room for this many rows, however many are filled.
    pub slots: Option<usize>,
    pub may_be_absent: bool,
}

/// What the relay knows of a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Given {
    /// The request's field of the item's name.
    Field,
    Limit {
        most: u16,
    },
    Ci,
    TranId,
    ApiType,
    Sequence,
    Now,
    Key,
    Offset,
    Position,
    Page,
}

impl Mapping {
    /// Compiles each mapped API at each of `versions` that has it.
    pub fn load(
        path: &Path,
        industry: &Industry,
        versions: &[String],
        codes: &Codes,
        tran_id_bytes: usize,
    ) -> Result<Self> {
        Self::compile(&files::read_toml(path)?, industry, versions, codes, tran_id_bytes)
            .with_context(|| path.display().to_string())
    }

    pub(super) fn exchange(&self, api: &Api) -> Result<&Exchange, String> {
        let missing = || format!("there is no `apis.{}` for {} {}", api.code, api.version, api.id);
        self.apis.get(&api.path).ok_or_else(missing)
    }

    pub(super) fn compile(
        file: &source::File,
        industry: &Industry,
        versions: &[String],
        codes: &Codes,
        tran_id_bytes: usize,
    ) -> Result<Self> {
        let is_telegram = file.adapter == AdapterKind::Telegram;
        ensure!(
            is_telegram || (file.framing.is_none() && file.link_test.is_none()),
            "only a 전문 has `framing` and `link_test`"
        );
        let encoding = match &file.encoding {
            Some(label) => text::encoding(label).context("`encoding` is utf-8 or euc-kr")?,
            None if is_telegram => EUC_KR,
            None => UTF_8,
        };
        let framing = file.framing.unwrap_or_default();
        framing.check().context("`framing`")?;
        let compiler = Compiler { file, encoding, tran_id_bytes };

        let mut apis = HashMap::default();
        for (key, source) in &file.apis {
            let place = || format!("`apis.{key}`");
            let (version, code) = key.split_once('/').map_or((None, &**key), |(v, c)| (Some(v), c));
            let code = code.parse().with_context(place)?;
            let answer = industry.api(code, version).with_context(place)?.answer;
            ensure!(answer == Answer::Provider, "{}: the relay answers this API itself", place());
            for api in industry.apis.iter().filter(|api| api.code == code) {
                let has_own = file.apis.contains_key(&format!("{}/{code}", api.version));
                if versions.contains(&api.version) && version.map_or(!has_own, |v| v == api.version)
                {
                    let exchange = compiler.api(source, api).and_then(|exchange| {
                        validate::check(&exchange, api, file.adapter).map(|()| exchange)
                    });
                    let place = || format!("{} ({} {})", place(), api.version, api.id);
                    apis.insert(api.path.clone(), exchange.with_context(place)?);
                }
            }
        }
        let link_test = file.link_test.as_ref().map(|layouts| compiler.link_test(layouts));
        Ok(Self {
            adapter: file.adapter,
            encoding,
            results: results(&file.results, codes).context("`results`")?,
            framing,
            link_test: link_test.transpose().context("`link_test`")?,
            apis,
        })
    }
}

impl Exchange {
    pub fn sends(&self, given: Given) -> bool {
        self.request.iter().any(|item| item.gives(given))
    }

    /// Whether a page is asked for by its place among the rows.
    pub fn counts_rows(&self) -> bool {
        [Given::Offset, Given::Position, Given::Page].into_iter().any(|given| self.sends(given))
    }

    pub fn sends_field(&self, name: &str) -> bool {
        self.request.iter().any(|item| item.gives(Given::Field) && item.name == name)
    }
}

impl Item {
    pub fn gives(&self, given: Given) -> bool {
        matches!(self.role, Role::Given(own) if own == given)
    }

    /// Whether it tells this call from every other.
    pub fn names_the_call(&self) -> bool {
        self.gives(Given::Sequence) || self.gives(Given::TranId)
    }
}

fn results(table: &source::Table, codes: &Codes) -> Result<BTreeMap<String, Outcome>> {
    let mut results = BTreeMap::new();
    for (own, code) in table {
        let (meaning, code) = match code.as_str() {
            "empty" => (Meaning::Empty, &*codes.success.code),
            code if *code == *codes.success.code => (Meaning::Data, code),
            code if *code == *codes.unchanged.code => (Meaning::Unchanged, code),
            code if codes.errors.contains_key(code) => (Meaning::Refused, code),
            code => bail!("{code:?} is not a response code of the standard"),
        };
        ensure!(own != ANY_OTHER || meaning == Meaning::Refused, "\"*\" must mean an error");
        results.insert(own.clone(), Outcome { meaning, envelope: codes.envelope(code) });
    }
    let can_succeed = results.values().any(|outcome| outcome.meaning == Meaning::Data);
    ensure!(can_succeed, "no code means {}", codes.success.code);
    Ok(results)
}
