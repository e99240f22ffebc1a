//! `doctor`: checks everything that the relay depends on, and says how to fix each problem.
//!
//! The command changes nothing, and calls only the addresses that the configuration names.

mod certificates;
mod host;
mod memory;
mod parties;

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::{Result, ensure};
use jiff::Timestamp;

use super::{ConfigFile, check};

/// The result of one check.
struct Finding {
    verdict: Verdict,
    about: String,
    found: String,
}

/// `Warning` and `Failure` contain advice for the operator.
enum Verdict {
    Good,
    Warning(String),
    Failure(String),
}

pub fn run(file: &ConfigFile) -> Result<()> {
    let unusable = |error: &anyhow::Error| {
        Finding::new("configuration", format!("{error:#}")).fails(
            "fix this error and run `doctor` again; providers, CAs and the portal were not \
             checked",
        )
    };
    let config = match file.load() {
        Ok(config) => config,
        Err(error) => return print(&[unusable(&error)]),
    };
    let loaded = check::load(&file.config);
    let mut findings =
        vec![loaded.as_ref().map_or_else(unusable, |_| Finding::new("configuration", "valid"))];
    findings.extend(certificates::examine(&config, Timestamp::now()));
    findings.extend(host::examine(&config));
    findings.extend(memory::examine(&config));
    if let Ok(loaded) = &loaded {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        findings.extend(runtime.block_on(parties::examine(&loaded.setup)));
        // Otherwise an unfinished DNS look-up would keep the command from exiting.
        runtime.shutdown_background();
    }
    print(&findings)
}

fn print(findings: &[Finding]) -> Result<()> {
    let (mut lines, mut warnings, mut failures) = (Vec::new(), 0, 0);
    for Finding { verdict, about, found } in findings {
        let (word, advice) = match verdict {
            Verdict::Good => ("ok", None),
            Verdict::Warning(advice) => ("warn", Some((advice, &mut warnings))),
            Verdict::Failure(advice) => ("FAIL", Some((advice, &mut failures))),
        };
        // Parts of this text come from certificates and other parties, so remove control
        // characters.
        lines.push(format!("{word:4}  {about}: {}", found.replace(char::is_control, " ")));
        if let Some((advice, count)) = advice {
            lines.push(format!("      -> {advice}"));
            *count += 1;
        }
    }
    let summary = format!("checks: {}, warnings: {warnings}, failures: {failures}", findings.len());
    let printed = writeln!(io::stdout(), "{}\n\n{summary}", lines.join("\n"));
    ensure!(failures == 0, "{failures} of the checks failed");
    Ok(printed?)
}

impl Finding {
    fn new(about: impl Display, found: impl Display) -> Self {
        Self { verdict: Verdict::Good, about: about.to_string(), found: found.to_string() }
    }

    fn warns(self, advice: impl Display) -> Self {
        Self { verdict: Verdict::Warning(advice.to_string()), ..self }
    }

    fn fails(self, advice: impl Display) -> Self {
        Self { verdict: Verdict::Failure(advice.to_string()), ..self }
    }
}
