//! The protocols that `adapter` can name. No other code branches on a provider's protocol.

use super::codec::{Codec, FixedWidth, Json, Xml};
use super::transport::{Http, Tcp, Transport};
use crate::config::AdapterKind;

#[derive(Clone, Copy)]
pub struct Protocol {
    pub codec: &'static dyn Codec,
    pub transport: &'static dyn Transport,
    /// Whether a provider may use this protocol without a mapping. Such a provider must use the
    /// standard's JSON.
    pub is_standard: bool,
}

impl Protocol {
    pub fn of(adapter: AdapterKind) -> Self {
        match adapter {
            AdapterKind::Json => Self { codec: &Json, transport: &Http, is_standard: true },
            AdapterKind::Xml => Self { codec: &Xml, transport: &Http, is_standard: false },
            AdapterKind::Telegram => {
                Self { codec: &FixedWidth, transport: &Tcp, is_standard: false }
            }
        }
    }
}
