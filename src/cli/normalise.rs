//! `normalise`: shows what a recipient would get for a provider's saved reply.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Error, Result, ensure};
use clap::Args;

use crate::catalogue::Catalogue;
use crate::config::{LogConfig, RegimeName};
use crate::ids::ApiCode;
use crate::normalise::{FindingKind, Findings, Normalised, View, normalise};
use crate::provider::Mapping;
use crate::telemetry::logging;
use crate::{files, regime};

#[derive(Args)]
pub struct Arguments {
    /// The API's 구분 코드, such as BA04
    #[arg(long, value_name = "CODE")]
    api: ApiCode,
    /// The provider's industry, such as bank
    #[arg(long, value_name = "NAME")]
    industry: String,
    /// The regime [default: the regime whose built-in catalogue has the industry, or else finance]
    #[arg(long, value_enum)]
    regime: Option<RegimeName>,
    /// The API's version [default: the oldest version]
    #[arg(long, value_name = "VERSION")]
    api_version: Option<String>,
    /// A folder of policy files, like `policies_dir`
    #[arg(long, value_name = "DIR")]
    policies: Option<PathBuf>,
    /// A mapping file to apply to the reply first
    #[arg(long, value_name = "FILE")]
    mapping: Option<PathBuf>,
    /// Assume a consent that covers every asset but no sensitive field; the default covers both
    #[arg(long)]
    no_sensitive: bool,
    /// The file that contains the provider's reply
    file: PathBuf,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    // Start the log, because a result code that the mapping does not list is reported there.
    let _log = logging::start(LogConfig::default());
    let sectors = Catalogue::load(&regime::policies(RegimeName::AllSector, None)?)?;
    let is_sector = sectors.industry(&arguments.industry).is_ok();
    let usual = if is_sector { RegimeName::AllSector } else { RegimeName::Finance };
    let regime = arguments.regime.unwrap_or(usual);
    let policies = regime::policies(regime, arguments.policies.as_deref())?;
    let catalogue = Catalogue::load(&policies)?;
    let industry = catalogue.industry(&arguments.industry)?;
    let api = industry.api(arguments.api, arguments.api_version.as_deref())?;
    ensure!(api.pass_through.is_none(), "{} is passed through, not normalised", api.id);
    let given = industry.opt_ins.iter().filter(|_| !arguments.no_sensitive);
    let opt_ins: Vec<String> = given.map(|opt_in| opt_in.name.clone()).collect();

    let no_reply = || format!("{} is not a valid reply of {}", arguments.file.display(), api.id);
    let reply = files::read_bytes(&arguments.file)?;
    let (versions, tran_id_bytes) =
        (std::slice::from_ref(&api.version), regime::dialect(regime).tran_id_bytes);
    let load = |path: &PathBuf| {
        Mapping::load_to_read(path, industry, versions, &catalogue.codes, tran_id_bytes)
    };
    let mapping = arguments.mapping.as_ref().map(load).transpose()?;

    let mut findings = Findings::default();
    findings.lists_every_fault = true;
    let reply = match mapping {
        Some(mapping) => {
            mapping.read_saved(api, &reply, &opt_ins, &mut findings).map_err(Error::msg)
        }
        None => Ok(reply),
    };
    let view = View { opt_ins: &opt_ins, is_consented: &mut |_| true, page: None };
    let normalised =
        reply.and_then(|it| Ok(normalise(api, &catalogue.codes, &it, view, &mut findings)?));
    for finding in findings.iter() {
        let level = if finding.kind == FindingKind::Fault { "fault" } else { "warning" };
        writeln!(io::stderr(), "{level}: {finding}")?;
    }
    let mut body = match normalised.with_context(no_reply)? {
        Normalised::Data { body, .. } | Normalised::Unchanged { body } => body,
        Normalised::Refused(code) => serde_json::to_vec(&catalogue.codes.envelope(&code))?,
    };
    body.push(b'\n');
    Ok(io::stdout().write_all(&body)?)
}
