//! `mapping draft`: turns a provider's 전문 layout sheets into a mapping for the operator to finish.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};

use crate::catalogue::{Answer, Api, Catalogue};
use crate::config::RegimeName;
use crate::ids::ApiCode;
use crate::onboarding::draft::{self, Standard};
use crate::onboarding::sheet;
use crate::regime;

#[derive(Subcommand)]
pub enum Command {
    /// Print a mapping for a provider's 전문 layout, with each open point marked TODO
    Draft(Draft),
}

#[derive(Args)]
pub struct Draft {
    /// The provider's industry, such as bank
    #[arg(long, value_name = "NAME")]
    industry: String,
    /// The 구분 코드, such as BA04, of a layout whose title names no API
    #[arg(long, value_name = "CODE")]
    api: Option<ApiCode>,
    /// The APIs' version [default: each API's oldest version]
    #[arg(long, value_name = "VERSION")]
    api_version: Option<String>,
    /// Read only this tab of a workbook; may be repeated [default: every visible tab]
    #[arg(long, value_name = "NAME")]
    tab: Vec<String>,
    /// The regime [default: the regime whose built-in catalogue has the industry, or else finance]
    #[arg(long, value_enum)]
    regime: Option<RegimeName>,
    /// A folder of policy files, like `policies_dir`
    #[arg(long, value_name = "DIR")]
    policies: Option<PathBuf>,
    /// The layout sheets, in CSV or xlsx
    #[arg(required = true, value_name = "SHEET")]
    sheets: Vec<PathBuf>,
}

pub fn run(Command::Draft(arguments): &Command) -> Result<()> {
    let sectors = Catalogue::load(&regime::policies(RegimeName::AllSector, None)?)?;
    let is_sector = sectors.industry(&arguments.industry).is_ok();
    let usual = if is_sector { RegimeName::AllSector } else { RegimeName::Finance };
    let regime = arguments.regime.unwrap_or(usual);
    let catalogue = Catalogue::load(&regime::policies(regime, arguments.policies.as_deref())?)?;
    let (industry, version) =
        (catalogue.industry(&arguments.industry)?, arguments.api_version.as_deref());

    let mut apis: Vec<&Api> = Vec::new();
    for api in &industry.apis {
        let can_be_mapped = api.answer == Answer::Provider && api.pass_through.is_none();
        let is_new = apis.iter().all(|earlier| earlier.code != api.code);
        if can_be_mapped && is_new && version.is_none_or(|version| version == api.version) {
            apis.push(api);
        }
    }
    ensure!(!apis.is_empty(), "industry {} has no API to map at this version", industry.name);
    let default_api = arguments.api.map(|code| industry.api(code, version)).transpose()?;
    if let Some(api) = default_api {
        ensure!(apis.iter().any(|it| it.code == api.code), "{} cannot be mapped", api.id);
    }

    let mut sheets = Vec::new();
    for path in &arguments.sheets {
        sheets.extend(sheet::read(path, draft::is_heading)?);
    }
    for tab in &arguments.tab {
        let titles: Vec<_> = sheets.iter().map(|sheet| &*sheet.title).collect();
        ensure!(titles.contains(&&**tab), "there is no tab {tab:?}; the tabs are {titles:?}");
    }
    sheets.retain(|sheet| arguments.tab.is_empty() || arguments.tab.contains(&sheet.title));

    let standard = Standard {
        apis,
        default_api: default_api.map(AsRef::as_ref),
        codes: &catalogue.codes,
        tran_id_bytes: regime::dialect(regime).tran_id_bytes,
    };
    let mapping = draft::write(&sheets, &standard)?;
    io::stdout().write_all(mapping.text.as_bytes())?;
    let marks = mapping.marks;
    Ok(writeln!(io::stderr(), "points marked TODO: {marks}; settle each point, then run `check`")?)
}
