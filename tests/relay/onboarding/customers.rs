//! Runs `provider test` with the sandbox's generated subjects.

use std::fs;
use std::process::Command;

use crate::harness::Sandbox;

/// The command, with the first two subjects as the test customers.
pub fn test_command(sandbox: &Sandbox, provider: &str) -> Command {
    with_files(sandbox, provider, "ci", [sandbox.ci(0), sandbox.ci(1)])
}

/// `kind` is `ci` or `user-id`.
pub fn with_files(sandbox: &Sandbox, provider: &str, kind: &str, customers: [&str; 2]) -> Command {
    let mut command = sandbox.command(&["provider", "test", "--provider", provider]);
    for (prefix, customer) in ["", "other-"].into_iter().zip(customers) {
        let file = sandbox.path(&format!("{prefix}customer"));
        fs::write(&file, format!("{customer}\r\n")).unwrap();
        command.arg(format!("--{prefix}{kind}-file")).arg(file);
    }
    command
}
