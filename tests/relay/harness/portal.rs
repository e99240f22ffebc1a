//! Helpers to control and observe the sandbox's portal, and to set the relay's clock.

use std::fs;
use std::process::{Command, Output};

use jiff::civil::{Date, Weekday};
use jiff::{Timestamp, ToSpan, tz};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{Client, Clock, Request, Sandbox, faketime, run, text};

impl Sandbox {
    /// Changes `portal.json`, which the portal reads at every call.
    pub fn edit_portal(&self, change: impl FnOnce(&mut Value)) {
        let (path, draft) = (self.path("portal.json"), self.path("portal.draft"));
        let mut state = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        change(&mut state);
        fs::write(&draft, state.to_string()).unwrap();
        fs::rename(draft, path).unwrap();
    }

    pub fn portal_faults(&self, faults: &[&str]) {
        self.edit_portal(|portal| portal["faults"] = json!(faults));
    }

    /// Changes the portal's lists, and runs `registry sync`. Returns the command's output.
    pub fn sync(&self, change: impl FnOnce(&mut Value)) -> String {
        self.edit_portal(change);
        run(&mut self.command(&["registry", "sync"]))
    }

    /// The calls of one API, such as 지원-005, that the portal has answered.
    pub fn portal_calls(&self, api: &str) -> Vec<Value> {
        self.json_lines("portal.jsonl").into_iter().filter(|call| call["api"] == api).collect()
    }

    /// The bodies of 지원-005 that the portal has accepted.
    pub fn reports(&self) -> Vec<Value> {
        let accepted = self.portal_calls("지원-005").into_iter().filter(|it| it["status"] == 200);
        accepted.map(|call| call["request"].clone()).collect()
    }

    /// The complete lines of a file that a party appends to.
    pub fn json_lines(&self, name: &str) -> Vec<Value> {
        let bytes = fs::read(self.path(name)).unwrap_or_default();
        let lines = bytes.split_inclusive(|byte| *byte == b'\n').filter(|it| it.ends_with(b"\n"));
        lines.map(|line| serde_json::from_slice(line).unwrap()).collect()
    }

    /// A client that calls the relay as the portal.
    pub fn portal(&self) -> Client {
        self.client(&self.manifest["portal"], 'P')
    }

    /// `stats show`, on the relay's clock.
    pub fn statistics(&self, provider: &str, sunday: Date, kind: &str) -> Value {
        let date = compact(sunday);
        let show =
            ["stats", "show", "--provider", provider, "--inquiry-date", &date, "--type", kind];
        serde_json::from_str(&run(&mut self.on_relay_clock(&show))).unwrap()
    }

    /// Sets the clock, in Korean time, for commands run through [`Self::on_relay_clock`]. The clock
    /// keeps running.
    pub fn set_relay_clock(&self, date: Date, hour: i8, minute: i8) {
        Clock::of(self).set(&date.at(hour, minute, 0, 0).to_string());
    }

    pub fn on_relay_clock(&self, arguments: &[&str]) -> Command {
        let (mut command, clock) = (self.command(arguments), self.path("clock"));
        if clock.exists() {
            command.envs(faketime(&clock));
        }
        command
    }

    pub fn restart_on_relay_clock(&mut self, how: Signal) {
        self.stop_relay(how);
        self.start_relay(&mut self.on_relay_clock(&["serve"]));
    }
}

impl Client {
    /// 지원-001 or 지원-101, with `changes` in place of the correct fields.
    pub fn manage_token_request(&self, changes: &[(&str, &str)]) -> Request {
        let mut form = [
            ("grant_type", "client_credentials"),
            ("client_id", self.field("client_id")),
            ("client_secret", self.field("client_secret")),
            ("scope", "manage"),
        ];
        for (name, value) in changes {
            form.iter_mut().find(|(known, _)| known == name).unwrap().1 = value;
        }
        self.post_form("/mgmts/oauth/2.0/token", &form)
    }

    /// The value for `Authorization`.
    pub fn manage_token(&self) -> String {
        let reply = self.manage_token_request(&[]).send();
        format!("Bearer {}", text(&reply.json()["access_token"]))
    }
}

/// The entry of `list` that has this `org_code`.
pub fn entry<'a>(list: &'a mut Value, org_code: &str) -> &'a mut Value {
    list.as_array_mut().unwrap().iter_mut().find(|it| it["org_code"] == org_code).unwrap()
}

pub fn remove(list: &mut Value, org_code: &str) {
    list.as_array_mut().unwrap().retain(|it| it["org_code"] != org_code);
}

/// The first Sunday after today, moved by `weeks`.
pub fn sunday(weeks: i8) -> Date {
    let today = tz::offset(9).to_datetime(Timestamp::now()).date();
    today.nth_weekday(1, Weekday::Sunday).unwrap() + weeks.weeks()
}

pub fn compact(date: Date) -> String {
    date.strftime("%Y%m%d").to_string()
}

/// Runs a command that must exit with 1, and returns its error message.
#[track_caller]
pub fn failure(command: &mut Command) -> String {
    let Output { status, stderr, .. } = command.output().unwrap();
    let said = String::from_utf8_lossy(&stderr).into_owned();
    assert_eq!(status.code(), Some(1), "{said}");
    said
}
