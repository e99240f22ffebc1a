//! Why a signed consent failed to prove the subject's identity.

use std::fmt::{self, Display};

/// A failed check. The detail is for operators. It never contains a name, a CI or signed content.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {detail}")]
pub struct Failure {
    pub reason: Reason,
    pub part: Part,
    pub detail: String,
}

/// Which of the two signatures made with a joint certificate failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// 전송요구내역, or the request as a whole.
    Consent,
    /// 본인확인 이용 동의 (signedPersonInfoReq).
    IdentityRequest,
}

/// The UCPID statuses that mean an outage at the CA, not a fault in the request.
const TOO_BUSY: u8 = 2;
const SYSTEM_FAILURE: u8 = 40;

macro_rules! reasons {
    (request: { $($request:ident = $request_name:literal,)* }
     outage: { $($outage:ident = $outage_name:literal,)* }) => {
        /// The check that failed.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum Reason {
            $($request,)*
            $($outage,)*
            /// The CA refused a UCPID request with this status.
            UcpidRefused(u8),
        }

        impl Reason {
            /// The reasons that are the request's fault, except those that carry a CA's status.
            pub const OF_REQUESTS: &[Self] = &[$(Self::$request,)*];

            /// The reason's name in the history and in `policies/`.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$request => $request_name,)*
                    $(Self::$outage => $outage_name,)*
                    Self::UcpidRefused(_) => "ucpid_refused",
                }
            }

            /// Whether the fault is in a CA or in the relay, so that a retry may succeed.
            pub const fn is_outage(self) -> bool {
                matches!(self, $(Self::$outage)|* | Self::UcpidRefused(TOO_BUSY | SYSTEM_FAILURE))
            }
        }
    };
}

reasons! {
    request: {
        UnknownCa = "unknown_ca",
        SignatureMalformed = "signature_malformed",
        SignerMissing = "signer_missing",
        AlgorithmRefused = "algorithm_refused",
        AttributeMissing = "signed_attribute_missing",
        ContentAltered = "content_altered",
        SignatureInvalid = "signature_invalid",
        SignersDiffer = "signers_differ",
        Untrusted = "certificate_untrusted",
        Expired = "certificate_expired",
        NotYetValid = "certificate_not_yet_valid",
        KeyUsage = "certificate_key_usage",
        OtherCa = "certificate_of_other_ca",
        Policy = "certificate_policy",
        SignedTooLongAgo = "signed_too_long_ago",
        SignedInFuture = "signed_in_future",
        ContentMalformed = "content_malformed",
        NonceMismatch = "nonce_mismatch",
        Replayed = "replayed",
        OtherProvider = "consent_for_other_provider",
        OtherRecipient = "consent_for_other_recipient",
        Revoked = "certificate_revoked",
        IssuerRevoked = "issuer_revoked",
        StatusUnknown = "certificate_status_unknown",
        NotMember = "not_a_member",
        CaRejected = "ca_rejected_signature",
        CiMismatch = "ci_mismatch",
    }
    outage: {
        Busy = "verifier_busy",
        OwnKey = "own_key_failed",
        OcspUnreachable = "ocsp_unreachable",
        OcspMalformed = "ocsp_malformed",
        OcspRefused = "ocsp_refused",
        OcspResponder = "ocsp_responder_untrusted",
        OcspSignature = "ocsp_signature_invalid",
        OcspOtherCertificate = "ocsp_other_certificate",
        OcspNonce = "ocsp_nonce_mismatch",
        OcspStale = "ocsp_stale",
        CrlUnreachable = "crl_unreachable",
        CrlMalformed = "crl_malformed",
        CrlSignature = "crl_signature_invalid",
        CrlScope = "crl_out_of_scope",
        CrlStale = "crl_stale",
        UcpidUnreachable = "ucpid_unreachable",
        UcpidMalformed = "ucpid_malformed",
        UcpidEnvelope = "ucpid_envelope_unreadable",
        UcpidSignature = "ucpid_signature_invalid",
        UcpidNonce = "ucpid_nonce_mismatch",
        UcpidRequestNumber = "ucpid_request_number_mismatch",
        IssuerCrlUnreachable = "issuer_crl_unreachable",
        IssuerCrlRefused = "issuer_crl_refused",
        CaUnreachable = "ca_unreachable",
        CaCredentials = "ca_refused_credentials",
        CaMalformed = "ca_malformed",
    }
}

impl Reason {
    pub fn because(self, detail: impl Display) -> Failure {
        Failure { reason: self, part: Part::Consent, detail: detail.to_string() }
    }

    /// Fails with this reason if `holds` is false.
    pub fn unless(self, holds: bool, detail: impl Display) -> Result<(), Failure> {
        if holds { Ok(()) } else { Err(self.because(detail)) }
    }
}

impl Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

impl Failure {
    #[must_use]
    pub fn in_identity_request(self) -> Self {
        Self { part: Part::IdentityRequest, ..self }
    }
}

/// Converts any error into a [`Failure`] with the reason of the check that failed.
pub trait OrFail<T> {
    fn or_fail(self, reason: Reason) -> Result<T, Failure>;
}

impl<T, E: Display> OrFail<T> for Result<T, E> {
    fn or_fail(self, reason: Reason) -> Result<T, Failure> {
        self.map_err(|error| reason.because(format_args!("{error:#}")))
    }
}
