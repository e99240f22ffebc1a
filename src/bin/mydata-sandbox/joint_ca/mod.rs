//! A CA for joint certificates (공동인증서). It issues the certificates of the subjects and the
//! relay. It reports certificate status by OCSP and CRL, and identifies a certificate's holder by
//! UCPID. docs/recipients/signed-consents.md shows how to use this CA.

mod pki;
mod status;
mod ucpid;

use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use http::StatusCode;
use openssl::provider::Provider;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;

use self::pki::Pki;
use crate::cast::{JOINT_CA, SUBJECTS};
use crate::manifest::{self, Identity, Subject};
use crate::stage::Stage;
use crate::web::{self, Request, Response, Site};

struct JointCa {
    pki: Pki,
    state: Mutex<State>,
    /// The SEED cipher is available only while OpenSSL's legacy provider is loaded.
    _legacy: Provider,
}

/// The state that `POST /state` sets.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct State {
    /// The login names of revoked subjects. The name `issuer` revokes the issuing CA.
    revoked: Vec<String>,
    faults: Vec<Fault>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Fault {
    OcspDown,
    OcspTryLater,
    OcspUnknown,
    OcspOtherResponder,
    OcspBadSignature,
    OcspOtherCertificate,
    OcspOtherNonce,
    OcspStale,
    OcspFromTheFuture,
    CrlDown,
    CrlBadSignature,
    CrlStale,
    UcpidDown,
    UcpidSilent,
    UcpidByteByByte,
    UcpidGarbage,
    UcpidBusy,
    UcpidInvalidCertificate,
    UcpidOtherRecipient,
    UcpidOtherSigner,
    UcpidOtherNonce,
    UcpidOtherRequestNumber,
}

/// The certificates contain this server's address, so the CA is set only after the server starts.
struct Website(Arc<OnceLock<Arc<JointCa>>>);

pub fn join(stage: &mut Stage) -> Result<()> {
    let legacy = Provider::try_load(None, "legacy", true)
        .context("cannot load OpenSSL's legacy provider, which the SEED cipher needs")?;
    let site = Arc::new(OnceLock::new());
    let url = stage.serve(None, Website(site.clone()))?;
    let pki = Pki::issue(stage.folder, &url)?;
    let ca =
        site.get_or_init(|| Arc::new(JointCa { pki, state: Mutex::default(), _legacy: legacy }));
    let (ucpid_address, server) = ucpid::listen(ca.clone())?;
    stage.servers.spawn(server);

    let folder = stage.folder;
    let files = |name: &str| Identity {
        cert: folder.path(&format!("pki/{name}.pem")),
        key: folder.path(&format!("pki/{name}.key")),
    };
    let own = |name| json!({ "cert_file": files(name).cert, "key_file": files(name).key });
    let (root, issuer, responder) =
        (files("joint-root"), files("joint-issuer"), files("joint-responder"));
    stage.config["signatures"]["joint_cas"][JOINT_CA.org_code] = json!({
        "issuer_organisation": pki::ORGANISATION,
        "root_files": [root.cert],
        "intermediate_files": [issuer.cert],
        "policies": [pki::POLICY],
        "signing_key": own("relay-sign"),
        "encryption_key": own("relay-km"),
        // Caching is off, so that the relay sees a change of the CA's state immediately.
        "ocsp": { "url": format!("{url}/ocsp"), "responder_files": [responder.cert], "cache_for": "0s" },
        "crl": { "sources": ["certificate"], "refresh": "0s" },
        "ucpid": { "address": ucpid_address, "signer_files": [responder.cert], "cp_code": ucpid::CP_CODE },
    });
    stage.manifest.subjects.extend(SUBJECTS.iter().map(|subject| Subject {
        name: subject.name.into(),
        ci: subject.ci(),
        login: subject.login.into(),
        password: subject.password.into(),
        resident_number: subject.resident_number.into(),
        sign_cert: files(subject.login).cert,
        sign_key: files(subject.login).key,
    }));
    let (org_code, policy) = (JOINT_CA.org_code.into(), pki::POLICY.into());
    stage.manifest.joint_ca = manifest::JointCa { org_code, url, policy, issuer, root, responder };
    Ok(())
}

impl JointCa {
    fn has(&self, fault: Fault) -> bool {
        self.state.lock().faults.contains(&fault)
    }
}

impl Site for Website {
    async fn answer(&self, request: Request) -> Result<Response> {
        let ca = self.0.get().context("the CA is starting")?;
        let (kind, body) = match (request.method.as_str(), request.path.as_str()) {
            ("POST", "/ocsp") => ("application/ocsp-response", status::ocsp(ca, &request.body)),
            ("GET", "/issuer.crl") => ("application/pkix-crl", status::crl(ca, &ca.pki.ca)?),
            ("GET", "/root.crl") => ("application/pkix-crl", status::crl(ca, &ca.pki.root)?),
            ("POST", "/state") => return Ok(web::replace(&ca.state, &request.body)),
            _ => return Ok(web::json(StatusCode::NOT_FOUND, &json!({ "error": "no such path" }))),
        };
        let status = if body.is_some() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
        let response = http::Response::builder().status(status).header("content-type", kind);
        Ok(response.body(body.unwrap_or_default().into())?)
    }
}
