//! The simulated parties. Every institution and subject is fictional.

use openssl::base64::encode_block;
use openssl::sha::sha512;

pub const RELAY: Institution = institution("RELAY00001", "예시중계센터", "0008100001");
pub const PORTAL: Institution = institution("PORTAL0001", "예시종합포털", "0008100002");
pub const JOINT_CA: Institution = institution("JOINTCA001", "예시공동인증센터", "0008100003");

pub static SIMPLE_CAS: [Institution; 2] = [
    institution("SIMPLECA01", "예시간편인증", "0008100004"),
    institution("SIMPLECA02", "가상간편인증", "0008100005"),
];

pub static RECIPIENTS: [Recipient; 2] = [
    Recipient {
        institution: institution("RECIP00001", "예시마이데이터", "0008200001"),
        service: "예시 자산관리",
        brand: "moneybook",
    },
    Recipient {
        institution: institution("RECIP00002", "가상핀테크", "0008200002"),
        service: "가상 가계부",
        brand: "piggybank",
    },
];

pub static PROVIDERS: [Provider; 14] = [
    provider("bank", institution("BANK000001", "예시은행", "0008300001")),
    provider("card", institution("CARD000001", "예시카드", "0008300002")),
    Provider {
        mutual_tls: true,
        ..provider("invest", institution("INVEST0001", "예시증권", "0008300003"))
    },
    provider("insu", institution("INSU000001", "예시손해보험", "0008300004")),
    provider("efin", institution("EFIN000001", "예시페이", "0008300005")),
    provider("capital", institution("CAPITAL001", "예시캐피탈", "0008300006")),
    provider("ginsu", institution("GINSU00001", "예시보증보험", "0008300007")),
    provider("telecom", institution("TELECOM001", "예시텔레콤", "0008300008")),
    provider("p2p", institution("P2P0000001", "예시펀딩", "0008300009")),
    provider("bond", institution("BOND000001", "예시자산관리", "0008300010")),
    provider("usury", institution("USURY00001", "예시대부", "0008300011")),
    Provider {
        flow: Flow::App,
        ..provider("card", institution("CARD000002", "가상앱카드", "0008300012"))
    },
    Provider {
        wire: Wire::Xml,
        ..provider("capital", institution("CAPITAL002", "가상할부금융", "0008300013"))
    },
    Provider {
        wire: Wire::Telegram,
        ..provider("bank", institution("BANK000002", "가상저축은행", "0008300014"))
    },
];

pub static SUBJECTS: [Subject; 3] = [
    Subject {
        name: "김예시",
        login: "subject0",
        password: "password0",
        resident_number: "8803159000017",
    },
    Subject {
        name: "이가상",
        login: "subject1",
        password: "password1",
        resident_number: "9207040000028",
    },
    Subject {
        name: "박본보기",
        login: "subject2",
        password: "password2",
        resident_number: "9611239000039",
    },
];

pub struct Institution {
    pub org_code: &'static str,
    pub name: &'static str,
    /// The Subject serialNumber of its TLS certificate: a business registration number.
    pub serial_num: &'static str,
}

pub struct Recipient {
    pub institution: Institution,
    pub service: &'static str,
    /// Used in the recipient's host name, app scheme and client id.
    pub brand: &'static str,
}

pub struct Provider {
    pub institution: Institution,
    pub industry: &'static str,
    pub flow: Flow,
    pub mutual_tls: bool,
    pub wire: Wire,
    pub identifier: Identifier,
}

/// How a provider identifies its subjects. The names match the relay's registry.
#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Identifier {
    Ci,
    Own,
    ResidentNumber,
}

/// The format of a provider's data calls. The names match the relay's `adapter` setting.
#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Wire {
    Json,
    Xml,
    Telegram,
}

/// How a provider logs a subject in.
#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Flow {
    Web,
    App,
}

/// Each subject is a member of every provider.
pub struct Subject {
    pub name: &'static str,
    pub login: &'static str,
    pub password: &'static str,
    /// The seventh digit means a birth in the 1800s, so no living person has this number.
    pub resident_number: &'static str,
}

impl Provider {
    pub fn versions(&self) -> &'static [&'static str] {
        if self.industry == "bank" && self.wire == Wire::Json { &["v1", "v2"] } else { &["v1"] }
    }
}

impl Subject {
    /// 88 base64 characters, like a real 연계정보.
    pub fn ci(&self) -> String {
        encode_block(&sha512(self.login.as_bytes()))
    }

    pub fn with_ci(ci: &str) -> Option<&'static Self> {
        SUBJECTS.iter().find(|subject| subject.ci() == ci)
    }

    pub fn with_number(number: &str) -> Option<&'static Self> {
        SUBJECTS.iter().find(|subject| subject.resident_number == number)
    }

    pub fn with_password(login: &str, password: &str) -> Option<&'static Self> {
        SUBJECTS.iter().find(|subject| subject.login == login && subject.password == password)
    }
}

pub const fn institution(
    org_code: &'static str,
    name: &'static str,
    serial_num: &'static str,
) -> Institution {
    Institution { org_code, name, serial_num }
}

pub const fn provider(industry: &'static str, institution: Institution) -> Provider {
    Provider {
        institution,
        industry,
        flow: Flow::Web,
        mutual_tls: false,
        wire: Wire::Json,
        identifier: Identifier::Ci,
    }
}
