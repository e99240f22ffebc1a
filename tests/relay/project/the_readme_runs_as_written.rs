use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::harness::run;

#[test]
fn the_curl_walk_through_gives_the_codes_in_its_comments() {
    let mut blocks = include_str!("../../../README.md").split("```sh\n");
    let block = blocks.find(|block| block.contains("mydata-sandbox up")).unwrap();
    let script = block.split("```").next().unwrap();

    let dir = tempfile::tempdir().unwrap();
    let built = Path::new(env!("CARGO_BIN_EXE_mydata-relay")).parent().unwrap();
    std::fs::create_dir(dir.path().join("target")).unwrap();
    std::os::unix::fs::symlink(built, dir.path().join("target/release")).unwrap();
    let printed = run(Command::new("timeout").args(["60", "bash", "-c", script]).current_dir(&dir));

    let lines: Vec<Value> =
        printed.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
    let (records, replies): (Vec<_>, Vec<_>) =
        lines.iter().partition(|line| line.get("kind").is_some());
    let codes: Vec<_> = replies.iter().map(|reply| &reply["rsp_code"]).collect();
    assert_eq!(codes, ["00000", "40105", "40103", "00000", "40101"], "{printed}");
    assert_eq!(replies[0]["trans_cnt"], "2");
    assert!(records.iter().any(|record| record["kind"] == "consent_withdrawn"), "{printed}");
}
