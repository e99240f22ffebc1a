//! The encodings and line endings that editors save, and helpers to run commands on such files.

use std::fs;
use std::process::Command;

use encoding_rs::EUC_KR;

use super::relay_command;

/// Far more memory than any call or command needs, but far less than a bug that multiplies a size
/// would need.
pub const MEMORY_CAP: [&str; 2] = ["prlimit", "--data=402653184"];

pub const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/config/mappings");

pub type Save = fn(&str) -> Vec<u8>;

/// The ways of saving that keep the text in Unicode.
pub const IN_UNICODE: [(&str, Save); 5] = [
    ("a BOM", |text| format!("\u{feff}{text}").into()),
    ("CRLF, and blank lines after", |text| (text.replace('\n', "\r\n") + " \r\n\r\n").into()),
    ("UTF-16", |text| wide(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes)),
    ("UTF-16BE", |text| wide(&format!("\u{feff}{text}"), u16::to_be_bytes)),
    ("CR alone", |text| text.replace('\n', "\r").into()),
];

pub fn korean(text: &str) -> Vec<u8> {
    let (bytes, _, has_unmappable) = EUC_KR.encode(text);
    assert!(!has_unmappable, "{text}");
    bytes.into_owned()
}

pub fn wide(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

/// A command's output, or its error message if it failed.
pub fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    match output.status.code() {
        Some(0) => Ok(String::from_utf8(output.stdout).unwrap()),
        Some(1) => Err(String::from_utf8(output.stderr).unwrap()),
        _ => panic!("{output:?}"),
    }
}

/// The outcome of `mydata-relay ARGUMENTS FILE` under the memory cap, in the examples' folder.
pub fn with_file(arguments: &str, bytes: impl AsRef<[u8]>) -> Result<String, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    let mut command = Command::new(MEMORY_CAP[0]);
    command.arg(MEMORY_CAP[1]).arg(relay_command().get_program()).current_dir(EXAMPLES);
    outcome(command.args(arguments.split(' ')).arg(file.path()))
}

/// Arguments for [`with_file`]: the list of accounts or phone lines, through each adapter.
pub const STANDARD: &str = "normalise --industry bank --api BA01";
pub const JSON: &str = "normalise --industry telecom --api TC01 --mapping telecom-json.toml";
pub const XML: &str = "normalise --industry capital --api CP01 --mapping capital-xml.toml";
pub const TELEGRAM: &str = "normalise --industry bank --api BA01 --mapping bank-telegram.toml";

/// A reply for [`XML`] with one account, and `more` in its body.
pub fn xml_reply(more: &str) -> String {
    format!(
        "<Response><Result>OK</Result>\n<Body><RegDate>2020-02-29</RegDate><AccountCnt>1</AccountCnt>\n\
         <AccountList><Row><AccountNum>710</AccountNum><ProdName>할부 대출</ProdName>\
         <AccountType>3500</AccountType><AccountStatus>01</AccountStatus></Row></AccountList>\
         {more}</Body></Response>"
    )
}

#[track_caller]
pub fn assert_refused(outcome: Result<String, String>, cause: &str) {
    let said = outcome.expect_err(cause);
    assert!(said.contains(cause), "no {cause:?} in {said}");
}
