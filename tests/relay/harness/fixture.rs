//! A release's folder from `tests/fixtures/`, unpacked. The clock is set back to the day that the
//! fixture was made.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::Command;

use jiff::Timestamp;
use serde_json::Value;
use tempfile::TempDir;

use super::stored::files;
use super::{
    Answer, Backend, Clock, Database, Process, faketime, free_port, relay_command, run, wait_until,
};

pub struct Fixture {
    pub database: Option<Database>,
    /// Simulates every provider, every CA and the portal.
    pub others: Backend,
    /// The placeholders for addresses in the configuration and the probes, with their values.
    places: Vec<(&'static str, String)>,
    _claims: [UdpSocket; 3],
    dir: TempDir,
}

impl Fixture {
    /// One archive for each release, oldest first. An example of `name` is `finance-rocksdb`.
    pub fn archives(name: &str) -> Vec<PathBuf> {
        let all = files(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")).into_keys();
        let named: Vec<_> = all.filter(|path| path.ends_with(format!("{name}.tar.gz"))).collect();
        assert!(!named.is_empty(), "no release has the fixture {name}");
        named
    }

    pub fn unpack(archive: &Path) -> Self {
        let dir = tempfile::tempdir().unwrap();
        run(Command::new("tar").arg("-xzof").arg(archive).current_dir(&dir));
        let read = |name| fs::read(dir.path().join(name));
        let database = read("dump.sql").ok().map(|dump| {
            let database = Database::start();
            database.load(&dump);
            database
        });
        let reply: Value = serde_json::from_slice(&read("provider.json").unwrap()).unwrap();
        let others = Backend::start(move |_| Answer::json(&reply));
        let ports = [(); 3].map(|()| free_port());
        let listeners = ["@PARTNER@", "@PAGES@", "@ADMIN@"].into_iter().zip(&ports);
        let mut places: Vec<_> =
            listeners.map(|(name, (port, _))| (name, format!("127.0.0.1:{port}"))).collect();
        places.push(("@OTHERS@", others.url().replace("http://", "")));
        places.extend(database.as_ref().map(|database| ("@POSTGRES@", database.url())));

        let fixture = Self { database, others, places, _claims: ports.map(|it| it.1), dir };
        fs::write(fixture.path("relay.toml"), fixture.read("relay.toml")).unwrap();
        fixture.set_clock(0);
        fixture
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Reads a text file, and fills in this run's addresses.
    pub fn read(&self, name: &str) -> String {
        let text = fs::read_to_string(self.path(name)).unwrap();
        self.places.iter().fold(text, |text, (name, address)| text.replace(name, address))
    }

    /// Callers use this clock too, so no certificate or token in a fixture ever expires.
    pub fn set_clock(&self, minutes_later: i64) {
        let noted_at: i64 = self.read("noted_at").trim().parse().unwrap();
        let time = noted_at + 60 * (1 + minutes_later);
        Clock(self.path("clock")).shift(time - Timestamp::now().as_second());
    }

    /// Runs any program in the fixture's folder, on the fixture's clock. `mydata-relay` means the
    /// binary under test.
    pub fn command(&self, words: &[&str]) -> Command {
        let relay = PathBuf::from(relay_command().get_program());
        let path =
            format!("{}:{}", relay.parent().unwrap().display(), std::env::var("PATH").unwrap());
        let mut command = Command::new("env");
        command.args(words).current_dir(&self.dir).env("PATH", path);
        command.envs(faketime(&self.path("clock")));
        // Only `serve` runs long enough to need to see clock changes.
        if !words.contains(&"serve") {
            command.env_remove("FAKETIME_NO_CACHE");
        }
        command
    }

    /// Starts the relay, and waits until it is ready.
    pub fn serve(&self) -> Process {
        let log = File::create(self.path("relay.log")).unwrap();
        let mut relay = Process::start(self.relay(&["serve"]).stderr(log));
        wait_until("the relay is ready", || {
            assert!(relay.exit_status().is_none(), "{}", self.read("relay.log"));
            self.read("relay.log").contains("serving")
                && self.relay(&["ready"]).output().unwrap().status.success()
        });
        relay
    }

    pub fn relay(&self, arguments: &[&str]) -> Command {
        self.command(&[&["mydata-relay"], arguments, &["--config", "relay.toml"]].concat())
    }
}
