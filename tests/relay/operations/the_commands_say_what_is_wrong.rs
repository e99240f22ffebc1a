//! Running the relay: `check`, `serve` and `normalise`, their exit codes, the log and the metrics.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{BANK, Deposit, Sandbox, relay_command, run};

/// Asserts the exit code, and that standard error has each of `words`.
#[track_caller]
fn assert_fails(command: &mut Command, code: i32, words: &[&str]) {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{command:?}: {said}");
    assert!(
        output.stdout.is_empty() && words.iter().all(|word| said.contains(word)),
        "{words:?}: {said}"
    );
}

#[test]
fn check_names_the_file_and_the_key() {
    let sandbox = Sandbox::start();
    let check = || sandbox.command(&["check"]);
    assert!(run(&mut check()).contains("is valid"));

    let others_key = &sandbox.manifest["recipients"][0]["key"];
    let bank = format!("/providers/{BANK}");
    for (file, table, key, value, named) in [
        ("relay.toml", "", "colour", json!(1), "colour"),
        ("relay.toml", "", "workers", json!(-1), "workers"),
        ("relay.toml", "", "keys_dir", json!("nowhere"), "keys_dir"),
        ("relay.toml", "", "policies_dir", json!("nowhere"), "policies_dir"),
        ("relay.toml", "", "data_dir", json!("relay.toml"), "data_dir"),
        ("relay.toml", "", "tokens", json!({ "algorithm": "ES256" }), "tokens.algorithm"),
        ("relay.toml", "/partner", "listen", json!("8443"), "partner.listen"),
        ("relay.toml", "/partner", "cert_file", json!("nowhere"), "`partner`: `cert_file`"),
        ("relay.toml", "/partner", "key_file", others_key.clone(), "`partner`: `key_file`"),
        ("relay.toml", "/partner", "client_ca_files", json!(["relay.toml"]), "client_ca_files"),
        ("relay.toml", "/partner", "crl_files", json!(["relay.toml"]), "crl_files"),
        ("relay.toml", "/pages", "key_file", json!("nowhere"), "`pages`: `key_file`"),
        ("relay.toml", "/limits/rates/0", "api", json!("XX99"), "limits.rates[0].api"),
        ("relay.toml", &bank, "timeout", json!("soon"), "BANK000001.timeout"),
        ("relay.toml", &bank, "time_out", json!("1s"), "time_out"),
        ("relay.toml", &bank, "industry", json!("bakery"), "providers.BANK000001"),
        ("relay.toml", &bank, "apis", json!(["CD01"]), "CD01"),
        ("relay.toml", &bank, "endpoints", json!(["https://127.0.0.1"]), "tls.ca_file"),
        ("relay.toml", &format!("{bank}/login"), "url", json!("bank.example:443/login"), "login"),
        ("registry.toml", "/institutions/0", "colour", json!(1), "colour"),
        ("registry.toml", "/institutions/1", "ips", json!(["127.0.0"]), "institutions[1].ips"),
        (
            "registry.toml",
            "/institutions/2",
            "np_times",
            json!(["22-06"]),
            "institutions[2].np_times",
        ),
        ("registry.toml", "/institutions/0", "serial_num", json!("0008200001 "), "serial_num"),
        (
            "registry.toml",
            "/services/0",
            "client_secret_sha256",
            json!("x"),
            "client_secret_sha256",
        ),
        ("registry.toml", "/services/0", "redirect_uris", json!(["/callback"]), "/callback"),
    ] {
        let good = fs::read(sandbox.path(file)).unwrap();
        sandbox.edit(file, |document| document.pointer_mut(table).unwrap()[key] = value);
        assert_fails(&mut check(), 1, &[file, named]);
        fs::write(sandbox.path(file), good).unwrap();
    }

    for name in ["MYDATA_RELAY_LOG_LEVEL", "MYDATA_RELAY_EDGE__IDLE_TIMEOUT"] {
        assert_fails(check().env(name, "debug"), 1, &[name]);
    }
    let timeout = format!("MYDATA_RELAY_PROVIDERS__{BANK}__TIMEOUT");
    run(check().env(&timeout, "3s"));
    assert_fails(check().env(&timeout, "soon"), 1, &["BANK000001.timeout"]);

    assert_fails(&mut sandbox.command(&["serve"]), 1, &["partner.listen"]);
    let mut second = sandbox.command(&["serve"]);
    for listener in ["PARTNER", "PAGES", "ADMIN"] {
        second.env(format!("MYDATA_RELAY_{listener}__LISTEN"), "127.0.0.1:0");
    }
    assert_fails(&mut second, 1, &["another relay is using it"]);
    assert_fails(relay_command().args(["check", "--config", "nowhere.toml"]), 1, &["nowhere.toml"]);
    for usage in [&[][..], &["check"], &["dance"], &["serve", "--colour"]] {
        assert_fails(relay_command().args(usage), 2, &["Usage"]);
    }
}

#[test]
fn normalise_prints_the_standard_reply_or_the_field_at_fault() {
    let folder = tempfile::tempdir().unwrap();
    let normalise = |api: &str, balance: &str| {
        let row = format!(
            r#"{{"balance_amt": {balance}, "withdrawable_amt": 0, "offered_rate": 2.310}}"#
        );
        let file = folder.path().join("reply.json");
        fs::write(
            &file,
            format!(r#"{{"rsp_code": "00000", "rsp_msg": "성공", "detail_list": [{row}]}}"#),
        )
        .unwrap();
        let mut command = relay_command();
        command.args(["normalise", "--api", api, "--industry", "bank"]).arg(file);
        command
    };
    let expected = json!({
        "rsp_code": "00000", "rsp_msg": "성공", "detail_cnt": "1",
        "detail_list": [{ "balance_amt": "10.10", "withdrawable_amt": "0", "offered_rate": "2.310" }],
    });
    assert_eq!(run(&mut normalise("BA03", "10.10")).parse::<Value>().unwrap(), expected);
    assert_fails(&mut normalise("BA03", "null"), 1, &["reply.json", "detail_list[0].balance_amt"]);
    assert_fails(&mut normalise("CD01", "1"), 1, &["CD01"]);
}

#[test]
fn the_json_log_carries_transaction_ids_and_callers_cannot_add_metric_series() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    sandbox.reconfigure(|config| config["log"] = json!({ "format": "json", "level": "debug" }));
    let (served, refused) = (deposit.call(), deposit.call().token("x"));
    served.send().data();
    refused.send();
    for (call, key, value) in [(served, "rsp_code", "00000"), (refused, "reason", "token_invalid")]
    {
        sandbox.wait_for_log(&call.tran_id());
        let log = sandbox.log();
        let line: Value =
            log.lines().find(|line| line.contains(&call.tran_id())).unwrap().parse().unwrap();
        assert_eq!([&line["tran_id"], &line[key]], [&call.tran_id(), value]);
    }
    let labels = format!(r#"api="BA04",provider="{BANK}",rsp_code="00000""#);
    assert_eq!(sandbox.metric("calls_total", &labels), 1);
    assert_eq!(sandbox.metric("history_records_total", ""), 2);

    let series_after_noise = |noise: u32| {
        deposit.call().edited(BANK, &format!("NOBODY{noise}")).send();
        deposit.call().edited("deposit", &noise.to_string()).send();
        sandbox.admin("/metrics").unwrap().body.lines().count()
    };
    assert_eq!(series_after_noise(1), series_after_noise(2));
}
