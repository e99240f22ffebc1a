//! `provider test`: tests one configured provider, and prints a report for that provider.

use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use clap::{ArgGroup, Args, Subcommand};
use jiff::civil::Date;
use openssl::sha::sha256;

use super::{ConfigFile, check, store_command};
use crate::admin::StoreCommand;
use crate::config::{LogConfig, RegimeName};
use crate::files;
use crate::ids::OrgCode;
use crate::onboarding::conformance::{self, Customer};
use crate::provider::SequenceSource;
use crate::refusal::Refusal;
use crate::relay::Setup;
use crate::telemetry::logging;

#[derive(Subcommand)]
pub enum Command {
    /// Call a provider about its two test customers, and print a report in Korean
    Test(Test),
}

#[derive(Args)]
#[command(group(ArgGroup::new("customer").required(true).args(["ci_file", "user_id_file"])))]
pub struct Test {
    #[command(flatten)]
    file: ConfigFile,
    /// The provider's organisation code
    #[arg(long, value_name = "ORG")]
    provider: OrgCode,
    /// A file that contains the test customer's CI
    #[arg(long, value_name = "FILE", requires = "other_ci_file")]
    ci_file: Option<PathBuf>,
    /// A file that contains the CI of a second test customer, who has other assets
    #[arg(long, value_name = "FILE", conflicts_with = "user_id_file")]
    other_ci_file: Option<PathBuf>,
    /// Like --ci-file, for an all-sector provider that has its own identifiers (개별식별자)
    #[arg(long, value_name = "FILE", requires = "other_user_id_file")]
    user_id_file: Option<PathBuf>,
    /// Like --other-ci-file, for such a provider
    #[arg(long, value_name = "FILE", conflicts_with = "ci_file")]
    other_user_id_file: Option<PathBuf>,
}

pub fn run(Command::Test(test): &Command) -> Result<()> {
    // The log has the cause of a failed link test, and any result code that a mapping lacks.
    let _log = logging::start(LogConfig::default());
    let check::Loaded { setup, store_keys, .. } = check::load(&test.file.config)?;
    let setup = Arc::new(setup);
    let (config, provider) = (&setup.config, test.provider);
    let configured = setup.providers.get(&provider).with_context(|| {
        format!("{} has no `[providers.{provider}]`", test.file.config.display())
    })?;
    let customers = test.customers(config.regime)?;

    let fingerprints = customers.iter().filter_map(|customer| match customer {
        Customer::Ci(ci) => Some(store_keys.subject(ci)),
        Customer::Own(_) => None,
    });
    let started = StoreCommand::ProviderTest { provider, customers: fingerprints.collect() };
    store_command::run::<()>(config, started)
        .context("the provider was not called, because the test cannot be recorded")?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let numbers: Arc<dyn SequenceSource> = Arc::new(ByCommand(Arc::clone(&setup)));
    configured.take_numbers_from(&numbers);
    let report = runtime.block_on(conformance::run(&setup, configured, &store_keys, &customers))?;
    let (printed, failures) = (report.to_string(), report.failures());
    let report_sha256 = sha256(printed.as_bytes());
    let ended = StoreCommand::ProviderTested { provider, failures, report_sha256 };
    store_command::run::<()>(config, ended)
        .context("the result cannot be recorded, so there is no report; run the test again")?;

    // The verdict comes before a write error, so that a closed pipe cannot hide a failure.
    let written = io::stdout().write_all(printed.as_bytes());
    ensure!(failures == 0, "provider {provider} failed {failures} of the report's checks");
    Ok(written?)
}

/// Reserves sequence numbers through the running relay, or else directly in the store.
struct ByCommand(Arc<Setup>);

#[async_trait::async_trait]
impl SequenceSource for ByCommand {
    async fn reserve(&self, provider: OrgCode, day: Date) -> Result<Range<u32>, Refusal> {
        let (setup, command) =
            (Arc::clone(&self.0), StoreCommand::ReserveSequence { provider, day });
        let reserved =
            tokio::task::spawn_blocking(move || store_command::run(&setup.config, command));
        reserved.await.map_err(anyhow::Error::from).flatten().map_err(|error| {
            tracing::error!("cannot reserve sequence numbers: {error:#}");
            Refusal::StoreUnavailable
        })
    }
}

impl Test {
    fn customers(&self, regime: RegimeName) -> Result<[Customer; 2]> {
        let by_ci = |path: &Path| read(path).map(Customer::Ci);
        let by_id = |path: &Path| read(path).map(Customer::Own);
        let customers = match (
            &self.ci_file,
            &self.other_ci_file,
            &self.user_id_file,
            &self.other_user_id_file,
        ) {
            (Some(first), Some(other), ..) => [by_ci(first)?, by_ci(other)?],
            (.., Some(first), Some(other)) if regime == RegimeName::AllSector => {
                [by_id(first)?, by_id(other)?]
            }
            _ => bail!("a finance provider knows its customers by CI; use --ci-file"),
        };
        ensure!(
            customers[0] != customers[1],
            "both files name the same customer; the test needs two customers"
        );
        Ok(customers)
    }
}

fn read<T>(path: &Path) -> Result<T>
where
    T: std::str::FromStr<Err: std::error::Error + Send + Sync + 'static>,
{
    files::read_secret(path)?.expose().parse().with_context(|| path.display().to_string())
}
