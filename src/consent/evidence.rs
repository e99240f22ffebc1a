//! The evidence of a signed consent, kept for non-repudiation (부인방지) and to prevent replay.

use serde::{Deserialize, Serialize};

use crate::ids::OrgCode;
use crate::keys::store_keys::Fingerprint;

/// The signatures exactly as the recipient sent them. The type has no `Debug`, because the
/// signatures name the subject.
#[derive(Serialize, Deserialize)]
pub struct Evidence {
    pub ca: OrgCode,
    pub tx_id: String,
    pub signature: String,
    pub attachment: Attachment,
    /// The nonces that this consent used. A request with any of the same nonces is a replay.
    pub nonces: Vec<Fingerprint>,
}

/// The data sent with the consent's signature. Stored by position: add new variants at the end.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Attachment {
    Joint { identity_request: String },
    Simple { ca_tx_id: String, document: String },
}
