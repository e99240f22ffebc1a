use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;

use crate::harness::{BANK, Sandbox, Tokens, run, text};

fn signed_with(tokens: &Tokens) -> String {
    jsonwebtoken::decode_header(&tokens.access).unwrap().kid.unwrap()
}

#[test]
fn a_backup_taken_under_load_brings_back_tokens_withdrawals_and_history() {
    let mut sandbox = Sandbox::start();
    let [kept, revoked] = ["0", "1"].map(|subject| sandbox.tokens(BANK, &["--subject", subject]));
    sandbox.reconfigure(|_| {});
    let consent = sandbox.record(&sandbox.transfer(&revoked))["consent_id"].clone();
    sandbox.operate(&["consent", "revoke", text(&consent), "--reason", "asked"]);
    let (before, backup) = (sandbox.history(), sandbox.path("backup"));
    let [take, restore] =
        [["backup", "--to"], ["restore", "--from"]].map(|[a, b]| [a, b, backup.to_str().unwrap()]);

    let is_done = AtomicBool::new(false);
    let taken = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                sandbox.transfer(&kept);
            }
        });
        let taken = sandbox.command(&take).output();
        is_done.store(true, Ordering::Relaxed);
        taken.unwrap()
    });
    assert!(taken.status.success(), "{taken:?}");
    let later = sandbox.transfer(&kept);
    assert!(sandbox.refused(&take).contains("is not empty"));
    assert!(sandbox.refused(&restore).contains("already has a store"));

    // A backup must still be restorable after a command has read it directly.
    let read = run(sandbox.command(&["history", "export"]).env("MYDATA_RELAY_DATA_DIR", &backup));
    assert!(read.contains("consent_withdrawn") && !read.contains(&later));

    sandbox.stop_relay(Signal::KILL);
    fs::remove_dir_all(sandbox.path("data")).unwrap();
    let volume =
        fs::read_dir(backup.join("history")).unwrap().map(|it| it.unwrap().path()).min().unwrap();
    for (path, fault) in [
        (volume, "has changed since the backup"),
        (sandbox.path("keys/storage-1.key"), "lacks the backup's keys"),
    ] {
        let intact = fs::read(&path).unwrap();
        fs::write(&path, "ab".repeat(32)).unwrap();
        let said = sandbox.refused(&restore);
        assert!(said.contains(fault), "{said}");
        fs::write(&path, intact).unwrap();
    }
    sandbox.operate(&restore);
    sandbox.start_relay(&mut sandbox.command(&["serve"]));

    assert!(sandbox.history().starts_with(&before));
    assert!(sandbox.find(&["--tran-id", &later]).is_empty());
    sandbox.transfer(&kept);
    sandbox.list_accounts(&revoked).send().expect(401, "40101");
    sandbox.operate(&["history", "verify"]);
    assert!(
        sandbox
            .operate(&["history", "find", "--kind", "operator"])
            .contains("restore of the backup")
    );
}

#[test]
fn new_keys_are_used_at_once_and_the_old_still_open_what_they_made() {
    let mut sandbox = Sandbox::start();
    let old = sandbox.tokens(BANK, &[]);
    sandbox.reconfigure(|_| {});
    let signer = |sandbox: &Sandbox| {
        sandbox.operate(&["history", "seal"]).split(' ').nth(5).unwrap().to_owned()
    };
    let old_signer = signer(&sandbox);
    for kind in ["token", "storage", "seal"] {
        assert!(
            sandbox.operate(&["keys", "rotate", kind]).contains(&format!("{kind}-2.key is in use"))
        );
    }
    let new = sandbox.tokens(BANK, &["--subject", "1"]);
    assert_eq!([&old, &new].map(signed_with), ["1", "2"]);
    assert_ne!(signer(&sandbox), old_signer);
    sandbox.transfer(&old);
    sandbox.transfer(&new);
    sandbox.operate(&["history", "verify"]);

    sandbox.stop_relay(Signal::TERM);
    for (name, command, fault) in [
        ("storage-1.key", &["serve"][..], "storage-1.key, which is missing"),
        ("storage-2.key", &["serve"], "storage-2.key, which is missing"),
        ("seal-1.key", &["history", "verify"], "signed by unknown key"),
    ] {
        let (path, away) = (sandbox.path("keys").join(name), sandbox.path(name));
        fs::rename(&path, &away).unwrap();
        let said = sandbox.refused(command);
        assert!(said.contains(fault), "{said}");
        fs::rename(away, path).unwrap();
    }

    sandbox.edit("relay.toml", |config| {
        config["tokens"] = serde_json::json!({ "algorithm": "ES256" });
    });
    sandbox.operate(&["keys", "rotate", "token"]);
    sandbox.start_relay(&mut sandbox.command(&["serve"]));
    let newest = sandbox.tokens(BANK, &["--subject", "2"]);
    assert_eq!(signed_with(&newest), "3");
    for tokens in [&old, &new, &newest] {
        sandbox.transfer(tokens);
    }
}

#[test]
fn a_stopped_relays_key_is_rotated_and_its_store_stays_its_owners() {
    let mut sandbox = Sandbox::start();
    sandbox.stop_relay(Signal::TERM);
    // If the test runs as root, another user owns the files, as in a package installation. A
    // non-root user can rotate only their own keys.
    let own = rustix::process::geteuid();
    let owner = if own.is_root() { 65534 } else { own.as_raw() }.to_string();
    run(Command::new("chown").args(["-R", &owner]).arg(sandbox.path("")));

    assert!(sandbox.operate(&["keys", "rotate", "seal"]).contains("from the relay's next start"));
    assert_eq!(run(Command::new("find").arg(sandbox.path("")).args(["!", "-uid", &owner])), "");
    let recorded = sandbox.operate(&["history", "export", "--kind", "operator"]);
    assert!(recorded.contains("keys rotate seal-2.key"), "{recorded}");
}
