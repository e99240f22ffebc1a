//! A suspension of transfer (전송 중단), and the legal grounds for it (guideline p. 90).

use clap::ValueEnum;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// A suspension is kept with its consent even after it is lifted (guideline p. 94).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Suspension {
    pub at: Timestamp,
    pub ground: Ground,
    pub lifted_at: Option<Timestamp>,
}

/// The items of 개인정보 보호법 시행령 제42조의8 제1항, in order. Stored by position: do not
/// reorder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum Ground {
    /// 1: a legal guardian's consent cannot be confirmed
    #[value(alias = "1")]
    GuardianUnconfirmed,
    /// 2: a ground to restrict or refuse access applies (법 제35조 제4항)
    #[value(alias = "2")]
    AccessRestricted,
    /// 3: the transfer would harm a third party's rights or fair interests
    #[value(alias = "3")]
    ThirdPartyRights,
    /// 4: an agent's authority cannot be confirmed
    #[value(alias = "4")]
    AgentUnconfirmed,
    /// 5: the request does not specify what to transfer
    #[value(alias = "5")]
    TermsUnspecified,
    /// 6: the subject's identity cannot be confirmed
    #[value(alias = "6")]
    IdentityUnconfirmed,
    /// 7: the consent was obtained improperly, such as with stolen credentials
    #[value(alias = "7")]
    ImproperMeans,
    /// 8: the recipient is not one that the law allows
    #[value(alias = "8")]
    RecipientIneligible,
    /// 9: the data is being misused, clearly against the subject's interests
    #[value(alias = "9")]
    DataMisused,
    /// 10: requests are repeated without reason, so often that they disrupt operations
    #[value(alias = "10")]
    ExcessiveRepetition,
    /// 11: there are signs of deceit or threat, or another reasonable ground
    #[value(alias = "11")]
    DeceitOrThreat,
}

impl Ground {
    pub fn item(self) -> u8 {
        self as u8 + 1
    }

    /// The ground's name in the history and on the command line.
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}
