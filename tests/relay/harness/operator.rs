//! Helpers for operator commands, and a call that leaves a history record.

use std::path::PathBuf;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use serde_json::Value;

use super::{BANK, Client, Request, Sandbox, Tokens, run};

impl Sandbox {
    /// A browser with an operator's certificate, at the console.
    pub fn operator(&self) -> Client {
        let mut party = self.manifest["operator"].clone();
        party["org_code"] = "OPERATOR01".into();
        self.client(&party, 'M').at(self.node("admin_url"))
    }

    /// Runs a command that must succeed, and returns its standard output.
    pub fn operate(&self, arguments: &[&str]) -> String {
        run(&mut self.command(arguments))
    }

    /// Runs a command that must exit with 1, and returns its standard error.
    #[track_caller]
    pub fn refused(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(1), "{said}");
        said
    }

    /// The records that `history find` prints for `options`.
    pub fn find(&self, options: &[&str]) -> Vec<Value> {
        let lines = self.operate(&[&["history", "find", "--format", "jsonl"], options].concat());
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The first recipient's call for the bank's list of accounts.
    pub fn list_accounts(&self, tokens: &Tokens) -> Request {
        self.recipient(0)
            .get(&format!("/v1/bank/accounts?org_code={BANK}&limit=5"))
            .token(&tokens.access)
    }

    /// Makes the [`Self::list_accounts`] call, which must succeed. Returns the transaction id.
    pub fn transfer(&self, tokens: &Tokens) -> String {
        let call = self.list_accounts(tokens);
        call.send().data();
        call.tran_id()
    }

    /// Sets a soft resource limit of the running relay. `None` lifts the limit.
    pub fn limit(&self, resource: Resource, value: Option<u64>) {
        let (relay, maximum) =
            (Pid::from_raw(self.relay_pid().cast_signed()), getrlimit(resource).maximum);
        prlimit(relay, resource, Rlimit { current: value.or(maximum), maximum }).unwrap();
    }

    /// The volumes in a folder of `data_dir`, oldest first.
    pub fn volumes(&self, folder: &str) -> Vec<PathBuf> {
        self.stored_files(folder, "volume")
    }

    /// RocksDB's current write-ahead log.
    pub fn store_log(&self) -> PathBuf {
        self.stored_files("store", "log").pop().unwrap()
    }

    fn stored_files(&self, folder: &str, extension: &str) -> Vec<PathBuf> {
        let entries = self.path("data").join(folder).read_dir().unwrap();
        let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        paths.retain(|path| path.extension().is_some_and(|it| it == extension));
        paths.sort();
        paths
    }
}
