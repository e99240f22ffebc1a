//! What the pipeline needs from a regime, which is only the regime's wire formats.

use std::any::Any;
use std::time::Duration;

use bytes::Bytes;
use http::header::PRAGMA;
use http::{HeaderName, HeaderValue, Method, StatusCode};

use super::{CallContext, PortalProtocol};
use crate::call::fields::Fields;
use crate::call::{self, Call, JSON, Response};
use crate::catalogue::policies::Policies;
use crate::catalogue::{Codes, Route};
use crate::config::Config;
use crate::consent::{Change, Consent, Grant};
use crate::ids::{OrgCode, TranId};
use crate::limits::ApiType;
use crate::refusal::{Refusal, RspCode};
use crate::registry::Caller;

pub trait Regime: Send + Sync + 'static {
    /// An endpoint that the regime answers itself, such as the token endpoint.
    type Own<'a>: Copy + Send + Sync;

    /// Finds the endpoint, and notes the transaction id and the API code in the record.
    fn route<'a>(&self, cx: &mut CallContext<'a>) -> Result<Endpoint<'a, Self::Own<'a>>, Refusal>;

    /// The institution that the caller claims to be.
    fn claimed_caller(&self, cx: &CallContext) -> Result<OrgCode, Refusal>;

    /// The provider that a call names, even if the rest of the call is invalid.
    fn addressee(&self, call: &Call, fields: Option<&Fields>) -> Option<OrgCode>;

    /// The methods that an endpoint's path takes, for the `Allow` header of a 405.
    fn methods<'a>(&self, endpoint: Self::Own<'a>, cx: &CallContext<'a>) -> Vec<Method>;

    fn answer<'a>(
        &self,
        endpoint: Self::Own<'a>,
        caller: Caller<'a>,
        cx: &mut CallContext<'a>,
    ) -> impl Future<Output = Result<Reply, Refusal>> + Send;

    /// Reads a data call's headers and fields, and notes the valid values in the record.
    fn read<'a>(
        &self,
        route: Route<'a>,
        cx: &mut CallContext<'a>,
    ) -> Result<DataRequest<'a>, Refusal>;

    /// The regime's additional checks on a data call that its consent covers.
    fn admit(&self, _: &Grant, _: ApiType, _: Caller, _: &CallContext) -> Result<(), Refusal> {
        Ok(())
    }

    /// The refusal or suspension of a consent that a provider's error reply reports.
    fn stop_in(&self, reply: &[u8]) -> Option<Change>;

    /// The reply of the API that returns a consent's terms.
    fn terms(&self, consent: &Consent, cx: &CallContext) -> Reply;

    fn refuse<'a>(
        &self,
        refusal: &Refusal,
        endpoint: Option<Self::Own<'a>>,
        cx: &CallContext<'a>,
    ) -> Reply;

    /// Adds the headers that every reply copies from its request.
    fn echo(&self, call: &Call, response: &mut Response);
}

/// The regime's settings that the core needs, mainly for calls that the relay itself makes.
pub struct Dialect {
    pub trace_header: HeaderName,
    pub new_tran_id: fn(OrgCode) -> TranId,
    pub tran_id_bytes: usize,
    /// How long a call may wait for other parties, if the regime limits that.
    pub deadline: Option<Duration>,
    /// Whether a call with an expired token is told that the consent has ended or been withdrawn,
    /// if that is so, in place of the token's expiry.
    pub tells_ending_first: bool,
    pub read_wire: fn(&Policies, &Config, &Codes) -> anyhow::Result<RegimeWire>,
    pub portal: &'static dyn PortalProtocol,
    /// The codes of the APIs that are not in the catalogue.
    pub own_apis: &'static [&'static str],
}

/// A regime's own parsed policy files. Only the regime knows the concrete type.
pub type RegimeWire = Box<dyn Any + Send + Sync>;

#[derive(Clone, Copy)]
pub enum Endpoint<'a, Own> {
    Data(Route<'a>),
    Own(Own),
}

/// A data call that is parsed but not yet checked.
pub struct DataRequest<'a> {
    pub tran_id: TranId,
    pub token: &'a str,
    pub api_type: ApiType,
    pub provider: OrgCode,
    pub fields: Fields<'a>,
}

pub struct Reply {
    pub response: Response,
    /// The response code for the history record.
    pub code: RspCode,
}

impl Reply {
    pub fn data(code: RspCode, body: impl Into<Bytes>) -> Self {
        Self { response: call::respond(StatusCode::OK, JSON, body), code }
    }

    /// A token reply, with the headers of RFC 6749, section 5.1.
    pub fn tokens(codes: &Codes, body: impl Into<serde_json::Value>) -> Self {
        let mut response = call::json(StatusCode::OK, body);
        response.headers_mut().insert(PRAGMA, HeaderValue::from_static("no-cache"));
        Self { response, code: codes.success.code }
    }

    /// A success reply: `rsp_code` and `rsp_msg`, followed by `fields`.
    pub fn success(
        codes: &Codes,
        fields: impl IntoIterator<Item = (String, serde_json::Value)>,
    ) -> Self {
        let mut body = codes.envelope(&codes.success.code);
        body.extend(fields);
        Self { response: call::json(StatusCode::OK, body), code: codes.success.code }
    }
}
