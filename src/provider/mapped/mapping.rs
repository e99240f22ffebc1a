//! A mapping, checked against the catalogue.

use super::poll::Poll;
use super::text::Charset;
use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use foldhash::HashMap;
use serde_json::{Map, Value};

use super::compile::Compiler;
use super::layout::{Exchange, Given};
use super::protocol::Protocol;
use super::source::{self, ANY_OTHER};
use super::standard_reply::Meaning;
use super::validate;
use crate::catalogue::{Answer, Api, Codes, Industry};
use crate::config::AdapterKind;
use crate::files;
use crate::outbound::Framing;

pub struct Mapping {
    pub(super) adapter: AdapterKind,
    pub(super) protocol: Protocol,
    pub(super) encoding: Charset,
    pub(super) results: BTreeMap<String, Outcome>,
    pub(super) framing: Framing,
    pub(super) link_test: Option<Exchange>,
    pub(super) sign_on: Option<Exchange>,
    pub(super) sign_off: Option<Exchange>,
    pub(super) poll: Poll,
    /// The largest `$sequence` that every data call can send, or 0 if none sends one.
    pub(super) largest_sequence: u64,
    /// Keyed by the API's path, which includes the version.
    apis: HashMap<String, Exchange>,
}

/// What one of the provider's result codes means.
pub struct Outcome {
    pub meaning: Meaning,
    /// `rsp_code` and `rsp_msg`.
    pub envelope: Map<String, Value>,
}

impl Mapping {
    /// Compiles each mapped API for each of `versions` in which the API exists.
    pub fn load(
        path: &Path,
        industry: &Industry,
        versions: &[String],
        codes: &Codes,
        tran_id_bytes: usize,
    ) -> Result<Self> {
        Self::compile(
            &files::read_toml(path)?,
            path.parent(),
            industry,
            versions,
            codes,
            tran_id_bytes,
        )
        .with_context(|| path.display().to_string())
    }

    /// Like [`Self::load`], for reading saved replies only. The secrets of headers are not read.
    pub fn load_to_read(
        path: &Path,
        industry: &Industry,
        versions: &[String],
        codes: &Codes,
        tran_id_bytes: usize,
    ) -> Result<Self> {
        Self::compile(&files::read_toml(path)?, None, industry, versions, codes, tran_id_bytes)
            .with_context(|| path.display().to_string())
    }

    pub(super) fn exchange(&self, api: &Api) -> Result<&Exchange, String> {
        let missing = || format!("there is no `apis.{}` for {} {}", api.code, api.version, api.id);
        self.apis.get(&api.path).ok_or_else(missing)
    }

    pub(super) fn compile(
        file: &source::File,
        folder: Option<&Path>,
        industry: &Industry,
        versions: &[String],
        codes: &Codes,
        tran_id_bytes: usize,
    ) -> Result<Self> {
        let protocol = Protocol::of(file.adapter);
        protocol.transport.check_file(file)?;
        let encoding = match &file.encoding {
            Some(label) => {
                Charset::named(label).context("`encoding` must be utf-8, euc-kr or ibm-933")?
            }
            None => protocol.codec.default_encoding(),
        };
        let framing = file.framing.unwrap_or_default();
        framing.check().context("`framing`")?;
        let compiler = Compiler { file, protocol, encoding, tran_id_bytes, folder };

        let mut apis = HashMap::default();
        for (key, source) in &file.apis {
            let place = || format!("`apis.{key}`");
            let (version, code) = key.split_once('/').map_or((None, &**key), |(v, c)| (Some(v), c));
            let code = code.parse().with_context(place)?;
            let answer = industry.api(code, version).with_context(place)?.answer;
            ensure!(
                answer == Answer::Provider,
                "{}: the relay answers this API itself; remove its mapping",
                place()
            );
            for api in industry.apis.iter().filter(|api| api.code == code) {
                let has_own = file.apis.contains_key(&format!("{}/{code}", api.version));
                if versions.contains(&api.version) && version.map_or(!has_own, |v| v == api.version)
                {
                    let exchange = compiler.api(source, api).and_then(|exchange| {
                        validate::check(&exchange, api, protocol).map(|()| exchange)
                    });
                    let place = || format!("{} ({} {})", place(), api.version, api.id);
                    apis.insert(api.path.clone(), exchange.with_context(place)?);
                }
            }
        }
        let control =
            |layouts: &Option<_>| layouts.as_ref().map(|it| compiler.control(it)).transpose();
        let sequences = apis
            .values()
            .flat_map(|it: &Exchange| &it.request)
            .filter(|it| it.gives(Given::Sequence));
        Ok(Self {
            largest_sequence: sequences.map(|it| it.spelling.largest_count()).min().unwrap_or(0),
            adapter: file.adapter,
            protocol,
            encoding,
            results: results(&file.results, codes).context("`results`")?,
            framing,
            link_test: control(&file.link_test).context("`link_test`")?,
            sign_on: control(&file.sign_on).context("`sign_on`")?,
            sign_off: control(&file.sign_off).context("`sign_off`")?,
            poll: Poll::compile(&file.poll, encoding).context("`poll`")?,
            apis,
        })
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
    ensure!(can_succeed, "no result code maps to the success code {}", codes.success.code);
    Ok(results)
}
