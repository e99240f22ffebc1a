//! The identifiers that must not be mixed up. Each is parsed once, where it enters the relay.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use arrayvec::ArrayString;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use zeroize::Zeroizing;

use crate::random;

/// The start of a certificate's fingerprint, as the registry has it.
pub const FINGERPRINT: &str = "sha256:";

/// The error for text that does not have the format of the expected identifier.
#[derive(Debug, thiserror::Error)]
#[error("expected {0}")]
pub struct BadName(&'static str);

/// Defines an identifier that is short ASCII text.
macro_rules! text_name {
    ($(#[$meta:meta])* $name:ident($text:ty), $lengths:expr, $extra:literal, $form:literal) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
        pub struct $name($text);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = BadName;

            fn from_str(text: &str) -> Result<Self, BadName> {
                let fits = $lengths.contains(&text.len()) && is_made_of(text, $extra);
                fits.then(|| <$text>::try_from(text).ok()).flatten().map(Self).ok_or(BadName($form))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    };
}

/// Defines an identifier that is random bytes, written in hexadecimal.
macro_rules! random_name {
    ($(#[$meta:meta])* $name:ident, $bytes:literal, $form:literal) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        pub struct $name(pub [u8; $bytes]);

        impl $name {
            pub fn random() -> Self {
                Self(random::bytes())
            }
        }

        impl FromStr for $name {
            type Err = BadName;

            fn from_str(text: &str) -> Result<Self, BadName> {
                hex::FromHex::from_hex(text).map(Self).map_err(|_| BadName($form))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }
    };
}

text_name! {
    /// An institution's 기관코드.
    #[derive(Copy)]
    OrgCode(ArrayString<12>), (1..=12), b"", "an institution code of up to 12 letters and digits"
}

text_name! {
    /// The public part of a service's credential.
    ClientId(Arc<str>), (1..=50), b"-_", "a client id of up to 50 letters and digits"
}

text_name! {
    /// The id that identifies one call in every party's records.
    #[derive(Copy)]
    TranId(ArrayString<36>), (1..=36), b"-", "a transaction id of up to 36 letters and digits"
}

text_name! {
    /// An API's 구분 코드, such as `BA04`.
    #[derive(Copy)]
    ApiCode(ArrayString<12>), (1..=12), b"", "an API code of up to 12 letters and digits"
}

random_name! {
    /// Identifies one consent. A changed consent gets a new id.
    ConsentId, 16, "a consent id of 32 hexadecimal digits"
}

random_name! {
    /// A token's `jti`. The relay stores nothing else of a token.
    TokenId, 12, "a token id of 24 hexadecimal digits"
}

/// A subject's 연계정보. The type has no `Display`, and its `Debug` hides the value.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ci(String);

impl Ci {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl FromStr for Ci {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let fits = (1..=100).contains(&text.len()) && is_made_of(text, b"+/=");
        fits.then(|| Self(text.to_owned())).ok_or(BadName("a CI of up to 100 base64 characters"))
    }
}

impl fmt::Debug for Ci {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Ci(..)")
    }
}

/// A provider's own identifier of a subject (개별식별자): an ID token's `sub`. The type has no
/// `Debug`.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct OwnId(String);

impl OwnId {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl FromStr for OwnId {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let fits = (1..=255).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_graphic());
        fits.then(|| Self(text.to_owned())).ok_or(BadName("up to 255 visible ASCII characters"))
    }
}

/// How a provider identifies a subject. A provider that has its own identifier never receives the
/// CI.
#[derive(Clone, Copy)]
pub enum KnownAs<'a> {
    Ci(&'a Ci),
    Own(&'a OwnId),
}

impl<'a> KnownAs<'a> {
    pub fn new(ci: &'a Ci, own: Option<&'a OwnId>) -> Self {
        own.map_or(Self::Ci(ci), Self::Own)
    }

    pub fn expose(self) -> &'a str {
        match self {
            Self::Ci(ci) => ci.expose(),
            Self::Own(id) => id.expose(),
        }
    }
}

/// A password or key in text form. The value is wiped on drop, and `Debug` hides the value.
#[derive(Clone)]
pub struct Secret(Zeroizing<String>);

impl Secret {
    pub fn new(text: String) -> Self {
        Self(Zeroizing::new(text))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// The two names under which a client certificate can be registered.
pub struct CertificateId {
    /// The Subject serialNumber (OID 2.5.4.5), if the certificate has exactly one.
    pub serial: Option<Arc<str>>,
    /// [`FINGERPRINT`] and the SHA-256 of the certificate, in lower-case hexadecimal.
    pub fingerprint: Arc<str>,
}

impl CertificateId {
    /// The serialNumber, which stays the same at a renewal, or else the fingerprint.
    pub fn name(&self) -> Arc<str> {
        Arc::clone(self.serial.as_ref().unwrap_or(&self.fingerprint))
    }

    /// Whether `registered` is this certificate's serialNumber or its fingerprint.
    pub fn is(&self, registered: &str) -> bool {
        let registered = bare_serial(registered);
        *self.fingerprint == *registered
            || self.serial.as_deref().is_some_and(|serial| bare_serial(serial) == registered)
    }
}

/// A certificate's Subject serialNumber, without the hyphens of a 사업자등록번호 (3-2-5) or a
/// 법인등록번호 (6-7). Some CAs and operators write the hyphens, and others do not. The colons of a
/// fingerprint are removed for the same reason.
pub fn bare_serial(serial: &str) -> Cow<'_, str> {
    if let Some(digits) = serial.strip_prefix(FINGERPRINT) {
        return format!("{FINGERPRINT}{}", digits.replace(':', "").to_ascii_lowercase()).into();
    }
    let has_form = |form: &str| {
        let shape = serial.bytes().map(|byte| if byte.is_ascii_digit() { b'0' } else { byte });
        form.len() == serial.len() && shape.eq(form.bytes())
    };
    let is_number = has_form("000-00-00000") || has_form("000000-0000000");
    if is_number { serial.replace('-', "").into() } else { serial.into() }
}

/// Writes a value as its text, for formats that people read: `#[serde(serialize_with = ...)]`.
pub fn as_text<S: Serializer>(value: &impl fmt::Display, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(value)
}

/// Reads a value from its text: `#[serde(deserialize_with = ...)]`.
pub fn from_text<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: fmt::Display>,
{
    String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
}

fn is_made_of(text: &str, extra: &[u8]) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || extra.contains(&byte))
}
