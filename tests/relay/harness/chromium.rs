//! Headless Chromium with JavaScript off, driven through WebDriver.

use std::fs::{self, File};
use std::io::{self, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::process::PATIENCE;
use super::{Process, Reply, run, text, wait_until};

pub struct Chromium {
    address: String,
    session: String,
    _driver: Process,
    _profile: TempDir,
}

impl Chromium {
    pub const WIDTH: u32 = 360;

    /// Starts with a phone-sized screen.
    pub fn start() -> Self {
        Self::start_with(tempfile::tempdir().unwrap(), |_| {})
    }

    /// Starts with a desktop-sized window. Presents the `cert` and `key` of `party` to the site of
    /// `url`.
    pub fn at_a_desk(party: &Value, url: &str) -> Self {
        let home = tempfile::tempdir().unwrap();
        let (store, bundle) = (home.path().join(".pki/nssdb"), home.path().join("own.p12"));
        fs::create_dir_all(&store).unwrap();
        let store = format!("sql:{}", store.display());
        run(Command::new("openssl")
            .args(["pkcs12", "-export", "-passout", "pass:", "-in", text(&party["cert"])])
            .args(["-inkey", text(&party["key"]), "-out"])
            .arg(&bundle));
        run(Command::new("certutil").args(["-N", "--empty-password", "-d", &store]));
        run(Command::new("pk12util").args(["-W", "", "-d", &store, "-i"]).arg(&bundle));
        let site = url::Url::parse(url).unwrap().origin().ascii_serialization();
        Self::start_with(home, |options| {
            options.as_object_mut().unwrap().remove("mobileEmulation");
            options["args"].as_array_mut().unwrap().push("--window-size=1280,900".into());
            options["prefs"]["profile.content_settings.exceptions.auto_select_certificate"] =
                json!({ format!("{site},*"): { "setting": { "filters": [{}] } } });
        })
    }

    fn start_with(profile: TempDir, adjust: impl FnOnce(&mut Value)) -> Self {
        let (log, mut driver) = (profile.path().join("driver.log"), Command::new("chromedriver"));
        driver.env("HOME", profile.path());
        let driver = Process::start(driver.arg("--port=0").stdout(File::create(&log).unwrap()));
        let port = || {
            let log = fs::read_to_string(&log).ok()?;
            Some(log.split_once("successfully on port ")?.1.split_once('.')?.0.to_owned())
        };
        wait_until("chromedriver listens", || port().is_some());
        let own_profile = format!("--user-data-dir={}", profile.path().join("profile").display());
        let mut arguments = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-dev-shm-usage",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            &own_profile,
        ];
        // Chromium's own sandbox refuses to start as root.
        arguments.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let mut options = json!({
            "args": arguments,
            "prefs": { "profile.managed_default_content_settings.javascript": 2 },
            "mobileEmulation": { "deviceMetrics": {
                "width": Self::WIDTH, "height": 740, "pixelRatio": 1, "touch": false,
            } },
        });
        adjust(&mut options);
        let wanted = json!({
            "acceptInsecureCerts": true,
            "timeouts": { "implicit": PATIENCE.as_millis() / 2 },
            "goog:chromeOptions": options,
        });
        let address = format!("127.0.0.1:{}", port().unwrap());
        let mut this = Self { address, session: String::new(), _driver: driver, _profile: profile };
        let started = this.post("", &json!({ "capabilities": { "alwaysMatch": wanted } }));
        this.session = format!("/{}", text(&started["sessionId"]));
        this
    }

    /// Runs a WebDriver session command, such as `/title`.
    pub fn get(&self, path: &str) -> Value {
        Self::value(self.send("GET", path, ""))
    }

    pub fn post(&self, path: &str, body: &Value) -> Value {
        Self::value(self.send("POST", path, &body.to_string()))
    }

    /// Waits for elements that match `css`. Returns each element's WebDriver path.
    pub fn find(&self, css: &str) -> Vec<String> {
        let found = self.post("/elements", &json!({ "using": "css selector", "value": css }));
        let path = |element: &Value| {
            format!("/element/{}", text(element.as_object().unwrap().values().next().unwrap()))
        };
        let paths: Vec<_> = found.as_array().unwrap().iter().map(path).collect();
        assert!(!paths.is_empty(), "no {css} in {}", self.get("/source"));
        paths
    }

    pub fn click(&self, css: &str) {
        self.post(&format!("{}/click", self.find(css)[0]), &json!({}));
    }

    pub fn type_in(&self, css: &str, keys: &str) {
        self.post(&format!("{}/value", self.find(css)[0]), &json!({ "text": keys }));
    }

    /// Runs a DevTools Protocol command.
    pub fn devtools(&self, command: &str, parameters: &Value) -> Value {
        self.post("/goog/cdp/execute", &json!({ "cmd": command, "params": parameters }))
    }

    /// Saves the whole page as `target/tmp/NAME.png`, for people to look at.
    pub fn screenshot(&self, name: &str) {
        let shot =
            self.devtools("Page.captureScreenshot", &json!({ "captureBeyondViewport": true }));
        let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.png"));
        fs::write(file, BASE64_STANDARD.decode(text(&shot["data"])).unwrap()).unwrap();
    }

    fn send(&self, method: &str, path: &str, body: &str) -> io::Result<Reply> {
        let mut stream = TcpStream::connect(&self.address)?;
        stream.set_read_timeout(Some(2 * PATIENCE))?;
        let (session, length) = (&self.session, body.len());
        let head = format!("{method} /session{session}{path} HTTP/1.1\r\nhost: {}", self.address);
        stream.write_all(format!("{head}\r\ncontent-length: {length}\r\n\r\n{body}").as_bytes())?;
        Reply::read(&mut BufReader::new(stream))
    }

    fn value(reply: io::Result<Reply>) -> Value {
        let reply = reply.unwrap();
        assert_eq!(reply.status, 200, "{}", reply.body);
        reply.json()["value"].take()
    }
}

impl Drop for Chromium {
    /// Closes the browser, which would otherwise outlive its driver.
    fn drop(&mut self) {
        self.send("DELETE", "", "").ok();
    }
}
