use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use rocksdb::{DB, IteratorMode, Options};
use rustix::process::Signal;

use crate::harness::{BANK, Sandbox, wait_until};

const VERIFY: &[&str] = &["history", "verify"];

/// Lets `edit` change or delete the block that contains the record of `tran_id`. The relay must be
/// stopped.
fn edit_block(
    sandbox: &Sandbox,
    tran_id: &str,
    edit: impl FnOnce(Vec<u8>, usize) -> Option<Vec<u8>>,
) {
    let (path, options) = (sandbox.path("data/store"), Options::default());
    let store = DB::open_cf(&options, &path, DB::list_cf(&options, &path).unwrap()).unwrap();
    let tail = store.cf_handle("history").unwrap();
    let mut blocks = store.iterator_cf(tail, IteratorMode::Start).map(Result::unwrap);
    let (at, key, block) = blocks
        .find_map(|(key, block)| {
            Some((memchr::memmem::find(&block, tran_id.as_bytes())?, key, block))
        })
        .unwrap();
    match edit(block.into_vec(), at) {
        Some(block) => store.put_cf(tail, key, block).unwrap(),
        None => store.delete_cf(tail, key).unwrap(),
    }
}

fn sequence(sandbox: &Sandbox, tran_id: &str) -> u64 {
    sandbox.record(tran_id)["seq"].as_u64().unwrap()
}

#[test]
fn an_untouched_history_holds_while_serving_after_a_crash_and_after_a_stop() {
    let mut sandbox = Sandbox::start();
    sandbox.reconfigure(|config| config["history"] = serde_json::json!({ "seal_interval": "1h" }));
    let tokens = sandbox.tokens(BANK, &[]);
    assert!(sandbox.operate(VERIFY).contains("chained, but not sealed yet"));
    sandbox.transfer(&tokens);
    sandbox.stop_relay(Signal::KILL);
    assert!(sandbox.operate(VERIFY).contains("chained, but not sealed yet"));
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    sandbox.transfer(&tokens);
    sandbox.stop_relay(Signal::TERM);
    assert!(!sandbox.operate(VERIFY).contains("not sealed"));
}

#[test]
fn a_changed_or_cut_tail_is_named_and_keeps_the_relay_from_signing_over_it() {
    let mut sandbox = Sandbox::start();
    sandbox
        .reconfigure(|config| config["history"] = serde_json::json!({ "seal_interval": "50ms" }));
    let tokens = sandbox.tokens(BANK, &[]);
    let changed = sandbox.transfer(&tokens);
    let at = sequence(&sandbox, &changed);
    let last = sandbox.transfer(&tokens);
    wait_until("all is sealed", || !sandbox.operate(VERIFY).contains("not sealed"));
    sandbox.stop_relay(Signal::KILL);

    edit_block(&sandbox, &last, |_, _| None);
    let said = sandbox.refused(VERIFY);
    assert!(
        said.contains(&format!("record {}: sealed at", at + 2))
            && said.contains("cut from the end"),
        "{said}"
    );
    edit_block(&sandbox, &changed, |mut block, at| {
        block[at] = b'X';
        Some(block)
    });
    let fault = format!("record {at} was changed");
    assert!(sandbox.refused(VERIFY).contains(&fault));
    assert!(sandbox.refused(&["serve"]).contains(&fault));

    // `reseal` accepts the loss, so the relay can serve. The changed record still fails
    // verification.
    sandbox.operate(&["history", "reseal", "--reason", "disk replaced"]);
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    assert!(sandbox.refused(VERIFY).contains(&fault));
    assert!(
        sandbox
            .operate(&["history", "find", "--kind", "operator"])
            .contains("history reseal: disk replaced")
    );
}

#[test]
fn a_damaged_missing_or_swapped_volume_is_named() {
    let mut sandbox = Sandbox::start();
    let tokens = sandbox.tokens(BANK, &[]);
    sandbox.reconfigure(|_| {});
    let call = sandbox.transfer(&tokens);
    sandbox.stop_relay(Signal::TERM);
    let [first, second] = &sandbox.volumes("history")[..] else { panic!("not two volumes") };
    let intact = fs::read(first).unwrap();

    let mut damaged = intact.clone();
    damaged[40] ^= 1;
    for bytes in [damaged, intact[..intact.len() - 1].to_vec(), fs::read(second).unwrap()] {
        fs::write(first, bytes).unwrap();
        let said = sandbox.refused(VERIFY);
        assert!(said.contains(first.to_str().unwrap()) && said.contains("records 0 to "), "{said}");
    }
    fs::remove_file(first).unwrap();
    assert!(sandbox.refused(VERIFY).contains(": missing"));
    let export = sandbox.command(&["history", "export"]).output().unwrap();
    assert!(!export.status.success() && String::from_utf8(export.stdout).unwrap().contains(&call));

    fs::write(first, intact).unwrap();
    sandbox.operate(VERIFY);
    fs::remove_file(sandbox.path("data/history/end.seal")).unwrap();
    assert!(sandbox.refused(VERIFY).contains("end.seal is missing"));
}

#[test]
fn seals_kept_elsewhere_expose_a_rollback_with_only_the_public_key() {
    let mut sandbox = Sandbox::start();
    let [kept, public, backup] =
        ["kept.seals", "seal.pem", "backup"].map(|name| sandbox.path(name));
    let [kept, public, backup] = [&kept, &public, &backup].map(|path| path.to_str().unwrap());
    sandbox
        .reconfigure(|config| config["history"] = serde_json::json!({ "checkpoint_file": kept }));
    let tokens = sandbox.tokens(BANK, &[]);
    sandbox.operate(&["backup", "--to", backup]);
    sandbox.transfer(&tokens);
    let seal = sandbox.operate(&["history", "seal"]);
    let pem = sandbox.operate(&["keys", "public"]);
    sandbox.stop_relay(Signal::TERM);
    assert!(fs::read_to_string(kept).unwrap().ends_with(&seal));

    // OpenSSL independently verifies the format that docs/operate/history.md documents for
    // auditors.
    let words: Vec<_> = seal.split_whitespace().collect();
    let key = openssl::pkey::PKey::public_key_from_pem(pem.as_bytes()).unwrap();
    let mut referee = openssl::sign::Verifier::new_without_digest(&key).unwrap();
    let signature = BASE64_STANDARD.decode(words[6]).unwrap();
    assert!(referee.verify_oneshot(&signature, words[..5].join(" ").as_bytes()).unwrap());

    fs::write(public, pem).unwrap();
    fs::remove_dir_all(sandbox.path("keys")).unwrap();
    let audit = ["history", "verify", "--public-keys", public];
    sandbox.operate(&audit);
    sandbox.edit("relay.toml", |config| config["data_dir"] = backup.into());
    assert!(sandbox.refused(&audit).contains("cut from the end"));

    fs::write(kept, seal.replacen(" end ", " end 1", 1)).unwrap();
    assert!(sandbox.refused(&audit).contains("line 1: signature verification failed"));
}
