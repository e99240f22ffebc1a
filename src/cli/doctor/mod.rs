//! `doctor`: looks at all that the relay depends on, and says how to mend what is wrong.
//!
//! It changes nothing, and calls only the addresses that the configuration names.

mod certificates;
mod host;
mod parties;

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::{Result, ensure};
use jiff::Timestamp;

use super::{ConfigFile, check};

/// One thing that was looked at.
struct Finding {
    verdict: Verdict,
    about: String,
    found: String,
}

/// Each but the first holds what to do.
enum Verdict {
    Good,
    Warning(String),
    Failure(String),
}

pub fn run(file: &ConfigFile) -> Result<()> {
    let unusable = |error: &anyhow::Error| {
        Finding::new("configuration", format!("{error:#}"))
            .fails("correct what this names; no provider, CA or portal is called until then")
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
    if let Ok(loaded) = &loaded {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        findings.extend(runtime.block_on(parties::examine(&loaded.setup)));
        // A look-up of a name that is still under way would hold the command.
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
        // Certificates and other parties supply some of these words.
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
