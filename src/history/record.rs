//! One record: an institution's call, an event in a consent's life, or an operator's command
//! (guideline pp. 46, 94).
//!
//! A record contains no CI, asset number or relayed data.

use std::borrow::Cow;
use std::net::IpAddr;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::consent::{Consent, Parties};
use crate::ids::{ApiCode, ClientId, ConsentId, OrgCode, TokenId, TranId};
use crate::keys::store_keys::Fingerprint;
use crate::limits::ApiType;
use crate::refusal::{Refusal, RspCode, Stage};
use crate::time::korea;
use crate::versions::{self, Versions};

const VERSIONS: Versions = Versions(&[
    // Version 2 adds `source_address`.
    |v1| versions::append(v1, &None::<IpAddr>),
]);
/// From version 2, a record ends with its version and this byte. A version 1 record stores no
/// version, and ends with a zero or with UTF-8 text, so never with this byte.
const VERSION_MARK: u8 = 0xff;

/// Stored by position, as are its enums: a new field goes last, and needs an entry in [`VERSIONS`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    #[serde(with = "jiff::fmt::serde::timestamp::microsecond::required")]
    pub time: Timestamp,
    pub kind: Kind,
    /// `None` if the caller sent no valid transaction id. The relay generates the id of an event,
    /// unless the event is only the consequence of another event.
    pub tran_id: Option<TranId>,
    /// For an event, the call that caused the event.
    pub cause: Option<TranId>,
    /// The institution that called. For an event, the consent's recipient.
    pub caller: Option<OrgCode>,
    pub provider: Option<OrgCode>,
    pub client_id: Option<ClientId>,
    pub subject: Option<Fingerprint>,
    pub consent_id: Option<ConsentId>,
    pub token_id: Option<TokenId>,
    pub api_code: Option<ApiCode>,
    pub api_type: Option<ApiType>,
    pub status: Option<u16>,
    pub rsp_code: Option<RspCode>,
    /// The step that refused the call.
    pub stage: Option<Stage>,
    pub reason: Option<Cow<'static, str>>,
    /// The time spent in the relay, until this record is written.
    pub relay_micros: u32,
    pub provider_micros: u32,
    /// The operator who ran a command. The command itself is in `reason`.
    pub operator: Option<String>,
    /// For a call, the caller's address. Behind a listed load balancer or accelerator, this is the
    /// forwarded address.
    pub source_address: Option<IpAddr>,
}

/// A record with its stored bytes. The chain hashes those bytes, so the record is never re-encoded.
pub struct StoredRecord {
    pub record: Record,
    pub bytes: Box<[u8]>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum Kind {
    #[default]
    Call,
    ConsentGranted,
    /// Granted in place of a consent that was in force.
    ConsentChanged,
    ConsentRefused,
    ConsentWithdrawn,
    ConsentSuspended,
    ConsentResumed,
    Operator,
    /// The subject agreed to the use of their resident registration number.
    NumberConsented,
    /// A step in converting a resident registration number to a CI at the provider. The `reason`
    /// names the step.
    CiConversion,
}

/// When and why something happens to a consent.
#[derive(Clone, Copy)]
pub struct Origin {
    pub now: Timestamp,
    pub tran_id: TranId,
    pub cause: Option<TranId>,
}

impl Record {
    pub fn event(kind: Kind, parties: &Parties, origin: Origin) -> Self {
        let mut record =
            Self { time: origin.now, kind, caller: Some(parties.recipient), ..Self::default() };
        (record.tran_id, record.cause) = (Some(origin.tran_id), origin.cause);
        record.note_parties(parties);
        record
    }

    pub fn decode(encoded: &[u8]) -> anyhow::Result<Self> {
        let (version, fields) = Self::split_version(encoded);
        VERSIONS.decode(version, fields)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        postcard::to_io(self, &mut *out).expect("a Vec takes any record");
        out.extend([VERSIONS.current(), VERSION_MARK]);
    }

    /// An encoded record's version, and its fields.
    pub fn split_version(encoded: &[u8]) -> (u8, &[u8]) {
        match encoded {
            [fields @ .., version, VERSION_MARK] => (*version, fields),
            fields => (1, fields),
        }
    }

    pub fn note_parties(&mut self, parties: &Parties) {
        self.provider = Some(parties.provider);
        self.client_id = Some(parties.client_id.clone());
        self.subject = Some(parties.subject);
    }

    pub fn note_consent(&mut self, consent: &Consent) {
        self.consent_id = Some(consent.id);
        self.note_parties(&consent.parties);
    }

    pub fn note_refusal(&mut self, refusal: &Refusal) {
        let (stage, reason) = refusal.reason();
        (self.stage, self.reason) = (Some(stage), Some(reason.into()));
    }

    pub fn note_times(&mut self, whole: Duration, at_provider: Duration) {
        let micros = |time: Duration| time.as_micros().try_into().unwrap_or(u32::MAX);
        self.relay_micros = micros(whole.saturating_sub(at_provider));
        self.provider_micros = micros(at_provider);
    }

    /// The record as `history export` prints it. Every key is always there.
    pub fn to_json(&self, sequence: u64) -> Value {
        json!({
            "seq": sequence,
            "time": format!("{:.6}", self.time.display_with_offset(korea::OFFSET)),
            "kind": self.kind,
            "tran_id": self.tran_id,
            "cause": self.cause,
            "caller": self.caller,
            "provider": self.provider,
            "client_id": self.client_id,
            "subject": self.subject.map(|subject| hex::encode(subject.0)),
            "consent_id": self.consent_id.map(|id| id.to_string()),
            "token_id": self.token_id.map(|id| id.to_string()),
            "api_code": self.api_code,
            "api_type": self.api_type,
            "status": self.status,
            "rsp_code": self.rsp_code,
            "stage": self.stage,
            "reason": self.reason,
            "relay_micros": self.relay_micros,
            "provider_micros": self.provider_micros,
            "operator": self.operator,
            "source_address": self.source_address,
        })
    }
}
