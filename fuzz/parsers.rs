//! Every fuzz target in one program, since each program would link the whole relay.
//!
//! `MYDATA_FUZZ` names the target, whose seeds are written to `corpus/` in the current folder.
//! Without it, the program lists the targets.

#![no_main]

use std::sync::LazyLock;
use std::{env, fs, process};

use mydata_relay::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let Ok(name) = env::var("MYDATA_FUZZ") else {
        println!("{}", TARGETS.map(|target| target.name).join("\n"));
        #[expect(clippy::disallowed_methods, reason = "libFuzzer owns `main`")]
        process::exit(0);
    };
    TARGETS.iter().find(|target| target.name == name).expect("MYDATA_FUZZ names a target")
});

fn sow() {
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        fs::write(format!("corpus/seed-{number}"), seed).expect("corpus/ is a folder to write in");
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |bytes: &[u8]| {
    (TARGET.run)(bytes);
});
