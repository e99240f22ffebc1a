//! What a layout is matched to.

use crate::catalogue::{Api, Codes};

pub struct Standard<'a> {
    /// The industry's APIs that can be mapped, each at one version.
    pub apis: Vec<&'a Api>,
    /// The API of a body whose titles name no API.
    pub default_api: Option<&'a Api>,
    pub codes: &'a Codes,
    pub tran_id_bytes: usize,
}
