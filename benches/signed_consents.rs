//! Measures signed consents per second per core, and the share of CPU time that raw RSA takes.
//!
//! The real relay serves a sandbox, with every check on and no certificate status cached. Only the
//! relay's user and system CPU time is counted, so the sandbox's CAs and other processes do not
//! affect the result. The raw RSA figure comes from the same number of operations in the same
//! OpenSSL, timed between the rounds.

#![expect(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

#[expect(dead_code, unused_imports, reason = "the tests use the rest of it")]
#[path = "../tests/relay/harness/mod.rs"]
mod harness;

use std::{fs, thread};

use harness::signing::{Draft, base64};
use harness::{Request, Sandbox};
use openssl::cms::{CMSOptions, CmsContentInfo};
use openssl::pkey::{PKey, Private};
use openssl::rsa::Padding;
use openssl::x509::X509;

const ROUNDS: usize = 5;
const CONNECTIONS: usize = 16;
const CONSENTS_A_ROUND: u32 = 800;
/// Signing the UCPID request, and decrypting the key of the UCPID answer.
const PRIVATE_OPERATIONS: u32 = 2;
/// Verifying the subject's two signatures, two certificates, the OCSP response and the UCPID
/// answer.
const PUBLIC_OPERATIONS: u32 = 6;

fn main() {
    let sandbox = Sandbox::start();
    let key =
        PKey::private_key_from_pem(&fs::read(sandbox.path("pki/subject0.key")).unwrap()).unwrap();
    let cert = X509::from_pem(&fs::read(sandbox.path("pki/subject0.pem")).unwrap()).unwrap();
    let sign = |content: &[u8]| {
        let options = CMSOptions::BINARY | CMSOptions::NOSMIMECAP;
        let cms = CmsContentInfo::sign(Some(&cert), Some(&key), None, Some(content), options);
        base64(cms.unwrap().to_der().unwrap())
    };
    let request = || {
        let draft = Draft::new(&sandbox);
        let mut form = draft.fields.clone();
        form.set_measured("password", sign(draft.content.to_string().as_bytes()));
        form.set_measured("signed_person_info_req", sign(&draft.identity_request()));
        form.request(&sandbox)
    };

    println!("{}, RSA-2048, {CONSENTS_A_ROUND} consents a round", openssl::version::version());
    println!("round  consents/s/core  CPU µs each  raw RSA µs  RSA share");
    let relay = sandbox.relay_pid().to_string();
    for round in 1..=ROUNDS {
        let requests: Vec<_> = (0..CONSENTS_A_ROUND).map(|_| request()).collect();
        let whole = seconds_each(&relay, || send(&sandbox, &requests));
        let rsa = seconds_each("self", || raw_rsa(&key));
        let (rate, share) = (1.0 / whole, 100.0 * rsa / whole);
        println!(
            "{round:>5}  {rate:>15.0}  {:>11.0}  {:>10.0}  {share:>8.0}%",
            whole * 1e6,
            rsa * 1e6
        );
    }
}

fn send(sandbox: &Sandbox, requests: &[Request]) {
    thread::scope(|scope| {
        for share in requests.chunks(requests.len().div_ceil(CONNECTIONS)) {
            scope.spawn(move || {
                let mut connection = sandbox.recipient(0).connect().unwrap();
                for request in share {
                    assert!(
                        connection.send(request).unwrap().expect(200, "")["access_token"]
                            .is_string()
                    );
                }
            });
        }
    });
}

fn raw_rsa(key: &PKey<Private>) {
    let rsa = key.rsa().unwrap();
    let (mut signature, mut digest) = ([0; 256], [0; 256]);
    for _ in 0..CONSENTS_A_ROUND {
        for _ in 0..PRIVATE_OPERATIONS {
            rsa.private_encrypt(&[7; 32], &mut signature, Padding::PKCS1).unwrap();
        }
        for _ in 0..PUBLIC_OPERATIONS {
            rsa.public_decrypt(&signature, &mut digest, Padding::PKCS1).unwrap();
        }
    }
}

/// The CPU time that `process` spends on each consent while `work` runs.
fn seconds_each(process: &str, work: impl FnOnce()) -> f64 {
    /// The unit of `/proc/PID/stat`.
    const TICKS_A_SECOND: f64 = 100.0;
    let ticks = || -> f64 {
        let stat = fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
        let user_and_system = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
        user_and_system.map(|ticks| ticks.parse::<f64>().unwrap()).sum()
    };
    let before = ticks();
    work();
    (ticks() - before) / TICKS_A_SECOND / f64::from(CONSENTS_A_ROUND)
}
