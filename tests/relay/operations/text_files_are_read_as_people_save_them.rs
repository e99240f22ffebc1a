//! The configuration, the registry, policies, mappings and secrets, however an editor saved them.

use std::fs;

use encoding_rs::{GBK, WINDOWS_1251};
use rustix::process::Signal;
use serde_json::json;

use crate::harness::portal::entry;
use crate::harness::saved::{IN_UNICODE, Save, assert_refused, korean, outcome, wide};
use crate::harness::{BANK, Certified, Deposit, Sandbox, Shape, text};

const CODES: &str = include_str!("../../../policies/finance/codes.toml");

const LEGACY: [(&str, Save); 2] = [
    ("CP949, and Ctrl-Z", |text| korean(&(text.replace('–', "-") + "\x1a"))),
    ("UTF-16 without a BOM", |text| wide(text, u16::to_le_bytes)),
];

/// A sandbox in which each kind of file has Korean text that appears in a reply or must be parsed.
fn in_korean() -> Sandbox {
    let sandbox = Sandbox::start();
    fs::create_dir_all(sandbox.path("정책/finance")).unwrap();
    let codes = CODES.replace("message = \"성공\"", "message = \"똑바로 처리\"");
    fs::write(sandbox.path("정책/finance/codes.toml"), codes).unwrap();
    sandbox.edit("relay.toml", |config| config["policies_dir"] = "정책".into());
    sandbox.edit("registry.toml", |registry| {
        entry(&mut registry["institutions"], BANK)["name"] = "똠방은행".into();
    });
    sandbox
}

#[test]
fn every_file_means_the_same_in_every_encoding() {
    let mut sandbox = in_korean();
    let (deposit, at_telegram) = (Deposit::new(&sandbox, &[]), sandbox.tokens("BANK000002", &[]));
    let mut paths: Vec<_> = ["relay.toml", "registry.toml", "정책/finance/codes.toml"]
        .map(|name| sandbox.path(name))
        .into();
    for folder in ["keys", "mappings"] {
        paths.extend(sandbox.path(folder).read_dir().unwrap().map(|entry| entry.unwrap().path()));
    }
    let config: serde_json::Value =
        toml::from_str(&fs::read_to_string(&paths[0]).unwrap()).unwrap();
    paths.push(sandbox.path(text(&config["portal"]["client_secret_file"])));
    let clean: Vec<_> = paths.iter().map(|path| fs::read_to_string(path).unwrap()).collect();

    for (name, save) in IN_UNICODE.into_iter().chain(LEGACY) {
        sandbox.stop_relay(Signal::TERM);
        for (path, text) in paths.iter().zip(&clean) {
            fs::write(path, save(text)).unwrap();
        }
        sandbox.start_relay(&mut sandbox.command(&["serve"]));
        deposit.call().send().data();
        let mapped = sandbox.list_accounts(&at_telegram).edited(BANK, "BANK000002").send().data();
        assert_eq!(mapped["rsp_msg"], "똑바로 처리", "{name}");
        assert!(sandbox.operate(&["registry", "show"]).contains("\"똠방은행\""), "{name}");
    }
    // A successful registry sync shows that the portal accepts the secret.
    sandbox.operate(&["registry", "sync"]);
}

#[test]
fn what_could_be_misread_is_refused_with_its_cause() {
    let sandbox = in_korean();
    let named =
        |name: &[u8]| [b"[[institutions]]\norg_code = 'A'\nname = '", name, b"'\n"].concat();
    let key = "0".repeat(64);
    for (file, bytes, cause) in [
        (
            "registry.toml",
            named(&WINDOWS_1251.encode("Банк").0),
            "nor Korean in CP949, from line 3",
        ),
        ("registry.toml", named(&GBK.encode("中国银行").0), "nor Korean in CP949, from line 3"),
        (
            "registry.toml",
            ["# 신한\n".into(), named(&korean("은행"))].concat(),
            "line 4 is not valid UTF-8",
        ),
        ("registry.toml", "a = “b”".into(), "U+201C"),
        ("registry.toml", "a\u{3000}= 1".into(), "U+3000"),
        ("keys/index.key", format!("# the index key\n{key}\n").into(), "has several lines"),
        ("정책/finance/codes.toml.txt", CODES.into(), "drop the .txt"),
    ] {
        let (path, good) = (sandbox.path(file), fs::read(sandbox.path(file)));
        fs::write(&path, bytes).unwrap();
        assert_refused(outcome(&mut sandbox.command(&["check"])), cause);
        good.map_or_else(|_| fs::remove_file(&path), |good| fs::write(&path, good)).unwrap();
    }
    fs::write(sandbox.path("정책/finance/._codes.toml"), b"\0\x05\x16\x07").unwrap();
    sandbox.operate(&["check"]);
}

#[test]
fn a_business_number_is_the_same_with_and_without_its_hyphens() {
    let sandbox = Sandbox::start();
    let ca = Certified::read(&sandbox.manifest["tls_ca"]);
    let spellings = ["1234567890", "123-45-67890", "1234-567890"];
    let callers =
        spellings.map(|it| Certified::new(&Shape::client(it), Some(&ca)).as_recipient(&sandbox));
    for registered in &spellings[..2] {
        sandbox.sync(|portal| {
            entry(&mut portal["orgs"], "RECIP00001")["serial_num"] = json!(registered);
        });
        let codes = callers.each_ref().map(|caller| caller.bank_apis().send().code());
        assert_eq!(codes, ["00000", "00000", "40103"], "{registered}");
    }

    let unnumbered = Shape { serial_numbers: Vec::new(), ..Shape::client("") };
    let unnumbered = Certified::new(&unnumbered, Some(&ca));
    let digest = openssl::sha::sha256(&unnumbered.chain[0].to_der().unwrap());
    let printed = format!("sha256:{}", digest.map(|byte| format!("{byte:02X}")).join(":"));
    sandbox.sync(|portal| entry(&mut portal["orgs"], "RECIP00001")["serial_num"] = json!(printed));
    unnumbered.as_recipient(&sandbox).bank_apis().send().data();
}
