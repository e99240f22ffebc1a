//! Finds secrets in bytes, even if they are encoded or compressed.

use std::collections::{BTreeSet, HashMap};
use std::io::Read;

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD, Engine};
use memchr::memmem::find_iter;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

/// The start or the end of a secret also counts as a leak, for example in a truncated message.
const END_BYTES: usize = 16;
/// Anything shorter would be found by chance.
const LEAST_BYTES: usize = 8;
const ZSTD_FRAME: &[u8] = &[0x28, 0xb5, 0x2f, 0xfd];

pub struct Search {
    /// Each encoded form with its secret, keyed by the form's first bytes.
    spellings: HashMap<Vec<u8>, Vec<(Vec<u8>, String)>>,
    /// Whether any encoded form starts with these three bytes.
    starts: Vec<bool>,
}

impl Search {
    pub fn new(secrets: &BTreeSet<String>) -> Self {
        let mut search = Self { spellings: HashMap::new(), starts: vec![false; 1 << 24] };
        for secret in secrets {
            assert!(secret.len() >= LEAST_BYTES, "{secret} is too short to look for");
            let decoded = [
                hex::decode(secret).ok(),
                BASE64_STANDARD.decode(secret).ok(),
                BASE64_URL_SAFE_NO_PAD.decode(secret).ok(),
            ];
            for bytes in decoded.into_iter().flatten().chain([secret.clone().into_bytes()]) {
                let length = bytes.len().min(END_BYTES);
                let ends = [&bytes[..length], &bytes[bytes.len() - length..]];
                for spelling in
                    ends.into_iter().filter(|_| length >= LEAST_BYTES).flat_map(spellings)
                {
                    search.starts[start(&spelling, 0)] = true;
                    let same_start = search.spellings.entry(spelling[..LEAST_BYTES].to_vec());
                    same_start.or_default().push((spelling, secret.clone()));
                }
            }
        }
        search
    }

    /// The secrets in `bytes`, in any zstd frame there, and in any `bytea` of a PostgreSQL dump.
    pub fn find(&self, bytes: &[u8]) -> BTreeSet<String> {
        let (mut found, mut at) = (BTreeSet::new(), 0);
        while at + LEAST_BYTES <= bytes.len() {
            if self.starts[start(bytes, at)] {
                let candidates =
                    self.spellings.get(&bytes[at..at + LEAST_BYTES]).into_iter().flatten();
                let here = candidates.filter(|(spelling, _)| bytes[at..].starts_with(spelling));
                found.extend(here.map(|(_, secret)| secret.clone()));
            }
            at += 1;
        }
        for at in find_iter(bytes, ZSTD_FRAME) {
            let mut unpacked = Vec::new();
            zstd::Decoder::new(&bytes[at..])
                .unwrap()
                .single_frame()
                .read_to_end(&mut unpacked)
                .ok();
            found.extend(self.find(&unpacked));
        }
        for at in find_iter(bytes, br"\\x") {
            let digits = bytes[at + 3..].split(|byte| !byte.is_ascii_hexdigit()).next().unwrap();
            found.extend(self.find(&hex::decode(digits).unwrap_or_default()));
        }
        found
    }
}

fn start(bytes: &[u8], at: usize) -> usize {
    (bytes[at] as usize) << 16 | (bytes[at + 1] as usize) << 8 | bytes[at + 2] as usize
}

fn spellings(bytes: &[u8]) -> Vec<Vec<u8>> {
    let form = form_urlencoded::byte_serialize(bytes).collect::<String>();
    let mut all = vec![
        hex::encode(bytes),
        hex::encode_upper(bytes),
        percent_encode(bytes, NON_ALPHANUMERIC).to_string(),
        form.replace("%2B", "%2b").replace("%2F", "%2f").replace("%3D", "%3d"),
        form,
        format!("{bytes:?}").trim_matches(['[', ']']).to_owned(),
    ];
    // Inside longer base64, the secret may start at any of three alignments. The first and last
    // characters also depend on the neighbouring bytes.
    for skipped in 0..3 {
        let whole = (bytes.len() - skipped) / 3 * 3;
        let engines = [BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD];
        all.extend(engines.map(|engine| engine.encode(&bytes[skipped..][..whole])));
    }
    all.into_iter().map(String::into_bytes).chain([bytes.to_vec()]).collect()
}

#[test]
fn a_planted_secret_is_found_in_every_spelling_and_packing() {
    let ci = BASE64_STANDARD.encode([0xfb, 0xef, 0xff, 0x10, 0x83].repeat(13));
    for secret in [ci.as_str(), "110123456789"] {
        let search = Search::new(&[secret.to_owned()].into());
        let packed =
            zstd::encode_all(BASE64_STANDARD.encode(secret.repeat(40)).as_bytes(), 3).unwrap();
        let mut planted = vec![
            hex::encode_upper(secret).into_bytes(),
            form_urlencoded::byte_serialize(secret.as_bytes()).collect::<String>().into_bytes(),
            format!("{:?}", secret.as_bytes()).into_bytes(),
            BASE64_STANDARD.decode(secret).unwrap(),
            format!("1\t\\\\x{}\n", hex::encode(&packed)).into_bytes(),
            packed,
        ];
        for lead in ["", "a", "ab"] {
            planted.push(BASE64_URL_SAFE_NO_PAD.encode(format!("{lead}{secret}.")).into_bytes());
        }
        for bytes in planted {
            let found = search.find(&[b"before ", &bytes[..], b" after"].concat());
            assert_eq!(found.len(), 1, "{}", String::from_utf8_lossy(&bytes));
        }
        assert!(search.find(secret.chars().rev().collect::<String>().as_bytes()).is_empty());
    }
}
