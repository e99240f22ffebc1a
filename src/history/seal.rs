//! A seal, also called a checkpoint: one line of text that signs a position in the chain, and
//! therefore every record before that position.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use hex::FromHex;
use jiff::Timestamp;

use super::Chain;
use crate::files;
use crate::keys::seal::{KEY_ID_BYTES, PublicKeys, SealKeys, Signature};
use crate::time::korea;

pub(super) const FORMAT: &str = "mydata-relay-seal/1";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seal {
    pub purpose: Purpose,
    pub chain: Chain,
    pub time: Timestamp,
    signature: Signature,
}

/// The signature covers the purpose. Otherwise an old `End` seal could be passed off as a `Start`
/// seal, which permits removing all earlier records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The history had reached this position.
    End,
    /// The records before this position were removed when their retention period ended.
    Start,
}

impl Seal {
    pub fn sign(purpose: Purpose, chain: Chain, time: Timestamp, keys: &SealKeys) -> Self {
        let unsigned = Self { purpose, chain, time, signature: [0; size_of::<Signature>()] };
        Self { signature: keys.sign(unsigned.statement().as_bytes()), ..unsigned }
    }

    pub fn check(&self, keys: &PublicKeys) -> Result<()> {
        keys.verify(self.statement().as_bytes(), &self.signature)
    }

    /// Reads seals that were kept elsewhere, one per line, and verifies their signatures.
    pub fn read_all(path: &Path, keys: &PublicKeys) -> Result<Vec<Self>> {
        let text = files::read_text(path)?;
        let lines = text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty());
        let read = |(line, number): (&str, u32)| {
            let seal = line.parse().and_then(|seal: Self| seal.check(keys).map(|()| seal));
            seal.with_context(|| format!("{}, line {number}", path.display()))
        };
        let seals: Vec<Self> = lines.map(read).collect::<Result<_>>()?;
        ensure!(!seals.is_empty(), "{} contains no seal", path.display());
        Ok(seals)
    }

    pub fn shown_time(&self) -> String {
        format!("{:.0}", self.time.display_with_offset(korea::OFFSET))
    }

    fn statement(&self) -> String {
        let Chain { next_sequence, link } = self.chain;
        let (purpose, time) = (self.purpose.as_str(), self.shown_time());
        format!("{FORMAT} {purpose} {next_sequence} {} {time}", hex::encode(link))
    }
}

impl Purpose {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::End => "end",
            Self::Start => "start",
        }
    }
}

impl fmt::Display for Seal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (key, signature) = self.signature.split_at(KEY_ID_BYTES);
        write!(f, "{} {} {}", self.statement(), hex::encode(key), BASE64_STANDARD.encode(signature))
    }
}

impl FromStr for Seal {
    type Err = anyhow::Error;

    fn from_str(line: &str) -> Result<Self> {
        let parse = || {
            let words: Vec<&str> = line.split_whitespace().collect();
            let [FORMAT, purpose, records, digits, time, key, signature] = words[..] else {
                return None;
            };
            let signature = [hex::decode(key).ok()?, BASE64_STANDARD.decode(signature).ok()?];
            Some(Self {
                purpose: [Purpose::End, Purpose::Start]
                    .into_iter()
                    .find(|p| p.as_str() == purpose)?,
                chain: Chain {
                    next_sequence: records.parse().ok()?,
                    link: FromHex::from_hex(digits).ok()?,
                },
                time: time.parse().ok()?,
                signature: signature.concat().try_into().ok()?,
            })
        };
        parse()
            .with_context(|| format!("the seal is not a complete line of the form `{FORMAT} ...`"))
    }
}
