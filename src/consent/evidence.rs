//! What proves a signed consent later (부인방지), and keeps it from being used twice.

use serde::{Deserialize, Serialize};

use crate::ids::OrgCode;
use crate::keys::store_keys::Fingerprint;

/// The signatures exactly as the recipient sent them. It has no `Debug`: they name the subject.
#[derive(Serialize, Deserialize)]
pub struct Evidence {
    pub ca: OrgCode,
    pub tx_id: String,
    pub signature: String,
    pub attachment: Attachment,
    /// What this consent has spent. A request that shares any of them is a replay.
    pub nonces: Vec<Fingerprint>,
}

/// What came with the consent's signature. Stored by position: add new ones last.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Attachment {
    Joint { identity_request: String },
    Simple { ca_tx_id: String, document: String },
}
