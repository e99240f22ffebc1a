//! The operator's side: commands that succeed or fail, and a call to leave a record with.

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

    /// What a command that must succeed prints.
    pub fn operate(&self, arguments: &[&str]) -> String {
        run(&mut self.command(arguments))
    }

    /// What a command that must exit with 1 says on standard error.
    #[track_caller]
    pub fn refused(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(1), "{said}");
        said
    }

    /// The records that `history find` gives for `options`.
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

    /// Makes that call, which must succeed, and gives its transaction id.
    pub fn transfer(&self, tokens: &Tokens) -> String {
        let call = self.list_accounts(tokens);
        call.send().data();
        call.tran_id()
    }

    /// Sets a soft limit of the running relay, or without a value lifts it.
    pub fn limit(&self, resource: Resource, value: Option<u64>) {
        let (relay, maximum) =
            (Pid::from_raw(self.relay_pid().cast_signed()), getrlimit(resource).maximum);
        prlimit(relay, resource, Rlimit { current: value.or(maximum), maximum }).unwrap();
    }

    /// The volumes in a folder of `data_dir`, oldest first.
    pub fn volumes(&self, folder: &str) -> Vec<PathBuf> {
        self.stored_files(folder, "volume")
    }

    /// The log that RocksDB writes to.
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
