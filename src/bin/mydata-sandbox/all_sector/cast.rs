//! The all-sector recipients and providers. All are fictional.

use crate::cast::{Identifier, Institution, Provider, Wire, institution, provider};

pub static RECIPIENTS: [Recipient; 3] = [
    Recipient {
        institution: institution("RECIP00001", "예시마이데이터", "0008200001"),
        class: "special",
        service: "예시 생활관리",
        service_cd: "SERVICE001",
        brand: "lifebook",
    },
    Recipient {
        institution: institution("RECIP00002", "가상핀테크", "0008200002"),
        class: "specialist",
        service: "가상 요금비교",
        service_cd: "SERVICE002",
        brand: "planpick",
    },
    Recipient {
        institution: institution("RECIP00003", "본보기쇼핑", "0008200003"),
        class: "general",
        service: "본보기 멤버십",
        service_cd: "SERVICE003",
        brand: "membership",
    },
];

pub static PROVIDERS: [Provider; 5] = [
    provider("comms", institution("COMMS00001", "예시텔레콤", "0008400001")),
    Provider {
        identifier: Identifier::Own,
        ..provider("comms", institution("COMMS00002", "가상모바일", "0008400002"))
    },
    Provider {
        identifier: Identifier::ResidentNumber,
        ..provider("comms", institution("COMMS00003", "본보기통신", "0008400003"))
    },
    Provider {
        wire: Wire::Telegram,
        ..provider("comms", institution("COMMS00004", "예시알뜰폰", "0008400004"))
    },
    provider("health", institution("HEALTH0001", "예시병원", "0008400005")),
];

pub struct Recipient {
    pub institution: Institution,
    /// The recipient's designation, spelled as in the relay's registry.
    pub class: &'static str,
    pub service: &'static str,
    pub service_cd: &'static str,
    /// Used in the recipient's host name, app scheme and client ids.
    pub brand: &'static str,
}

/// The scopes of a sector. Sensitive scopes come last.
pub fn scopes(industry: &str, with_sensitive: bool) -> Vec<String> {
    let names: &[&str] = match industry {
        "health" if with_sensitive => &["organization", "medication-request"],
        "health" => &["organization"],
        _ => &["member", "mobile-join", "mobile-usage", "mobile-bills", "mobile-payments"],
    };
    names.iter().map(|name| format!("{industry}.{name}")).collect()
}
